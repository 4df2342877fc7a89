"""The shapes in which a variable is read, staged and denoised within a memory budget."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from xgeb.archive.formats.model import Region, along
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.budget import Budget, too_large
from xgeb.arrays import Array, fit_shape
from xgeb.chunked import SMALLEST_SHARE
from xgeb.grids.mosaic import Mosaic
from xgeb.labelled.checking import CheckedVariable
from xgeb.memory import format_bytes
from xgeb.series import footprint

LARGEST_BLOCK = 128 << 20  # larger ones are no faster
COPIES = 6  # of a block at once: stored, unpacked, masks, reordered, denoised, encoded
CHUNK_COPIES = 3  # of a disk chunk at once: compressed, inflated, unshuffled
FAN_OUT = 512  # the most scratch chunks that one block is cut into; more would be tiny

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Tiling:
    """An array cut into blocks: at `edges` along the series, and regularly across them."""

    shape: Shape
    axis: int
    edges: tuple[int, ...]
    across: Shape  # has 1 on the series' axis

    @property
    def largest(self) -> Shape:
        return along(self.across, self.axis, int(np.diff(self.edges).max(initial=1)))

    @property
    def cuts(self) -> list[Sequence[int]]:
        regular = [[*range(0, n, step), n] for n, step in zip(self.shape, self.across, strict=True)]
        return list(along(tuple(regular), self.axis, self.edges))

    def __len__(self) -> int:
        return math.prod(len(cuts) - 1 for cuts in self.cuts)

    def __iter__(self) -> Iterator[Region]:
        return itertools.product(*([slice(*p) for p in itertools.pairwise(c)] for c in self.cuts))


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The passes that bring a variable from its disk chunks to whole series."""

    stages: tuple[Tiling, ...]  # each is copied to scratch, in chunks that suit the next
    columns: Tiling
    workers: int
    peak: int  # bytes, for all workers


