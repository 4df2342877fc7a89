"""The shapes in which a variable is read, staged and denoised within a memory budget."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xgeb.archive.joining.source import Source
from xgeb.archive.planning.budget import Budget, too_large
from xgeb.arrays import Array, Region, fit_shape, replace_at
from xgeb.chunked import SMALLEST_SHARE
from xgeb.grids.tiling import WindowGrid
from xgeb.labelled.variable import CheckedVariable
from xgeb.memory import format_bytes
from xgeb.series import footprint
from xgeb.series.outputs import AxisJob

LARGEST_BLOCK = 128 << 20  # larger ones are no faster
COPIES = 6  # of a block at once: stored, unpacked, masks, reordered, denoised, encoded
CHUNK_COPIES = 3  # of a disk chunk at once: compressed, inflated, unshuffled
FAN_OUT = 512
ROOMY = 16 << 20  # scratch chunks, at most, for each such share of a block's bytes
ROUNDS = 8  # blocks for each thread, at least: a kill loses those that are under way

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
        return replace_at(self.across, self.axis, int(np.diff(self.edges).max(initial=1)))

    @property
    def cuts(self) -> list[Sequence[int]]:
        regular = [[*range(0, n, step), n] for n, step in zip(self.shape, self.across, strict=True)]
        return list(replace_at(tuple(regular), self.axis, self.edges))

    def __len__(self) -> int:
        counts = tuple(-(-n // step) for n, step in zip(self.shape, self.across, strict=True))
        return math.prod(replace_at(counts, self.axis, len(self.edges) - 1))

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
        times = max(most // math.prod(sizes), 1)
        sizes[k] = max(shape[k], 1) if sizes[k] * times >= shape[k] else sizes[k] * _round(times)
    return tuple(sizes)


def _round(number: int) -> int:
    """Round down a little, to a number with divisors of every size: chunks must divide blocks."""
    shift = max(number.bit_length() - 4, 0)
    return number >> shift << shift


def schedule(source: Source, checked: CheckedVariable, budget: Budget) -> Schedule:
    """Return the schedule for as many workers as fit; refuse a variable that does not."""
    mosaic = checked.mosaic(source.shape)
    for workers in range(budget.workers, 0, -1):
        share = budget.share(workers)
        if mosaic is None:
            found = _schedule(source, checked, share, workers)
        else:
            found = _schedule_windows(source, mosaic, share, workers)
        if found.peak <= share * workers:
            return found
    length = source.shape[checked.axis]
    what = f"A series of {length:,} samples"
    if mosaic is not None and mosaic.working_bytes(source.dtype) > share:
        what = f"A window of {mosaic.cells:,} series of {length:,} samples"
    elif _column_bytes(source, checked, 1) <= share:
        what = f"A disk chunk of {format_bytes(source.chunk_bytes)}"
    elif len(checked.job.segments) > 1:
        what = f"A ragged array of {length:,} samples"
    raise too_large(f"{what} in {source.key[1]}", found.peak, budget)


def series_bytes(job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool, series: int = 1) -> int:
    """Return what a task holds for a block of this many whole series."""
    copies = COPIES + 3 * ("stderr" in job.fields) + 3 * sigma_varies
    blocks = copies * series * job.length * dtype.itemsize
    return blocks + footprint.working_bytes(job, dtype, sigma_varies, series)


def _column_bytes(source: Source, checked: CheckedVariable, series: int) -> int:
    return series_bytes(checked.job, source.dtype, checked.sigma_varies, series)


def _moving_bytes(source: Source, block: Shape) -> int:
    """Return the peak while a block is read. One disk chunk is neither joined nor held twice."""
    held = math.prod(block) * source.dtype.itemsize
    reading = CHUNK_COPIES * source.chunk_bytes
    if math.prod(block) <= math.prod(source.chunks):
        return max(reading + source.chunk_bytes, 2 * held)
    return reading + (COPIES - CHUNK_COPIES) * held


def _schedule(source: Source, checked: CheckedVariable, share: int, workers: int) -> Schedule:
    shape = source.shape
    axis = checked.axis
    size = source.dtype.itemsize
    length = shape[axis]
    grid = replace_at(shape, axis, 1)
    disk = replace_at(source.chunks, axis, 1)
    reading = CHUNK_COPIES * source.chunk_bytes
    candidates = range(1, max(LARGEST_BLOCK // max(length * size, 1), 1) + 1)
    most = max(bisect.bisect(candidates, share, key=lambda m: _column_bytes(source, checked, m)), 1)
    even = max(math.prod(shape) // (ROUNDS * workers), SMALLEST_SHARE) // max(length, 1)
    if math.prod(disk) <= most:  # whole series can be read with no chunk read twice
        across = grow(disk, grid, min(most, even))
        peak = max(
            _column_bytes(source, checked, math.prod(across)),
            reading + 3 * math.prod(across) * length * size,
        )
        return Schedule((), Tiling(shape, axis, (0, length), across), workers, workers * peak)
    if (least := _column_bytes(source, checked, 1)) > share:  # a refusal needs no stages
        peak = max(least, _moving_bytes(source, source.chunks))
        return Schedule((), Tiling(shape, axis, (0, length), grid), workers, workers * peak)
    across = _divide(disk, grid, min(most, max(even, 1)))
    stages, staging = _stages(source, axis, across, share, workers)
    peak = max(staging, _column_bytes(source, checked, math.prod(across)))
    return Schedule(stages, Tiling(shape, axis, (0, length), across), workers, workers * peak)


def _schedule_windows(source: Source, mosaic: WindowGrid, share: int, workers: int) -> Schedule:
    """Return a schedule whose blocks are compact, so that a window reaches into few of them."""
    shape = source.shape
    axis = mosaic.axis
    across = replace_at(mosaic.spacing, axis, 1)
    columns = Tiling(shape, axis, (0, shape[axis]), across)
    peak = mosaic.working_bytes(source.dtype)
    if all(d <= w for d, w in zip(source.chunks, mosaic.largest, strict=True)):
        reading = CHUNK_COPIES * source.chunk_bytes
        return Schedule((), columns, workers, workers * (peak + reading))
    stages, staging = _stages(source, axis, across, share, workers)
    return Schedule(stages, columns, workers, workers * max(peak, staging))


def _stages(
    source: Source, axis: int, last: Shape, share: int, workers: int
) -> tuple[tuple[Tiling, ...], int]:
    """Return the passes from disk chunks to blocks of whole series, and their peak."""
    shape = source.shape
    size = source.dtype.itemsize
    grid = replace_at(shape, axis, 1)
    disk = replace_at(source.chunks, axis, 1)
    reading = CHUNK_COPIES * source.chunk_bytes
    block = min(max(share - reading, 0) // COPIES, LARGEST_BLOCK) // size
    block = min(block, max(math.prod(shape) // (4 * ROUNDS * workers), SMALLEST_SHARE))
    # Smaller pieces would cost more than one more pass.
    chain = [last]
    fan_out = FAN_OUT * max(block * size // ROOMY, 1)
    while math.prod(disk) > fan_out * math.prod(chain[-1]):
        chain.append(grow(chain[-1], grid, fan_out // 2 * math.prod(chain[-1])))
    chain.append(_cover(disk, chain[-1], grid, block // source.chunks[axis]))
    stages = []
    edges = source.edges(axis)
    for across in reversed(chain[1:]):
        edges = _merge(edges, block // math.prod(across))
        stages.append(Tiling(shape, axis, tuple(edges.tolist()), across))
    return tuple(stages), max(_moving_bytes(source, stage.largest) for stage in stages)


def _divide(disk: Shape, grid: Shape, most: int) -> Shape:
    """Cut a disk chunk's cross-section to `most` series, exactly where that wastes little."""
    sizes = fit_shape(disk, most)
    for k, size in enumerate(sizes):
        if disk[k] < grid[k]:
            sizes[k] = next((n for n in range(size, size // 2, -1) if disk[k] % n == 0), size)
        elif size < grid[k]:
            sizes[k] = _round(size)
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
    if edges.size > 1 << 16:  # too many to walk through
        return np.r_[edges[: -1 : max(longest // int(np.diff(edges).max()), 1)], edges[-1]]
    kept = [0]
    while kept[-1] < edges.size - 1:
        reach = int(np.searchsorted(edges, edges[kept[-1]] + longest, side="right")) - 1
        kept.append(max(reach, kept[-1] + 1))
    return edges[kept]


def chunk_tiling(shape: Shape, chunks: Shape, most: int) -> Tiling:
    """Return blocks of whole chunks, with up to `most` cells."""
    sizes = grow(chunks, shape, most)
    edges = range(0, shape[0], sizes[0])
    return Tiling(shape, 0, (*edges, shape[0]), replace_at(sizes, 0, 1))


def copy_tiling(source: Source, chunks: Shape, budget: Budget) -> tuple[Tiling, int]:
    """Return the blocks in which a variable is copied to these chunks, and the bytes for each."""
    size = 256 if source.dtype.kind == "O" else source.dtype.itemsize
    block = min(budget.usable // (budget.workers * COPIES), LARGEST_BLOCK // 4) // size
    tiling = chunk_tiling(source.shape, chunks, block)
    held = math.prod(tiling.largest) * size
    each = max(_moving_bytes(source, tiling.largest), (1 + CHUNK_COPIES) * held)
    if each > max(budget.usable, 64 << 20):
        what = f"A disk chunk of {format_bytes(source.chunk_bytes)} in {source.key[1]}"
        raise too_large(what, each, dataclasses.replace(budget, worker=None))
    return tiling, each
