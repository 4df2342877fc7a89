"""The noise's variance at each cell and step of a window."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from xgeb.arrays import Array
from xgeb.grids import patches, unshared
from xgeb.grids.unshared import Leftover

CLIP = 4.0  # noise variances; a larger square is mostly an edge or a jump
CLIPPED_MEAN = 0.9205  # of a standard normal's square, cut off there
EFFICIENCY = 0.8  # of that mean, against the plain one
SLIGHT = 0.2  # noise variances; where less is shared, one fit is as good as two
NEAR = 50  # cells whose levels lean on each other
SCATTER = 1.3  # times what chance explains, before the levels count as uneven
POOLED = 400  # squares behind each point of a window's course, which is then good to 11%
STEADY = 2.5  # a course whose variances span a smaller ratio is taken for chance or signal
BETTER = 0.05  # the margin by which a cell's own course must fit better than the window's
OWN = 1.5  # a cell's quick variance is its own where it is less than this times the unshared


class Level(NamedTuple):
    """A variance for each cell, and a factor with a mean near 1 for each step, or for all."""

    variance: Array
    course: Array

    @property
    def local(self) -> Array:
        return self.variance[..., None] * self.course

    @classmethod
    def of(cls, local: Array) -> "Level":
        variance = local.mean(axis=-1)
        steady = (local == local[..., :1]).all()
        return cls(variance, (local[..., :1] if steady else local) / variance[..., None])


def measure(x: Array, seen: Array, alone: Level, varies: bool) -> Level:
    """Return the level of the filled record `x`. `alone` is what each series made of its own."""
    quick = unshared.details(x)
    present = unshared.details(seen.astype(x.dtype), unshared.TAPS**2)
    left = unshared.by_regression(quick, present, alone.variance)
    common = np.ones(1, x.dtype)
    # The loud steps rule the regression, which hides how quiet the others are: so repeat it.
    for least in (STEADY, 1.3, 1.3) if varies else ():
        factor = _common_course(left, alone.variance)
        if factor.max() < least * factor.min():
            break
        common = common * factor
        quick /= np.sqrt(factor)
        left = unshared.by_regression(quick, present, alone.variance)
    own = _has_own_course(quick, left, alone, common)
    course = np.where(own, _at_details(alone.course) / common, 1) if own.any() else 1
    variance = _fit(left.square / course, left.share, np.ones(1, x.dtype), alone.variance)
    for _ in range(2):
        left, explained = unshared.by_components(quick, present, variance)
        variance = _fit(left.square / course, left.share, _calm(explained), variance)
        if explained.mean() < SLIGHT:
            break
    variance *= _excess(quick, present, variance[..., None] * course)
    steps = _at_steps(common, x.shape[-1])
    return Level(variance, np.where(own, alone.course, steps) if own.any() else steps)


def _excess(quick: Array, present: Array, variance: Array) -> float:
    """Return a factor below 1 if less than this variance changes quickly along every axis.

    A short record has too few steps to learn all its components from, but a smooth grid needs none.
    """
    expected = variance * present
    for axis in np.flatnonzero(np.array(quick.shape[:-1]) >= unshared.TAPS.size).tolist():
        quick = unshared.details(quick, axis=axis)
        expected, present = (
            unshared.details(a, unshared.TAPS**2, axis) for a in (expected, present)
        )
    whole = present > 0.99
    if (count := whole.sum()) < 50:
        return 1.0
    ratio = float(np.mean(np.square(quick[whole]) / expected[whole], dtype=float))
    return float(np.clip(ratio * (1 + 2 * np.sqrt(2 / count)), 1e-6, 1))


def _at_details(course: Array) -> Array:
    return unshared.details(course, unshared.TAPS**2)


def _at_steps(course: Array, length: int) -> Array:
    if course.size == 1:
        return course
    places = unshared.details(np.arange(length, dtype=float), unshared.TAPS**2)
    return np.interp(np.arange(length), places, course).astype(course.dtype)


def _common_course(left: Leftover, variance: Array) -> Array:
    """Return how the whole window's variance changes along the record."""
    counts = (left.share > 0).reshape(variance.size, -1)
    ratio = left.square / (variance[..., None] * np.maximum(left.share, 1e-9))
    # The mean of logarithms needs no start, and an edge in a few cells hardly moves it.
    logs = np.log(ratio.reshape(counts.shape) + 1e-12) * counts
    logs -= counts * logs.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1)[:, None], 1)
    width = POOLED * counts.shape[1] / max(counts.sum(), 1) / np.sqrt(4 * np.pi)
    total, number = (
        ndimage.gaussian_filter1d(a.sum(axis=0, dtype=float), min(width, counts.shape[1]))
        for a in (logs, counts)
    )
    course = np.exp(total / (number + POOLED / 100 / max(width, 1)))
    return (course / course.mean()).astype(variance.dtype)


