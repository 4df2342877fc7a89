"""The shapes in which a variable is read, staged and denoised within a memory budget.

Denoising needs whole series, and a disk chunk usually holds one step of many series. So the values
are rechunked through scratch, in one or more stages, in such a way that each disk chunk is inflated
about once. A block's cross-section is its shape with 1 on the series' axis.
"""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xgeb.archive.joining.source import Source
from xgeb.archive.planning.budget import ALWAYS_ALLOWED_BYTES, Budget, too_large
from xgeb.arrays import Array, Region, fit_shape, replace_at
from xgeb.chunked import SMALLEST_SHARE
from xgeb.grids.tiling import WindowGrid
from xgeb.labelled.variable import CheckedVariable
from xgeb.memory import format_bytes
from xgeb.series import footprint
from xgeb.series.outputs import AxisJob

LARGEST_BLOCK = 128 << 20  # bytes; larger ones are no faster
LARGEST_COPIED_BLOCK = 32 << 20  # of a variable that is not denoised

# How many copies a task holds at once.
BLOCK_COPIES = 6  # of a block: stored, unpacked, masks, reordered, denoised, encoded
MOVING_COPIES = 3  # of a block that is only read and written, or of its sigma, flag or stderr
CHUNK_COPIES = 3  # of a disk chunk: compressed, inflated, unshuffled
STRING_BYTES = 256  # a guess at a string of any length, with its Python object

# A stage cuts a block into at most FAN_OUT pieces for each FAN_OUT_BYTES that the block has.
# Smaller pieces would cost more than one more stage.
FAN_OUT = 512
FAN_OUT_BYTES = 16 << 20

# Each thread gets at least this many blocks, since a kill loses those that are under way.
BLOCKS_PER_THREAD = 8
STAGED_BLOCKS_PER_THREAD = 32

MOST_WIDENING = 16  # of a block whose edges cut disk chunks; wider ones save few more reads
MOST_EDGES = 1 << 16  # that are walked through one by one

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Tiling:
    """An array cut into blocks: at `edges` along the series, and regularly across them."""

    shape: Shape
    axis: int
    edges: tuple[int, ...]
    section: Shape  # the cross-section of a block

    @classmethod
    def of_whole_series(cls, shape: Shape, axis: int, section: Shape) -> "Tiling":
        return cls(shape, axis, (0, shape[axis]), section)

    @property
    def largest(self) -> Shape:
        longest = int(np.diff(self.edges).max(initial=1))
        return replace_at(self.section, self.axis, longest)

    @property
    def cuts(self) -> list[Sequence[int]]:
        """The edges of the blocks along each axis."""
        steps = zip(self.shape, self.section, strict=True)
        regular = tuple([*range(0, n, step), n] for n, step in steps)
        return list(replace_at(regular, self.axis, self.edges))

    def __len__(self) -> int:
        counts = tuple(ceil_div(n, step) for n, step in zip(self.shape, self.section, strict=True))
        return math.prod(replace_at(counts, self.axis, len(self.edges) - 1))

    def __iter__(self) -> Iterator[Region]:
        slices = [[slice(a, b) for a, b in itertools.pairwise(edges)] for edges in self.cuts]
        return itertools.product(*slices)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The passes that bring a variable from its disk chunks to whole series."""

    stages: tuple[Tiling, ...]  # each is copied to scratch, in pieces that suit the next
    series_blocks: Tiling
    workers: int
    task_bytes: int  # the most that a task of any pass holds

    @property
    def peak(self) -> int:
        return self.workers * self.task_bytes


def schedule(source: Source, checked: CheckedVariable, budget: Budget) -> Schedule:
    """Return the schedule for as many workers as fit; refuse a variable that does not."""
    windows = checked.windows(source.shape)
    for workers in range(budget.workers, 0, -1):
        share = budget.share(workers)
        if windows is None:
            candidate = _schedule_series(source, checked, share, workers)
        else:
            candidate = _schedule_windows(source, checked, windows, share, workers)
        if candidate.task_bytes <= share:
            return candidate
    length = source.shape[checked.axis]
    if windows is not None and _window_bytes(source, checked, windows) > share:
        what = f"A window of {windows.cells:,} series of {length:,} samples"
    elif _block_bytes(source, checked, 1) <= share:
        what = f"A disk chunk of {format_bytes(source.chunk_bytes)}"
    elif len(checked.job.segments) > 1:
        what = f"A ragged array of {length:,} samples"
    else:
        what = f"A series of {length:,} samples"
    raise too_large(f"{what} in {source.key[1]}", candidate.peak, budget)


def series_bytes(job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool, series: int = 1) -> int:
    """Return what a task holds while it denoises a block of this many whole series."""
    copies = BLOCK_COPIES
    if "stderr" in job.fields:
        copies += MOVING_COPIES
    if "filled" in job.fields:
        copies += MOVING_COPIES
    if job.gap_limit is not None:
        copies += 32 // dtype.itemsize  # the places and the positions of each gap's ends
    if sigma_varies:
        copies += MOVING_COPIES
    block_bytes = series * job.length * dtype.itemsize
    return copies * block_bytes + footprint.working_bytes(job, dtype, sigma_varies, series)


def _flag_bytes(source: Source, checked: CheckedVariable, values: int) -> int:
    """Return what it takes to read a block's flags, and to hide its untrusted samples."""
    return MOVING_COPIES * values * source.dtype.itemsize if checked.trust.criteria else 0


