"""The Zarr store in which blocks wait between two passes."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats import zarr_store
from xgeb.archive.formats.model import Group, Key, Region, Variable, along, whole
from xgeb.archive.planning.blocks import Tiling, scratch_layout
from xgeb.arrays import Array

_KEY = ("/", "blocks")


@dataclasses.dataclass(frozen=True)
class Scratch:
    """Written in the blocks of one tiling, and read in those of the next.

    Stretches along the series differ in length, as files do. Each has its own row of the store,
    so no two writers share a chunk.
    """

    path: Path
    written: Tiling

    @classmethod
    def create(cls, path: Path, written: Tiling, read: Tiling, dtype: np.dtype[Any]) -> "Scratch":
        shape, chunks = scratch_layout(written, read)
        dims = tuple(f"axis{k}" for k in range(len(shape)))
        group = Group({}, {}, set(), {_KEY[1]: Variable(dims, shape, dtype, {}, chunks)})
        zarr_store.Writer.create(path, {"/": group}, 2)
        return cls(path, written)

    def write(self, key: Key, region: Region, values: Array) -> None:
        axis = self.written.axis
        row = self.written.edges.index(region[axis].start)
        where = (slice(row, row + 1), *along(region, axis, slice(0, values.shape[axis])))
        zarr_store.Writer(self.path).write(_KEY, where, values[None])

    def read(self, region: Region) -> Array:
        axis, edges = self.written.axis, self.written.edges
        first, last = edges.index(region[axis].start), edges.index(region[axis].stop)
        rows = zarr_store.read(
            self.path, _KEY, (slice(first, last), *along(region, axis, slice(None)))
        )
        lengths = np.diff(edges[first : last + 1])
        parts = [
            row[along(whole(row.shape), axis, slice(0, n))]
            for row, n in zip(rows, lengths, strict=True)
        ]
        return np.concatenate(parts, axis)
