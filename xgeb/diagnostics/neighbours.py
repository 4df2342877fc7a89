"""How alike neighbouring series are, in what each loses by itself and in what it keeps.

Noise differs from one series to the next, and weather does not.
"""

import math
from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array, golden_sample

MOST_AXES = 6
SERIES = 96  # that are looked at in a block,
STEPS = 1024  # and the most of their steps
FEWEST_STEPS = 16
SIZE = 2 + 3 * MOST_AXES


class Likeness(NamedTuple):
    """The root mean square of what was removed, and correlations between neighbours by axis."""

    size: float
    removed: dict[int, float]
    kept: dict[int, float]

    @classmethod
    def of(cls, sums: Array) -> "Likeness":
        """Return the means of what `tally` summed."""
        rows = {k: row for k, row in enumerate(sums[2:].reshape(-1, 3)) if row[0]}
        return cls(
            math.sqrt(sums[1] / max(sums[0], 1)),
            {k: float(row[1] / row[0]) for k, row in rows.items()},
            {k: float(row[2] / row[0]) for k, row in rows.items()},
        )


def tally(
    data: Array, denoised: Array, axis: int, period: float | None, done: Array, most: int = SERIES
) -> Array:
    """Return sums over some of the series that were `done`, which add up from block to block."""
    sums = np.zeros(SIZE)
    if data.ndim < 2 or not done.any() or period is not None:
        return sums
    others = [k for k in range(data.ndim) if k != axis]
    data, denoised = (np.moveaxis(x, axis, -1) for x in (data, denoised))
    shape = data.shape[:-1]
    flat = np.flatnonzero(done)
    places = np.unravel_index(flat[golden_sample(most, flat.size), None], shape)
    here = (*places, golden_sample(STEPS, data.shape[-1]))
    with np.errstate(all="ignore"):  # gaps, and series that were left as they were, give NaN
        removed = data[here].astype(float) - denoised[here]
        changed = np.isfinite(removed) & (np.abs(removed) > 0).any(axis=1, keepdims=True)
        sums[:2] = changed.sum(), np.square(removed[changed]).sum()
        for own, k in enumerate(others):
            if k < MOST_AXES and shape[own] > 1:
                beside = np.where(here[own] > 0, here[own] - 1, 1)
                there = (*here[:own], beside, *here[own + 1 :])
                lost = _correlation(removed, data[there].astype(float) - denoised[there])
                kept = _correlation(denoised[here].astype(float), denoised[there].astype(float))
                both = np.isfinite(lost + kept)
                sums[2 + 3 * k : 5 + 3 * k] = both.sum(), lost[both].sum(), kept[both].sum()
    return sums


def _correlation(a: Array, b: Array) -> Array:
    """Return the correlation of each pair of rows, over the steps that both have."""
    both = np.isfinite(a + b)
    count = both.sum(axis=1, keepdims=True)
    a, b = (
        np.where(both, x - np.where(both, x, 0).sum(1, keepdims=True) / count, 0) for x in (a, b)
    )
    found = np.vecdot(a, b) / np.sqrt(np.vecdot(a, a)) / np.sqrt(np.vecdot(b, b))
    return np.where(count[:, 0] >= FEWEST_STEPS, found, np.nan)
