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

from xgeb.arrays import Array, Region, cut, fit_shape, float_type, overlap, replace_at
from xgeb.grids import patches, pipeline, together
from xgeb.series import footprint
from xgeb.series.outputs import AxisJob

Index = tuple[int, ...]

MOST_CELLS = 1600
FEWEST_CELLS = 256
LONGEST_SIDE = 512  # the bases along one axis are dense matrices
SAMPLES = 4_000_000  # in a window; a longer record has fewer cells, and learns as much from them
LEFT_OVER = 40 << 20  # bytes that a thread keeps from series to series
SMALLEST_TASK = 1 << 20  # samples; small windows of independent grids share a task
MOST_STRETCHES = 100_000  # along one axis; each block looks through them for its neighbours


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
        cells = min(max(SAMPLES // max(self.job.length, 1), FEWEST_CELLS), MOST_CELLS)
        sides = [min(side, LONGEST_SIDE) for side in patches.sides(sizes, cells)]
        _check_cut(sizes, sides)
        return {
            k: patches.tight_cover(n, side, max(side // 5, 1))
            for k, n, side in zip(self.across, sizes, sides, strict=True)
        }

    @property
    def cells(self) -> int:
        return math.prod(cover.size for cover in self.covers.values())

    @functools.cached_property
    def stretches(self) -> list[list[slice]]:
        """For each axis, the part of it that each block has. A block is one window `across`."""
        shared = (self.axis, *self.across)
        others = [1 if k in shared else n for k, n in enumerate(self.shape)]
        steps = fit_shape(others, SMALLEST_TASK // max(self.cells * self.job.length, 1))
        _check_cut(others, steps)
        even = [cut(0, n, step) for n, step in zip(others, steps, strict=True)]
        whole = {self.axis: [slice(0, self.job.length)]}
        special = whole | {k: cover.slices for k, cover in self.covers.items()}
        return [special.get(k, plain) for k, plain in enumerate(even)]

    @property
    def largest(self) -> tuple[int, ...]:
        return tuple(max((s.stop - s.start for s in each), default=1) for each in self.stretches)

    @property
    def spacing(self) -> tuple[int, ...]:
        """The shape that cuts the array evenly into as many blocks, without overlap."""
        pairs = enumerate(zip(self.shape, self.largest, strict=True))
        return tuple(
            -(-n // len(self.stretches[k])) if k in self.across else s for k, (n, s) in pairs
        )

    def __len__(self) -> int:
        return math.prod(map(len, self.stretches))

    def __iter__(self) -> Iterator[Index]:
        return itertools.product(*(range(len(each)) for each in self.stretches))

    def region(self, index: Index) -> Region:
        return tuple(each[k] for each, k in zip(self.stretches, index, strict=True))

    def denoise(self, block: Array, sigma: Array | None = None) -> Array:
        """Return the job's fields for one block."""
        return pipeline.denoise_window_block(
            block, sigma, job=self.job, axis=self.axis, across=self.across
        )

    def working_bytes(self, dtype: np.dtype[Any]) -> int:
        """Return an upper estimate of what one thread holds while it denoises a block."""
        job = self.job
        size = float_type(dtype).itemsize
        block = math.prod(self.largest) * (2 + len(job.fields))
        copies = 6 + 3 * ("stderr" in job.fields) + 8 * (job.settings.period is not None)
        copies += 8 * job.settings.despike + 3 * (job.settings.noise == "counts")
        # A stretch may be worked in float64, and its bricks overlap more in an image.
        steps = min(job.length, together.stretch_steps(self.cells))
        stretch = steps * 8 * (24 if len(self.across) > 1 else 32)
        own = dataclasses.replace(job, fields=(*job.fields, "risk"))
        series = footprint.working_bytes(own, float_type(dtype), True, self.cells)
        held = (block + copies * self.cells * job.length) * size
        return held + max(self.cells * stretch, series) + LEFT_OVER

    def join(self, region: Region, read: Callable[[Index], Array]) -> Array:
        """Return the fields of a region, from those of the blocks that reach into it."""
        shape = [part.stop - part.start for part in region]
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
            self._fade(out[inside], part, (taper / total[inside]).astype(part.dtype))
        assert out is not None
        return out

    def _taper(self, index: Index, source: Region) -> Array:
        flat = [np.ones(1)] * len(self.shape)
        for k, cover in self.covers.items():
            flat[k] = cover.tapers[index[k]][source[k]]
        return patches.outer(flat)

    def _fade(self, out: Array, part: Array, share: Array) -> None:
        """Move `out` towards `part`. What both agree on, such as a bound, stays as it is."""
        for name, where in self.job.slices.items():
            old, new = (x[(slice(None),) * self.axis + (where,)] for x in (out, part))
            if name == "status":  # denoised, if in any window
                np.fmin(old, new, out=old)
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


def _check_cut(sizes: list[int], steps: list[int]) -> None:
    for size, step in zip(sizes, steps, strict=True):
        if size > MOST_STRETCHES * step:
            raise ValueError(
                f"A dimension of {size:,} places is too long for across=, which takes "
                f"{MOST_STRETCHES * step:,} beside these others. Select a part of it at a time."
            )


def reaching(stretches: list[list[slice]], region: Region) -> Iterator[Index]:
    """Return the indexes of the blocks that overlap a region, given their parts of each axis."""
    return itertools.product(
        *(
            [k for k, s in enumerate(each) if s.start < part.stop and part.start < s.stop]
            for each, part in zip(stretches, region, strict=True)
        )
    )


def common(a: Region, b: Region, axis: int) -> tuple[Region, Region]:
    """Return the `overlap` of two regions, with all the fields of each series."""
    in_a, in_b = overlap(a, b)
    return replace_at(in_a, axis, slice(None)), replace_at(in_b, axis, slice(None))
