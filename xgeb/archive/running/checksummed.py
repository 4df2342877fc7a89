"""Temporary files of records that carry a checksum, so that a loss never reads as data."""

import contextlib
import struct
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from xgeb.archive.formats import write_errors
from xgeb.archive.formats.deflate import fast_zlib
from xgeb.arrays import Array

HEADER = struct.Struct("<QI")  # a record's length, and its checksum


def write(
    path: Path, records: Iterable[Any], purpose: write_errors.Purpose = "scratch files"
) -> list[Path]:
    """Write contiguous buffers to a file that appears whole. Two workers may do so at once."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    with write_errors.writing(purpose, path.parent):
        with partial.open("wb") as file:
            for record in records:
                data = np.frombuffer(record, np.uint8)
                file.write(HEADER.pack(data.size, fast_zlib.crc32(data)))
                file.write(data.data)
        partial.replace(path)
    return [path]


def read(path: Path, offset: int = 0) -> Array:
    """Return the bytes of one record."""
    with _reading(path) as file:
        file.seek(offset)
        return _record(file, path)


def read_all(path: Path) -> Iterator[Array]:
    with _reading(path) as file:
        while file.tell() < path.stat().st_size:
            yield _record(file, path)


def lost(path: Path | str) -> OSError:
    """Return the error for a temporary file that cannot be used."""
    return OSError(
        f"The temporary file {path} has gone or is damaged, so nothing was written. "
        "Keep clean-up jobs away from its folder, and run the job again."
    )


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise lost(path) from None
    except (EOFError, struct.error):
        path.unlink(missing_ok=True)  # so that a job that resumes makes it again
        raise lost(path) from None


def _record(file: Any, path: Path) -> Array:
    """Read the next record, or raise EOFError if it is damaged."""
    size, checksum = HEADER.unpack(file.read(HEADER.size))
    if not 0 < size <= path.stat().st_size:
        raise EOFError
    data = np.empty(size, np.uint8)
    if file.readinto(data) != size or fast_zlib.crc32(data) != checksum:
        raise EOFError
    return data
