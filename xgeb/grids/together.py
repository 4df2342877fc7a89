"""A window's whole record, in the data's units: which samples take part, and what they lose."""

from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import patches, shared
from xgeb.series import circular

STRETCH = 1_200_000  # samples; more would leave the processor's cache
FEWEST_STEPS = 768
MOST_STEPS = 3072  # in one; the fields and the noise change with the years
OVERLAP = 32
WILD = 100  # times a series' usual distance from its median
FARTHEST = 1e9  # noise levels from the window's middle, or times its typical level
SINGLE_RANGE = 1e4  # noise levels that float32 can span in the transforms, with digits to spare


class Removal(NamedTuple):
    """For each sample: what is removed, the estimate's slope, and the level of the noise."""

    removed: Array
    slopes: Array
    sigma: Array


def stretch_steps(cells: int) -> int:
    """Return the most steps that are denoised together."""
    return min(max(STRETCH // cells, FEWEST_STEPS), MOST_STEPS)


def tame(data: Array, seen: Array, sigma: Array) -> Array:
    """Return `seen` without values so far out that they would drown their neighbours.

    `sigma` has a level for each cell.
    """
    values = np.where(seen, data / 2, np.nan)  # halves, whose differences cannot overflow
    span = np.fmax.reduce(values, axis=-1) - np.fmin.reduce(values, axis=-1)
    seen = seen.copy()
    if (wide := span / WILD > sigma).any():
        distance = abs(values[wide] - np.nanmedian(values[wide], axis=-1, keepdims=True))
        usual = np.maximum(np.nanquantile(distance, 0.9, axis=-1), sigma[wide])
        seen[wide] &= distance / WILD <= usual[:, None]
    if seen.any():
        middle, unit = _scale(data, seen, sigma)
        seen &= abs(values - middle / 2) / FARTHEST < unit
        seen &= ((sigma / FARTHEST < unit) & (sigma > unit / FARTHEST))[..., None]
    return seen


def _scale(data: Array, seen: Array, sigma: Array) -> list[Array]:
    """Return a typical value and a typical noise level."""
    firsts = np.take_along_axis(data, seen.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return [np.quantile(x[seen.any(axis=-1)], 0.5, method="lower") for x in (firsts, sigma)]


def on_line(data: Array, seen: Array, sigma: Array, noise_model: str) -> Removal:
    """Denoise the samples that are `seen`, a stretch at a time. `sigma` broadcasts against them."""
    middle, unit = _scale(data, seen, sigma.max(axis=-1))
    sigma = np.broadcast_to(sigma, data.shape)

    def stretch(where: slice) -> list[Array]:
        there = seen[..., where]
        with np.errstate(over="ignore", invalid="ignore"):  # of values that take no part
            full = (data[..., where] - middle) / unit
            level = np.where(there.any(axis=-1, keepdims=True), sigma[..., where] / unit, 1)
        full -= full.sum(where=there, dtype=np.float64) / max(there.sum(), 1)
        x = np.where(there, full, 0)
        dtype = np.float64 if abs(x).max() > SINGLE_RANGE * level.min() else x.dtype
        found = shared.estimate(x.astype(dtype), there, np.square(level, dtype=dtype), noise_model)
        with np.errstate(over="ignore", invalid="ignore"):
            # A step or a cell with no sample at all has no estimate.
            reached = there.any(axis=-1, keepdims=True) & (found.slopes != 1)
            removed = np.where(reached, full - found.values, 0)
            parts = removed * unit, found.slopes, np.sqrt(found.variance) * unit
            return [part.astype(data.dtype, copy=False) for part in parts]

    steps = stretch_steps(seen[..., 0].size)
    return Removal(*patches.stitched(data.shape[-1], steps, OVERLAP, stretch))


def on_circle(data: Array, seen: Array, sigma: Array, noise_model: str, period: float) -> Removal:
    """Denoise directions as unit vectors: a map of angles cannot be unwrapped around a vortex."""
    radian = period / (2 * np.pi)
    angles = np.where(np.isfinite(data), data, 0) / radian
    cos = np.cos(angles)
    sin = np.sin(angles)
    east, north = (
        on_line(part, seen, sigma / radian * _root_mean_square(other, seen), noise_model)
        for part, other in ((cos, sin), (sin, cos))
    )
    direction = np.arctan2(sin - north.removed, cos - east.removed)
    return Removal(
        circular.difference((angles - direction) * radian, period),
        sin**2 * east.slopes + cos**2 * north.slopes,
        sigma if noise_model == "known" else radian * np.hypot(east.sigma, north.sigma),
    )


def _root_mean_square(x: Array, seen: Array) -> Array:
    total = np.vecdot(x * seen, x) / np.maximum(seen.sum(axis=-1, dtype=x.dtype), 1)
    return np.sqrt(np.maximum(total, 1e-4))[..., None]