def _block_bytes(source: Source, checked: CheckedVariable, series: int) -> int:
    own = series_bytes(checked.job, source.dtype, checked.sigma_varies, series)
    return own + _flag_bytes(source, checked, series * checked.job.length)


def _window_bytes(source: Source, checked: CheckedVariable, windows: WindowGrid) -> int:
    own = windows.working_bytes(source.dtype)
    return own + _flag_bytes(source, checked, math.prod(windows.largest))


def _moving_bytes(source: Source, block: Shape) -> int:
    """Return the peak while a block is read. One disk chunk is neither joined nor held twice."""
    block_bytes = math.prod(block) * source.dtype.itemsize
    inflating = CHUNK_COPIES * source.chunk_bytes
    if math.prod(block) <= math.prod(source.chunks):
        return max(inflating + source.chunk_bytes, 2 * block_bytes)
    return inflating + MOVING_COPIES * block_bytes


def _schedule_series(
    source: Source, checked: CheckedVariable, share: int, workers: int
) -> Schedule:
    """Return a schedule for series that are denoised by themselves. It may exceed the share."""
    denoising_bytes = functools.partial(_block_bytes, source, checked)
    shape = source.shape
    axis = checked.axis
    whole_section = replace_at(shape, axis, 1)
    chunk_section = replace_at(source.chunks, axis, 1)
    one_series = shape[axis] * source.dtype.itemsize

    # The series in a block: the most that fit, and the most that keep every thread in work.
    counts = range(1, max(LARGEST_BLOCK // max(one_series, 1), 1) + 1)
    fitting = max(bisect.bisect(counts, share, key=denoising_bytes), 1)
    values = max(math.prod(shape) // (BLOCKS_PER_THREAD * workers), SMALLEST_SHARE)
    wanted = min(fitting, values // max(shape[axis], 1))

    stages: tuple[Tiling, ...] = ()
    if math.prod(chunk_section) <= fitting:  # whole series can be read with no chunk read twice
        section = _grow(chunk_section, whole_section, wanted)
        series = math.prod(section)
        reading = CHUNK_COPIES * source.chunk_bytes + MOVING_COPIES * series * one_series
        task_bytes = max(denoising_bytes(series), reading)
    elif denoising_bytes(1) > share:  # this will be refused, which needs no stages
        section = whole_section
        task_bytes = max(denoising_bytes(1), _moving_bytes(source, source.chunks))
    else:
        section = _divide(chunk_section, whole_section, max(wanted, 1))
        stages, staging = _stages(source, axis, section, share, workers)
        task_bytes = max(denoising_bytes(math.prod(section)), staging)
    return Schedule(stages, Tiling.of_whole_series(shape, axis, section), workers, task_bytes)


def _schedule_windows(
    source: Source, checked: CheckedVariable, windows: WindowGrid, share: int, workers: int
) -> Schedule:
    """Return a schedule whose blocks are compact, so that a window reaches into few of them."""
    section = replace_at(windows.spacing, windows.axis, 1)
    series_blocks = Tiling.of_whole_series(source.shape, windows.axis, section)
    denoising = _window_bytes(source, checked, windows)
    if all(chunk <= window for chunk, window in zip(source.chunks, windows.largest, strict=True)):
        inflating = CHUNK_COPIES * source.chunk_bytes
        return Schedule((), series_blocks, workers, denoising + inflating)
    stages, staging = _stages(source, windows.axis, section, share, workers)
    return Schedule(stages, series_blocks, workers, max(denoising, staging))


def _stages(
    source: Source, axis: int, last_section: Shape, share: int, workers: int
) -> tuple[tuple[Tiling, ...], int]:
    """Return the passes from disk chunks to blocks of whole series, and what a task holds."""
    shape = source.shape
    itemsize = source.dtype.itemsize
    whole_section = replace_at(shape, axis, 1)
    chunk_section = replace_at(source.chunks, axis, 1)

    room = max(share - CHUNK_COPIES * source.chunk_bytes, 0)
    fitting = min(room // BLOCK_COPIES, LARGEST_BLOCK) // itemsize
    balanced = max(math.prod(shape) // (STAGED_BLOCKS_PER_THREAD * workers), SMALLEST_SHARE)
    block_values = min(fitting, balanced)

    # Work back from the last cross-section, to ever wider ones, until one covers a disk chunk.
    fan_out = FAN_OUT * max(block_values * itemsize // FAN_OUT_BYTES, 1)
    sections = []
    section = last_section
    while math.prod(chunk_section) > fan_out * math.prod(section):
        section = _grow(section, whole_section, fan_out // 2 * math.prod(section))
        sections.append(section)
    most_series = block_values // source.chunks[axis]
    sections.append(_cover(chunk_section, section, whole_section, most_series))

    # From the disk on, the blocks get narrower, and so can be longer.
    stages = []
    edges = source.edges(axis)
    for section in reversed(sections):
        edges = _merge(edges, block_values // math.prod(section))
        stages.append(Tiling(shape, axis, tuple(edges.tolist()), section))
    return tuple(stages), max(_moving_bytes(source, stage.largest) for stage in stages)


def ceil_div(number: int, divisor: int) -> int:
    return -(-number // divisor)


def clipped(chunks: Sequence[int], shape: Shape) -> Shape:
    """Return chunks that are no larger than the array, and not empty."""
    return tuple(max(min(chunk, n), 1) for chunk, n in zip(chunks, shape, strict=True))


def _grow(unit: Shape, shape: Shape, most: int) -> Shape:
    """Return the largest multiple of `unit` with at most `most` cells, fastest axis first."""
    sizes = list(clipped(unit, shape))
    for k in reversed(range(len(sizes))):
        times = max(most // math.prod(sizes), 1)
        if sizes[k] * times >= shape[k]:
            sizes[k] = max(shape[k], 1)
        else:
            sizes[k] *= _round_down(times)
    return tuple(sizes)


def _round_down(number: int) -> int:
    """Keep four leading bits, for a number with divisors of every size: chunks divide blocks."""
    shift = max(number.bit_length() - 4, 0)
    return number >> shift << shift


def _divide(chunk: Shape, whole: Shape, most: int) -> Shape:
    """Cut a disk chunk's cross-section to `most` series, exactly where that wastes under half."""
    sizes = fit_shape(chunk, most)
    for k, size in enumerate(sizes):
        if chunk[k] < whole[k]:
            divisors = (n for n in range(size, size // 2, -1) if chunk[k] % n == 0)
            sizes[k] = next(divisors, size)
        elif size < whole[k]:
            sizes[k] = _round_down(size)
    return tuple(sizes)


def _cover(chunk: Shape, unit: Shape, whole: Shape, most: int) -> Shape:
    """Return a multiple of `unit` that covers a disk chunk, or several if the two do not align."""
    sizes = [min(ceil_div(c, u) * u, n) for c, u, n in zip(chunk, unit, whole, strict=True)]
    for k, size in enumerate(sizes):
        if size % chunk[k]:  # the chunks on its edges are read twice, so have few edges
            times = min(max(most // math.prod(sizes), 1), MOST_WIDENING)
            sizes[k] = min(size * times, whole[k])
    return tuple(sizes)


def _merge(edges: Array, longest: int) -> Array:
    """Drop edges, so that the stretches between are as long as they may be."""
    if edges.size > MOST_EDGES:
        stride = max(longest // int(np.diff(edges).max()), 1)
        return np.append(edges[:-1:stride], edges[-1])
    kept = [0]
    while kept[-1] < edges.size - 1:
        reach = int(np.searchsorted(edges, edges[kept[-1]] + longest, side="right")) - 1
        kept.append(max(reach, kept[-1] + 1))
    return edges[kept]


def chunk_tiling(shape: Shape, chunks: Shape, most: int) -> Tiling:
    """Return blocks of whole chunks, with up to `most` cells."""
    sizes = _grow(chunks, shape, most)
    edges = (*range(0, shape[0], sizes[0]), shape[0])
    return Tiling(shape, 0, edges, replace_at(sizes, 0, 1))


def copy_tiling(source: Source, chunks: Shape, budget: Budget) -> tuple[Tiling, int]:
    """Return the blocks in which a variable is copied to these chunks, and what a task holds."""
    itemsize = STRING_BYTES if source.dtype.kind == "O" else source.dtype.itemsize
    fitting = budget.usable // (budget.workers * BLOCK_COPIES)
    most_bytes = min(fitting, LARGEST_COPIED_BLOCK)
    tiling = chunk_tiling(source.shape, chunks, most_bytes // itemsize)
    writing = (1 + CHUNK_COPIES) * math.prod(tiling.largest) * itemsize
    task_bytes = max(_moving_bytes(source, tiling.largest), writing)
    if task_bytes > max(budget.usable, ALWAYS_ALLOWED_BYTES):
        what = f"A disk chunk of {format_bytes(source.chunk_bytes)} in {source.key[1]}"
        local = dataclasses.replace(budget, smallest_worker=None)  # copies stay in this process
        raise too_large(what, task_bytes, local)
    return tiling, task_bytes
