"""Reading one variable from all the files that hold a part of it."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import File, Key, Reader, Variable, chunk_counts, whole
from xgeb.arrays import Array, Region, extent, fit_shape, replace_at

UNCHUNKED_READ = 1 << 16  # values; unchunked storage is read as if it had chunks of this many
SLAB = 1 << 17  # values that are decoded at once, so that the temporary arrays stay in the cache
LOOKUP = 1 << 16  # bytes that could be inflated in the time that it takes to find a chunk

Recode = Callable[[Array], Array]  # from a file's stored values to those of the record


@dataclasses.dataclass(frozen=True)
class Run:
    """Consecutive steps of one file that the record keeps."""

    file: File
    start: int
    stop: int


@dataclasses.dataclass(frozen=True)
class Piece:
    """Steps start:stop of the whole, which are a file's steps from `offset` on."""

    read: Reader
    path: Path
    start: int
    stop: int
    offset: int
    chunks: tuple[int, ...]
    recode: Recode | None


@dataclasses.dataclass(frozen=True)
class Source:
    """Reads any region of a variable. It holds no open file, so it can go to a worker."""

    key: Key
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axis: int | None  # along which the pieces follow one another
    pieces: tuple[Piece, ...]
    chunk_bytes: int  # of the largest disk chunk, inflated and not yet decoded

    @classmethod
    def join(
        cls,
        key: Key,
        axis: int | None,
        runs: list[Run],
        dtype: np.dtype[Any],
        recode: Callable[[File], Recode | None],
    ) -> "Source":
        """Lay runs end to end along an axis. `recode` says how to convert each file's values."""
        pieces = []
        start = 0
        for run in runs:
            file = run.file
            stop = start + run.stop - run.start
            chunks = _disk_chunks(file.variable(key))
            pieces.append(Piece(file.read, file.path, start, stop, run.start, chunks, recode(file)))
            start = stop
        shape = runs[0].file.variable(key).shape
        shape = shape if axis is None else replace_at(shape, axis, start)
        largest = max(_chunk_bytes(run.file.variable(key)) for run in runs)
        return cls(key, shape, dtype, axis, tuple(pieces), largest)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The largest unit in which a file is decompressed."""
        return max((piece.chunks for piece in self.pieces), key=math.prod)

    def edges(self, axis: int) -> Array:
        """Return the places along an axis at which one disk chunk ends and the next begins."""
        if axis != self.axis:
            return np.r_[np.arange(0, self.shape[axis], self.chunks[axis]), self.shape[axis]]
        starts = [
            np.arange(p.start - p.offset, p.stop, p.chunks[axis]).clip(p.start) for p in self.pieces
        ]
        return np.unique(np.concatenate([*starts, [self.shape[axis]]]))

    def within(self, region: Region) -> "Source":
        """Return the source without the pieces that a region does not touch."""
        if self.axis is None:
            return self
        wanted = region[self.axis]
        touched = tuple(p for p in self.pieces if p.start < wanted.stop and wanted.start < p.stop)
        return dataclasses.replace(self, pieces=touched)

    def affordable(self, region: Region, most: int, axis: int | None = None) -> Region:
        """Halve a region until its chunks hold about `most` bytes. `axis` is halved last."""
        chunks = self.chunks
        most_chunks = max(most // (self.chunk_bytes + LOOKUP), 1)
        counts = chunk_counts(region, chunks)
        while math.prod(counts) > most_chunks:
            divisible = [k for k, count in enumerate(counts) if count > 1]
            others = [k for k in divisible if k != axis]
            halved = max(others or divisible, key=counts.__getitem__)
            part = region[halved]
            region = replace_at(region, halved, slice(part.start, (part.start + part.stop) // 2))
            counts = chunk_counts(region, chunks)
        return region

    def read(self, region: Region) -> Array:
        pieces = self.within(region).pieces
        axis = self.axis
        if axis is None:
            return self._read(pieces[0], region)
        wanted = region[axis]
        out = None if len(pieces) == 1 else np.empty(extent(region), self.dtype)
        for piece in pieces:
            start = max(wanted.start, piece.start)
            stop = min(wanted.stop, piece.stop)
            shift = piece.offset - piece.start
            in_file = replace_at(region, axis, slice(start + shift, stop + shift))
            values = self._read(piece, in_file)
            if out is None:  # a single piece needs no copy
                return values
            along = slice(start - wanted.start, stop - wanted.start)
            out[replace_at(whole(out.shape), axis, along)] = values
        assert out is not None
        return out

    def _read(self, piece: Piece, region: Region) -> Array:
        raw = piece.read(piece.path, self.key, region)
        if piece.recode is None:
            return raw.astype(self.dtype, copy=False)
        flat = raw.reshape(-1)
        in_place = flat.dtype == self.dtype and flat.flags.writeable
        out = flat if in_place else np.empty(flat.size, self.dtype)
        for start in range(0, flat.size, SLAB):
            out[start : start + SLAB] = piece.recode(flat[start : start + SLAB])
        return out.reshape(raw.shape)


def _chunk_bytes(variable: Variable) -> int:
    """A chunk is inflated whole, even where it reaches beyond the variable."""
    return math.prod(variable.chunks or _disk_chunks(variable)) * variable.dtype.itemsize


def _disk_chunks(variable: Variable) -> tuple[int, ...]:
    if variable.chunks is None:
        return tuple(fit_shape(variable.shape, UNCHUNKED_READ))
    pairs = zip(variable.chunks, variable.shape, strict=True)
    return tuple(max(min(chunk, size), 1) for chunk, size in pairs)