def _has_own_course(quick: Array, left: Leftover, alone: Level, common: Array) -> Array:
    """Return the cells that found loud stretches by themselves, which no neighbour explains."""
    if alone.course.shape[-1] == 1:
        return np.zeros(1, bool)
    loud = _at_details(alone.course) / common
    is_own = np.vecdot(loud, np.square(quick) * left.share) < OWN * np.vecdot(loud, left.square)
    return (is_own & (_misfit(left, loud) < _misfit(left, np.ones_like(loud)) - BETTER))[..., None]


def _misfit(left: Leftover, course: Array) -> Array:
    """Return minus twice the log-likelihood of a course, for one value of each cell."""
    count = np.maximum(left.share.sum(axis=-1), 1e-30)
    variance = np.maximum((left.square / course).sum(axis=-1) / count, 1e-30)
    return np.log(variance) + np.vecdot(left.share, np.log(course)) / count


def _calm(explained: Array) -> Array:
    """Return weights that favour calm moments: where much is shared, some signal is not."""
    activity = patches.blur(explained, explained.shape[:-1], 9)
    activity[..., 1:-1] = (activity[..., 2:] + activity[..., 1:-1] + activity[..., :-2]) / 3
    return 1 / np.square(1 + activity * (2 / (1 + activity.mean())))


def _fit(square: Array, share: Array, weight: Array, start: Array) -> Array:
    """Return each cell's variance, as a weighted mean of squares that are cut off at CLIP."""
    weight = np.broadcast_to(weight, share.shape)
    total = np.vecdot(share, weight)
    count = EFFICIENCY * total**2 / np.maximum(np.vecdot(share * weight, weight), 1e-30)
    variance = start
    for _ in range(3):
        clipped = np.minimum(square, CLIP * variance[..., None] * share)
        own = np.vecdot(clipped, weight) / (CLIPPED_MEAN * np.maximum(total, 1e-30))
        variance = _leaning(own, count, start)
    return variance


def _leaning(own: Array, count: Array, start: Array) -> Array:
    """Shrink the logarithms of the variances towards those nearby, as far as chance explains."""
    known = (own > 0) & (count >= 1)
    if not known.any():
        return start
    half = np.maximum(count, 1).astype(float) / 2
    logs = np.log(np.where(known, own, 1)) - special.digamma(half) + np.log(half)
    error = 1 / half + 1 / (2 * half**2) + 1 / (6 * half**3)  # the trigamma function
    weight = known / error

    def nearby(x: Array) -> Array:
        return patches.blur(x, own.shape, NEAR) + 1e-6 * x.mean()

    mean = nearby(weight * logs) / nearby(weight)
    spread = np.maximum(nearby(weight * (logs - mean) ** 2 - SCATTER * known) / nearby(weight), 0)
    shrunk = mean + known * (logs - mean) * spread / (spread + error)
    return np.maximum(np.exp(shrunk), 1e-10 * start).astype(start.dtype)
