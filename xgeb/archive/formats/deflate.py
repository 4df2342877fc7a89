"""zlib streams, written fast: bytes that would not shrink are stored without an attempt."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from xgeb.arrays import Array

try:
    from isal import isal_zlib

    fast_zlib: Any = isal_zlib
except ImportError:  # it is built for the common processors only
    fast_zlib = zlib

FAST_LEVELS = range(1, 4)  # who asks for a higher level wants the size that zlib itself gives

# These are empirical: they trade the time of the trials against the size of the file.
STRETCH = 1 << 18  # bytes that are deflated or stored together
SMALLEST_PLANE = 1 << 15  # bytes; smaller planes are deflated without a trial
TRIAL_SHARE = 1 / 16  # of a stretch
WORTHWHILE_RATIO = 0.97  # to which the trial must shrink
TAIL = 16  # bytes, too many to recur by chance
PIECES = 31  # a prime, so that they seldom fall into step with the rows of a chunk

# From the formats of zlib and deflate, RFC 1950 and 1951.
HEADER = b"\x78\x01"
LAST_BLOCK = b"\x01\x00\x00\xff\xff"  # a stored block, empty and marked as final
LONGEST_STORED = 0xFFFF  # bytes in a stored block
WINDOW = 1 << 15  # bytes that a match may reach back


def compress(data: Array, level: int, planes: int) -> Any:
    """Return the stream of bytes that were shuffled into this many planes.

    The low bytes of measured floats do not shrink, and trying would take most of the time. At the
    fast levels they are stored as they are, in blocks that every zlib reads.
    """
    if level not in FAST_LEVELS:
        return zlib.compress(data.data, level)
    if planes == 1 or data.size < planes * SMALLEST_PLANE:
        return fast_zlib.compress(data, level)
    parts = [HEADER]
    for plane in np.array_split(data, planes):
        stretches = np.array_split(plane, math.ceil(plane.size / STRETCH))
        for shrinks, run in itertools.groupby(stretches, _shrinks):
            parts += _deflated(run, level) if shrinks else _stored(run)  # noqa: B031
    checksum = struct.pack(">I", fast_zlib.adler32(data))
    return b"".join([*parts, LAST_BLOCK, checksum])


def _shrinks(stretch: Array) -> bool:
    """Try pieces from end to end: a run of gaps or of land may be anywhere."""
    if stretch[-TAIL:].tobytes() in stretch[-WINDOW:-1].tobytes():  # as a map that never changes
        return True
    pieces = stretch[: stretch.size // PIECES * PIECES].reshape(PIECES, -1)
    trial = pieces[:, : int(TRIAL_SHARE * pieces.shape[1])].ravel()
    return bool(len(fast_zlib.compress(trial, 1)) < WORTHWHILE_RATIO * trial.size)


def _deflated(stretches: Iterable[Array], level: int) -> Iterator[Any]:
    stream = fast_zlib.compressobj(level, wbits=-zlib.MAX_WBITS)  # negative: without a header
    yield from map(stream.compress, stretches)
    yield stream.flush(zlib.Z_SYNC_FLUSH)  # ends on a whole byte, and leaves the stream open


def _stored(stretches: Iterable[Array]) -> Iterator[Any]:
    for stretch in stretches:
        for start in range(0, stretch.size, LONGEST_STORED):
            block = stretch[start : start + LONGEST_STORED]
            yield struct.pack(
                "<BHH", 0, block.size, block.size ^ LONGEST_STORED
            )  # and its complement
            yield block
