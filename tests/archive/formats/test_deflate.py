"""Streams with stored planes, against the standard zlib."""

import zlib

import numpy as np
import pytest

from tests.helpers import normal
from xgeb.archive.formats import deflate

FIELD = (280 + normal(40, 90, 101)).astype("f4")
STEP = np.arange(40)[:, None, None]
LAND = np.add.outer(np.sin(np.arange(90) / 9), np.cos(np.arange(101) / 14)) > 0.5
CASES = {
    "measured": FIELD,
    "doubles": 280 + normal(40, 90, 101),
    "land": np.where(LAND, np.float32(np.nan), FIELD),
    "an outage": np.where(STEP > 30, np.float32(np.nan), FIELD),
    "a short outage": np.where(abs(STEP - 5) < 3, np.float32(np.nan), FIELD),
    "rounded": FIELD.round(1),
    "constant": np.zeros_like(FIELD),
    "a map that repeats": np.broadcast_to(FIELD[0, :40], (90, 40, 101)),
    "small": FIELD[0],
}


@pytest.mark.parametrize("library", [deflate.fast_zlib, zlib])
@pytest.mark.parametrize("case", CASES)
def test_zlib_reads_it_and_it_is_no_larger(case, library, monkeypatch):
    monkeypatch.setattr(deflate, "fast_zlib", library)
    values = np.ascontiguousarray(CASES[case])
    shuffled = values.view(np.uint8).reshape(-1, values.itemsize).T.ravel()
    stream = deflate.compress(shuffled, 1, values.itemsize)
    assert zlib.decompress(stream) == shuffled.tobytes()
    assert len(stream) <= len(library.compress(shuffled, 1)) + 0.02 * shuffled.size


def test_what_cannot_shrink_is_stored():
    noise = np.random.default_rng(0).integers(256, size=300_001, dtype=np.uint8)
    stream = deflate.compress(noise, 1, 4)
    assert noise[: deflate.LONGEST_STORED].tobytes() in stream
    assert zlib.decompress(stream) == noise.tobytes()
