"""Robust estimates of sigma: the median absolute deviation (MAD), and an M-estimate."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel, strict_helper
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    reduce_add,
    reduce_max,
    reduce_min,
    where,
)

QUARTILE = NormalDist().inv_cdf(0.75)  # the median of |N(0, 1)|

# The search for a median. These change its speed, and never its result.
DENSITY = 0.429  # of log |N(0, 1)| at its median q: 2 pdf(q) q
MEDIAN_OVER_MEAN = 0.845  # of |N(0, 1)|
PILOT = 32  # values that give the first guess
NEWTON_PASSES = 8  # Newton's method suits noise; bisection then bounds the work on anything else

REJECTION_POINT = 4.0  # in sigmas; `m_estimate` gives no weight beyond it
REWEIGHTINGS = 2

FILTER_PRECISION = 1e-11  # the tabulated wavelet filters are no more precise than this
LARGEST_SIGMA = 1e20  # over the resolution, it still fits in float32


def _consistency() -> float:
    """Return E[w z^2] / E[w] for a standard normal z and the weight w = (1 - z^2 / c^2)+."""
    c = REJECTION_POINT
    at_edges = 2 * NormalDist().pdf(c)
    # The moments of z over |z| < c.
    zeroth = 2 * NormalDist().cdf(c) - 1
    second = zeroth - c * at_edges
    fourth = 3 * second - c**3 * at_edges
    return (second - fourth / c**2) / (zeroth - second / c**2)


CONSISTENCY = _consistency()


def mad(values: Array, first: Array, last: Array) -> Array:
    """Return sigma by the MAD about zero, (4.3), for each values[first:last]; 0 if it is empty."""
    sigma = np.zeros(first.shape)
    _mads(values, first.flatten(), last.flatten(), sigma.ravel())
    return sigma


@kernel
def _mads(values: Array, first: Array, last: Array, sigma: Array) -> None:
    for b in range(sigma.size):
        sigma[b] = _median_magnitude(values[first[b] : last[b]]) / QUARTILE


def weighted_sigma(values: Array, first: Array, last: Array, gap: Array) -> Array:
    """Return the `m_estimate` of each values[first:last]."""
    sigma = np.zeros(first.shape)
    _m_estimates(values, first.flatten(), last.flatten(), gap.flatten(), sigma.ravel())
    return sigma


@kernel
def _m_estimates(values: Array, first: Array, last: Array, gaps: Array, sigma: Array) -> None:
    for b in range(sigma.size):
        sigma[b] = m_estimate(values[first[b] : last[b]], gaps[b])


@strict_helper
def m_estimate(x: Array, gap: int) -> float:
    """Return a more efficient sigma than the MAD: a weighted mean square, started from it.

    It gives no weight to a large value, or to one that lies `gap` from a large one. That far apart
    the noise is independent, so the neighbours' weights add no bias. With a gap of 0 they are
    ignored.
    """
    real = x.dtype.type
    sigma = _median_magnitude(x) / QUARTILE
    stop = x.size - gap
    for _ in range(REWEIGHTINGS):
        if not real(1 / sigma) < np.inf:
            break
        scale = 1 / (REJECTION_POINT * sigma)
        neighbour_scale = scale if gap else 0.0
        total_weight = 0.0
        total_square = 0.0
        for start in range(gap, stop, SUM_LENGTH):
            weights = broadcast(real(0))
            squares = broadcast(real(0))
            for i in range(start, minimum(start + SUM_LENGTH, stop), VECTOR):
                z = minimum(abs(load_upto(x, i, stop, np.inf)) * scale, 1)
                before = load_upto(x, i - gap, stop - gap, 0) * neighbour_scale
                after = load_upto(x, i + gap, stop + gap, 0) * neighbour_scale
                weight = (1 - z * z) * maximum(1 - before * before - after * after, 0)
                weights += weight
                squares += weight * z * z
            total_weight += reduce_add(weights)
            total_square += reduce_add(squares)
        if total_square > 0:
            sigma *= REJECTION_POINT * math.sqrt(total_square / (total_weight * CONSISTENCY))
    return sigma


@strict_helper
def _median_magnitude(x: Array) -> float:
    """Return the exact median of |x|, by a few counting passes and no sorting; 0 if x is empty."""
    if x.size == 0:
        return 0.0
    real = x.dtype.type
    rank = (x.size + 1) // 2
    low = 0.0  # the lower of the two middle values lies between these
    high: float = np.float64(np.finfo(x.dtype).max)
    pilot = minimum(x.size, PILOT)
    guess = 0.0
    for i in range(pilot):
        guess += abs(x[i])
    guess *= MEDIAN_OVER_MEAN / pilot
    passes = 0
    while low <= high:
        passes += 1
        probe = real(guess)
        if passes > NEWTON_PASSES or not probe < high:
            probe = real(math.sqrt(low) * math.sqrt(high))
        if not low < probe < high:
            probe = real(low)
        count, below, above = _split(x, probe)
        if count == rank and x.size % 2 == 0:
            return (below + above) / 2
        if count == rank or (count > rank and below == low):
            return below
        if count < rank:
            low = above
        else:
            high = below
        half_step = (rank - count) / (2 * DENSITY * x.size)  # in the logarithm
        guess = probe * (1 + half_step) / (1 - half_step)
    return np.inf  # most values are not finite


@inlined
def _split(x: Array, probe: Any) -> tuple[int, float, float]:
    """Return how many magnitudes are at most `probe`, the largest of them, and the next one."""
    zero = broadcast(x.dtype.type(0))
    count = 0
    below = zero
    above = zero + np.inf
    for start in range(0, x.size, SUM_LENGTH):
        counts = zero
        for i in range(start, minimum(start + SUM_LENGTH, x.size), VECTOR):
            magnitudes = abs(load_upto(x, i, x.size, np.inf))
            is_below = probe >= magnitudes
            counts = where(is_below, counts + 1, counts)
            below = where(is_below, maximum(magnitudes, below), below)
            above = where(is_below, above, minimum(magnitudes, above))
        count += int(reduce_add(counts))
    return count, np.float64(reduce_max(below)), np.float64(reduce_min(above))


def resolution(dtype: np.dtype[Any]) -> float:
    """Return the share of a value below which its coefficients are only round-off."""
    return max(4 * float(np.finfo(dtype).eps), FILTER_PRECISION)


def above_round_off(sigma: Array, x: Array, lengths: Array) -> Array:
    """Return each series' sigma, or 0 where it is lost in the round-off of most samples."""
    limits = np.minimum(sigma, LARGEST_SIGMA) / resolution(x.dtype)
    too_large = np.empty(sigma.size, np.int64)
    _count_above(x, lengths, limits, too_large)
    return np.where(2 * too_large < lengths, sigma, 0)


@kernel
def _count_above(x: Array, lengths: Array, limits: Array, counts: Array) -> None:
    for r in range(len(x)):
        row = x[r]
        limit = x.dtype.type(limits[r])
        count = np.int32(0)  # 32 bits fill a SIMD vector with twice as many
        for i in range(lengths[r]):
            count = np.int32(count + np.int32(abs(row[i]) >= limit))
        counts[r] = count
