"""How a grid is cut into overlapping windows, and how their results are joined again.

The cut depends on the whole array's shape alone, and so not on its chunks or on the memory.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xgeb.arrays import Array, Region, cut, extent, fit_shape, float_type, overlap, replace_at
from xgeb.grids import patches, pipeline, standardise
from xgeb.series import footprint
from xgeb.series.outputs import AxisJob

Index = tuple[int, ...]

MOST_CELLS = 1600  # in a window; more would learn a little more, and take more memory
FEWEST_CELLS = 256  # however long the record; the largest patch of local PCA still fits
WINDOW_SAMPLES = 4_000_000  # a longer record has fewer cells, and learns as much from them
LONGEST_SIDE = 512  # the bases along one axis are dense matrices
OVERLAP_DIVISOR = 5  # windows share a fifth of a side; less would save work, and show the seams
SMALLEST_TASK = 1 << 20  # samples; small windows of independent grids share a task
MOST_STRETCHES = 100_000  # along one axis; each block looks through them for its neighbours

# Upper estimates of a thread's memory. Arrays of a window's size: always, and more with options.
WINDOW_ARRAYS = 6
STDERR_ARRAYS = 3
ANGLE_ARRAYS = 8
DESPIKE_ARRAYS = 8
COUNTS_ARRAYS = 3
FILL_BYTES = 192  # for each sample: the whole record is filled at once
# Arrays of a stretch's size, which may be float64. An image always tries the block DCT.
STRETCH_ARRAYS = 24
IMAGE_STRETCH_ARRAYS = 32
RETAINED_BYTES = 40 << 20  # that a thread keeps from series to series


@dataclasses.dataclass(frozen=True, eq=False)
class WindowGrid:
    """The windows of an array whose series lie along `axis`, and share their signal `across`."""

    shape: tuple[int, ...]
    axis: int
    across: tuple[int, ...]
    job: AxisJob

    @functools.cached_property
    def covers(self) -> dict[int, patches.Cover]:
        sizes = [self.shape[k] for k in self.across]
        cells = min(max(WINDOW_SAMPLES // max(self.job.length, 1), FEWEST_CELLS), MOST_CELLS)
        sides = [min(side, LONGEST_SIDE) for side in patches.sides(sizes, cells)]
        _check_cut(sizes, sides)
        return {
            k: patches.tight_cover(n, side, max(side // OVERLAP_DIVISOR, 1))
            for k, n, side in zip(self.across, sizes, sides, strict=True)
        }

    @property
    def cells(self) -> int:
        return math.prod(cover.size for cover in self.covers.values())

    @functools.cached_property
    def stretches(self) -> list[list[slice]]:
        """For each axis, the part of it that each block has. A block is one window `across`."""
        in_window = (self.axis, *self.across)
        others = [1 if k in in_window else n for k, n in enumerate(self.shape)]
        steps = fit_shape(others, SMALLEST_TASK // max(self.cells * self.job.length, 1))
        _check_cut(others, steps)
        stretches = [cut(0, n, step) for n, step in zip(others, steps, strict=True)]
        stretches[self.axis] = [slice(0, self.job.length)]
        for k, cover in self.covers.items():
            stretches[k] = cover.slices
        return stretches

    @property
    def largest(self) -> tuple[int, ...]:
        return tuple(max((s.stop - s.start for s in each), default=1) for each in self.stretches)

    @property
    def spacing(self) -> tuple[int, ...]:
        """The shape that cuts the array evenly into as many blocks, without overlap."""
        spacing = list(self.largest)
        for k in self.across:
            spacing[k] = math.ceil(self.shape[k] / len(self.stretches[k]))
        return tuple(spacing)

    def __len__(self) -> int:
        return math.prod(map(len, self.stretches))

    def __iter__(self) -> Iterator[Index]:
        return itertools.product(*(range(len(each)) for each in self.stretches))

    def region(self, index: Index) -> Region:
        return tuple(each[k] for each, k in zip(self.stretches, index, strict=True))

    def denoise(self, block: Array, sigma: Array | None = None) -> Array:
        """Return the job's fields for one block."""
        is_part = any(len(cover.starts) > 1 for cover in self.covers.values())
        return pipeline.denoise_window_block(
            block, sigma, job=self.job, axis=self.axis, across=self.across, is_part=is_part
        )

    def working_bytes(self, dtype: np.dtype[Any]) -> int:
        """Return an upper estimate of what one thread holds while it denoises a block."""
        job = self.job
        dtype = float_type(dtype)
        # The input, a copy of it as floats, and each field.
        block = math.prod(self.largest) * (2 + len(job.fields)) * dtype.itemsize
        window = _window_arrays(job) * self.cells * job.length * dtype.itemsize
        # The series' own estimates are done before the joint one starts.
        own_job = dataclasses.replace(job, fields=(*job.fields, "risk"))
        own = footprint.working_bytes(own_job, dtype, True, self.cells)
        arrays = STRETCH_ARRAYS if len(self.across) > 1 else IMAGE_STRETCH_ARRAYS
        steps = min(job.length, standardise.stretch_steps(self.cells))
        joint = arrays * self.cells * steps * np.dtype(np.float64).itemsize
        filling = FILL_BYTES * self.cells * job.length if job.settings.fill else 0
        return block + window + max(own, joint, filling) + RETAINED_BYTES

    def join(self, region: Region, read: Callable[[Index], Array]) -> Array:
        """Return the fields of a region, from those of the blocks that reach into it."""
        shape = list(extent(region))
        shape[self.axis] = 1
        total = np.zeros(shape)
        out = None
        for index in reaching(self.stretches, region):
            inside, source = common(region, self.region(index), self.axis)
            part = read(index)[source]
            taper = self._taper(index, source)
            if out is None:
                shape[self.axis] = self.job.width
                out = np.full(shape, np.nan, part.dtype)
            total[inside] += taper
            self._cross_fade(out[inside], part, (taper / total[inside]).astype(part.dtype))
        assert out is not None
        return out

    def _taper(self, index: Index, source: Region) -> Array:
        flat = [np.ones(1)] * len(self.shape)
        for k, cover in self.covers.items():
            flat[k] = cover.tapers[index[k]][source[k]]
        return patches.outer(flat)

    def _cross_fade(self, out: Array, part: Array, share: Array) -> None:
        """Move `out` towards `part`. What both agree on, such as a bound, stays as it is."""
        for name, where in self.job.slices.items():
            field = replace_at((slice(None),) * out.ndim, self.axis, where)
            old = out[field]
            new = part[field]
            if name == "status":  # denoised, if in any window
                np.fmin(old, new, out=old)
                continue
            if name == "filled":  # by any window; the others have NaN there, which yields below
                np.fmax(old, new, out=old)
                continue
            if name in ("spike", "spikes"):  # as the nearer window has them
                np.copyto(old, new, where=share > 0.5)
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                step = new - old
                if self.job.settings.period and name in ("denoised", "residual"):
                    step[abs(step) > self.job.settings.period / 2] = 0  # either side of north
                np.clip(old + share * step, np.fmin(old, new), np.fmax(old, new), out=step)
            np.copyto(old, np.where(np.isnan(step), np.fmax(old, new), step))