def grow(unit: Shape, shape: Shape, most: int) -> Shape:
    """Return the largest multiple of `unit` with at most `most` cells, fastest axis first."""
    sizes = [max(min(pair), 1) for pair in zip(unit, shape, strict=True)]
    for k in reversed(range(len(sizes))):
        sizes[k] = max(min(sizes[k] * max(most // math.prod(sizes), 1), shape[k]), 1)
    return tuple(sizes)


def schedule(source: Source, checked: CheckedVariable, budget: Budget) -> Schedule:
    """Return the schedule for as many workers as fit; refuse a variable that does not."""
    mosaic = checked.mosaic(source.shape)
    for workers in range(budget.workers, 0, -1):
        share = budget.usable // workers
        if mosaic is None:
            found = _schedule(source, checked, share, workers)
        else:
            found = _schedule_windows(source, mosaic, share, workers)
        if found.peak <= budget.usable:
            return found
    length, size = source.shape[checked.axis], source.dtype.itemsize
    what = f"A series of {length:,} samples"
    if mosaic is not None and mosaic.working_bytes(source.dtype) > budget.usable:
        what = f"A window of {mosaic.cells:,} series of {length:,} samples"
    elif _column_bytes(source, checked, 1) <= budget.usable:
        what = f"A disk chunk of {format_bytes(math.prod(source.chunks) * size)}"
    elif len(checked.job.segments) > 1:
        what = f"A ragged array of {length:,} samples"
    raise too_large(f"{what} in {source.key[1]}", found.peak, budget)


def _column_bytes(source: Source, checked: CheckedVariable, series: int) -> int:
    copies = COPIES + 3 * ("stderr" in checked.job.fields) + 3 * checked.sigma_varies
    blocks = copies * series * checked.job.length * source.dtype.itemsize
    return blocks + footprint.working_bytes(checked.job, source.dtype, checked.sigma_varies, series)


def _schedule(source: Source, checked: CheckedVariable, share: int, workers: int) -> Schedule:
    shape, axis, size = source.shape, checked.axis, source.dtype.itemsize
    length, grid, disk = shape[axis], along(shape, axis, 1), along(source.chunks, axis, 1)
    reading = CHUNK_COPIES * math.prod(source.chunks) * size
    candidates = range(1, max(LARGEST_BLOCK // max(length * size, 1), 1) + 1)
    most = max(bisect.bisect(candidates, share, key=lambda m: _column_bytes(source, checked, m)), 1)
    even = max(math.prod(shape) // (2 * workers), SMALLEST_SHARE) // max(length, 1)
    if math.prod(disk) <= most:  # whole series can be read with no chunk read twice
        across = grow(disk, grid, min(most, even))
        peak = max(
            _column_bytes(source, checked, math.prod(across)),
            reading + 3 * math.prod(across) * length * size,
        )
        return Schedule((), Tiling(shape, axis, (0, length), across), workers, workers * peak)
    across = _divide(disk, grid, min(most, max(even, 1)))
    stages, staging = _stages(source, axis, across, share)
    peak = max(staging, _column_bytes(source, checked, math.prod(across)))
    return Schedule(stages, Tiling(shape, axis, (0, length), across), workers, workers * peak)


def _schedule_windows(source: Source, mosaic: Mosaic, share: int, workers: int) -> Schedule:
    """Return a schedule whose blocks are compact, so that a window reaches into few of them."""
    shape, axis = source.shape, mosaic.axis
    across = along(mosaic.spacing, axis, 1)
    columns = Tiling(shape, axis, (0, shape[axis]), across)
    peak = mosaic.working_bytes(source.dtype)
    if all(d <= w for d, w in zip(source.chunks, mosaic.largest, strict=True)):
        reading = CHUNK_COPIES * math.prod(source.chunks) * source.dtype.itemsize
        return Schedule((), columns, workers, workers * (peak + reading))
    stages, staging = _stages(source, axis, across, share)
    return Schedule(stages, columns, workers, workers * max(peak, staging))


def _stages(source: Source, axis: int, last: Shape, share: int) -> tuple[tuple[Tiling, ...], int]:
    """Return the passes from disk chunks to blocks of whole series, and their peak."""
    shape, size = source.shape, source.dtype.itemsize
    grid, disk = along(shape, axis, 1), along(source.chunks, axis, 1)
    reading = CHUNK_COPIES * math.prod(source.chunks) * size
    chain = [last]
    while math.prod(disk) > FAN_OUT * math.prod(chain[-1]):
        chain.append(grow(chain[-1], grid, FAN_OUT // 2 * math.prod(chain[-1])))
    block = min(max(share - reading, 0) // COPIES, LARGEST_BLOCK) // size
    chain.append(_cover(disk, chain[-1], grid, block // source.chunks[axis]))
    stages, edges = [], source.edges(axis)
    for across in reversed(chain[1:]):
        edges = _merge(edges, block // math.prod(across))
        stages.append(Tiling(shape, axis, tuple(edges.tolist()), across))
    # A single chunk that fills its block is neither joined nor reordered.
    staging = max(reading + (COPIES - 3) * math.prod(stage.largest) * size for stage in stages)
    return tuple(stages), staging


def _divide(disk: Shape, grid: Shape, most: int) -> Shape:
    """Cut a disk chunk's cross-section to `most` series, exactly where that wastes little."""
    sizes = fit_shape(disk, most)
    for k, size in enumerate(sizes):
        if disk[k] < grid[k]:
            sizes[k] = next((n for n in range(size, size // 2, -1) if disk[k] % n == 0), size)
    return tuple(sizes)


def _cover(disk: Shape, unit: Shape, grid: Shape, most: int) -> Shape:
    """Return a multiple of `unit` that covers a disk chunk, or several if the two do not align."""
    sizes = [min(-(-d // u) * u, n) for d, u, n in zip(disk, unit, grid, strict=True)]
    for k, size in enumerate(sizes):
        if size % disk[k]:  # the chunks on its edges are read twice, so have few edges
            sizes[k] = min(size * min(max(most // math.prod(sizes), 1), 16), grid[k])
    return tuple(sizes)


def _merge(edges: Array, longest: int) -> Array:
    """Drop edges, so that the stretches between are as long as they may be."""
    kept = [0]
    while kept[-1] < edges.size - 1:
        reach = int(np.searchsorted(edges, edges[kept[-1]] + longest, side="right")) - 1
        kept.append(max(reach, kept[-1] + 1))
    return edges[kept]


def copy_tiling(source: Source, chunks: Shape, budget: Budget) -> tuple[Tiling, int]:
    """Return the blocks in which a variable is copied to these chunks, and how many at once."""
    size = 256 if source.dtype.kind == "O" else source.dtype.itemsize
    block = min(budget.usable // (budget.workers * COPIES), LARGEST_BLOCK // 4) // size
    sizes = grow(chunks, source.shape, block)
    each = (CHUNK_COPIES * math.prod(source.chunks) + 3 * math.prod(sizes)) * size
    if each > max(budget.usable, 64 << 20):
        what = f"A disk chunk of {format_bytes(math.prod(source.chunks) * size)} in {source.key[1]}"
        raise too_large(what, each, budget)
    edges = (*range(0, source.shape[0], sizes[0]), source.shape[0])
    workers = min(max(budget.usable // each, 1), budget.workers)
    return Tiling(source.shape, 0, edges, along(sizes, 0, 1)), workers


def scratch_layout(written: Tiling, read: Tiling) -> tuple[Shape, Shape]:
    """Return the shape and the chunks of the store between two passes."""
    longest = written.largest[written.axis]
    shape = (len(written.edges) - 1, *along(written.shape, written.axis, longest))
    return shape, (1, *along(read.across, written.axis, longest))


def scratch_values(written: Tiling, read: Tiling) -> int:
    """Return how many values the store holds, with the padding of its chunks."""
    return math.prod(-(-n // c) * c for n, c in zip(*scratch_layout(written, read), strict=True))
