"""HDF5's filters, applied outside the library so that every thread can run them."""

import bz2
import dataclasses
import math
import sys
from typing import Any

import numcodecs
import numpy as np

from xgeb.archive.formats import deflate
from xgeb.arrays import Array, contiguous
from xgeb.compiled import planes

# HDF5's numbers for the filters.
DEFLATE = 1
SHUFFLE = 2
FLETCHER32 = 3
BZIP2 = 307
ZSTD = 32015


@dataclasses.dataclass(frozen=True)
class FilterPipeline:
    """HDF5's filter pipeline: how the chunks of one variable are stored."""

    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    filters: tuple[tuple[int, tuple[int, ...]], ...]  # each one's number and parameters, in order
    fill: Any

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    @property
    def is_decodable(self) -> bool:
        """Whether `decode` knows these filters, and would fail on bytes that did not pass them.

        HDF5 can leave the chunks at an edge unfiltered, without a mark. Deflate's checksum tells,
        but shuffling has none.
        """
        numbers = [number for number, _ in self.filters]
        return numbers in ([], [DEFLATE], [SHUFFLE, DEFLATE])

    def encode(self, values: Array) -> Any:
        """Return the stored bytes of a chunk. One at the array's edge is padded."""
        if values.shape != self.chunks:
            padded = np.full(self.chunks, self.fill, self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        data = contiguous(values, self.dtype).reshape(-1).view(np.uint8)
        byte_planes = 1
        for number, parameters in self.filters:
            data = _apply(number, parameters, data, byte_planes)
            if number == SHUFFLE:
                byte_planes = parameters[0]
        return data

    def decode(self, skipped: int, data: Any) -> Array:
        """Return a chunk's values. `skipped` has a bit for each filter that it did not pass."""
        for k, (number, parameters) in reversed(list(enumerate(self.filters))):
            if skipped & (1 << k):
                continue
            if number == DEFLATE:
                data = deflate.fast_zlib.decompress(data, bufsize=self.chunk_bytes + 1)
            else:
                data = _unshuffle(np.frombuffer(data, np.uint8), parameters[0])
        return np.frombuffer(data, self.dtype).reshape(self.chunks)


def _apply(number: int, parameters: tuple[int, ...], data: Any, byte_planes: int) -> Any:
    if number == SHUFFLE:
        return _shuffle(np.frombuffer(data, np.uint8), parameters[0])
    if number == FLETCHER32:
        return numcodecs.Fletcher32().encode(data)
    level = parameters[0]
    if number == DEFLATE:
        return deflate.compress(np.frombuffer(data, np.uint8), level, byte_planes)
    if number == BZIP2:
        return bz2.compress(data, level)
    if number == ZSTD:
        signed_level = int(np.uint32(level).astype(np.int32))  # HDF5's parameters are unsigned
        return numcodecs.Zstd(signed_level).encode(data)
    raise ValueError(f"Cannot write HDF5's filter {number}. Choose another with compress=.")


def _shuffle(data: Array, size: int) -> Array:
    """Put the values' first bytes first, and so on. Bytes that are left over stay at the end."""
    out = np.empty_like(data)
    end = data.size - data.size % size
    if _suits_kernels(size):
        planes.split(data[:end].view(f"u{size}"), out[:end].reshape(size, -1))
    else:
        out[:end].reshape(size, -1)[...] = data[:end].reshape(-1, size).T
    out[end:] = data[end:]
    return out


def _unshuffle(data: Array, size: int) -> Array:
    if not _suits_kernels(size):
        return data.reshape(size, -1).T.ravel()
    out = np.empty_like(data)
    planes.join(data.reshape(size, -1), out.view(f"u{size}"))
    return out


def _suits_kernels(size: int) -> bool:
    return size in (2, 4, 8) and sys.byteorder == "little"
