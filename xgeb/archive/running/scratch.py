"""Where blocks wait between two passes."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats import hdf5, write_errors
from xgeb.archive.formats.data_model import Key
from xgeb.archive.formats.filters import FilterPipeline
from xgeb.archive.planning.blocks import Tiling
from xgeb.archive.running import checksummed
from xgeb.arrays import Array, Region, contiguous, extent, overlap

Cuts = list[Sequence[int]]


def file_name(region: Region) -> str:
    """Name a block by its corner."""
    return ".".join(str(part.start) for part in region)


def _cells(cuts: Cuts, region: Region) -> Iterator[Region]:
    """Return the cells between the cuts that reach into a region, in C order."""
    axes = []
    for edges, part in zip(cuts, region, strict=True):
        first = bisect.bisect(edges, part.start) - 1
        last = bisect.bisect_left(edges, part.stop)
        axes.append([slice(*pair) for pair in itertools.pairwise(edges[first : last + 1])])
    return itertools.product(*axes)


@dataclasses.dataclass(frozen=True)
class Scratch:
    """An array that is written in the blocks of one tiling, and read in those of the next.

    Each written block is a file, in which each reader's piece is one record.
    """

    path: Path
    dtype: np.dtype[Any]
    files: Cuts  # the edges of the written blocks
    pieces: Cuts  # those, and the edges of the blocks that are read

    @classmethod
    def between(cls, path: Path, written: Tiling, read: Tiling, dtype: np.dtype[Any]) -> "Scratch":
        pieces: Cuts = [sorted({*a, *b}) for a, b in zip(written.cuts, read.cuts, strict=True)]
        return cls(path, dtype, written.cuts, pieces)

    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        parts = (values[overlap(region, piece)[0]] for piece in _cells(self.pieces, region))
        records = (contiguous(part, self.dtype) for part in parts)
        return checksummed.write(self.path / file_name(region), records)

    def read(self, region: Region) -> Array:
        out = np.empty(extent(region), self.dtype)
        for piece in _cells(self.pieces, region):
            block = next(_cells(self.files, piece))
            data = checksummed.read(self.path / file_name(block), self._offset(block, piece))
            inside, source = overlap(region, piece)
            out[inside] = data.view(self.dtype).reshape(extent(piece))[source]
        return out

    def _offset(self, block: Region, piece: Region) -> int:
        """Count the records and the values that come before a piece in its block's file."""
        records = 0
        values = 0
        for k, edges in enumerate(self.pieces):
            first = bisect.bisect_left(edges, block[k].start)
            own = bisect.bisect_left(edges, piece[k].start)
            last = bisect.bisect_left(edges, block[k].stop)
            records = records * (last - first) + own - first
            slab = math.prod(extent(piece[:k])) * math.prod(extent(block[k + 1 :]))
            values += (piece[k].start - block[k].start) * slab
        return records * checksummed.HEADER.size + values * self.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class EncodedChunks:
    """The compressed chunks of one NetCDF variable, a file for each block.

    A NetCDF file takes one writer and does not survive a kill, so workers and jobs that may resume
    leave their blocks here.
    """

    path: Path
    pipeline: FilterPipeline
    purpose: write_errors.Purpose  # of the folder that they lie in

    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        chunks = hdf5.encoded(self.pipeline, region, values)
        return checksummed.write(self.path / file_name(region), chunks, self.purpose)

    def deliver(self, writer: hdf5.Writer, key: Key, region: Region) -> None:
        writer.write_encoded(key, region, checksummed.read_all(self.path / file_name(region)))
