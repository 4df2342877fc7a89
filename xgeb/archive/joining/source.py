"""One variable across all the files that hold a part of it."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats.model import File, Key, Region, Variable, along, extent
from xgeb.arrays import Array, fit_shape

RUN = 1 << 16  # values; unchunked storage is read in runs about this long

Recode = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Run:
    """Consecutive steps of one file that the record keeps."""

    file: File
    start: int
    stop: int


@dataclasses.dataclass(frozen=True)
class Piece:
    """Steps start:stop of the whole, which are a file's steps from `offset` on."""

    read: Callable[[Path, Key, Region], Array]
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

    @classmethod
    def join(
        cls,
        key: Key,
        axis: int | None,
        runs: list[Run],
        dtype: np.dtype[Any],
        recode: Callable[[File], Recode | None],
    ) -> "Source":
        pieces, start = [], 0
        for run in runs:
            file, stop = run.file, start + run.stop - run.start
            chunks = _disk_chunks(file.variable(key))
            pieces.append(Piece(file.read, file.path, start, stop, run.start, chunks, recode(file)))
            start = stop
        shape = runs[0].file.variable(key).shape
        return cls(
            key, shape if axis is None else along(shape, axis, start), dtype, axis, tuple(pieces)
        )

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

    def read(self, region: Region) -> Array:
        pieces, axis = self.within(region).pieces, self.axis
        if axis is None:
            return self._read(pieces[0], region)
        wanted, out = (
            region[axis],
            None if len(pieces) == 1 else np.empty(extent(region), self.dtype),
        )
        for piece in pieces:
            start, stop = max(wanted.start, piece.start), min(wanted.stop, piece.stop)
            shift = piece.offset - piece.start
            values = self._read(piece, along(region, axis, slice(start + shift, stop + shift)))
            if out is None:
                return values
            out[(slice(None),) * axis + (slice(start - wanted.start, stop - wanted.start),)] = (
                values
            )
        assert out is not None
        return out

    def _read(self, piece: Piece, region: Region) -> Array:
        raw = piece.read(piece.path, self.key, region)
        if piece.recode is not None:
            raw = piece.recode(np.atleast_1d(raw)).reshape(raw.shape)
        return raw.astype(self.dtype, copy=False)


def _disk_chunks(variable: Variable) -> tuple[int, ...]:
    if variable.chunks is None:
        return tuple(fit_shape(variable.shape, RUN))
    return tuple(max(min(pair), 1) for pair in zip(variable.chunks, variable.shape, strict=True))