def _window_arrays(job: AxisJob) -> int:
    arrays = WINDOW_ARRAYS
    if "stderr" in job.fields:
        arrays += STDERR_ARRAYS
    if job.settings.period is not None:
        arrays += ANGLE_ARRAYS
    if job.settings.despike:
        arrays += DESPIKE_ARRAYS
    if job.settings.noise == "counts":
        arrays += COUNTS_ARRAYS
    return arrays


def _check_cut(sizes: list[int], steps: list[int]) -> None:
    for size, step in zip(sizes, steps, strict=True):
        if size > MOST_STRETCHES * step:
            raise ValueError(
                f"A dimension of {size:,} places is too long for across=, which takes "
                f"{MOST_STRETCHES * step:,} beside these others. Select a part of it at a time."
            )


def reaching(stretches: list[list[slice]], region: Region) -> Iterator[Index]:
    """Return the indexes of the blocks that overlap a region, given their parts of each axis."""
    indexes = [
        [k for k, s in enumerate(each) if s.start < part.stop and part.start < s.stop]
        for each, part in zip(stretches, region, strict=True)
    ]
    return itertools.product(*indexes)


def common(a: Region, b: Region, axis: int) -> tuple[Region, Region]:
    """Return the `overlap` of two regions, with all the fields of each series."""
    in_a, in_b = overlap(a, b)
    return replace_at(in_a, axis, slice(None)), replace_at(in_b, axis, slice(None))
