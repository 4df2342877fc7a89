"""Robust estimates of sigma: the median absolute deviation (MAD), and an M-estimate."""

import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import VECTOR, broadcast, load_upto, maximum, minimum, reduce_add

QUARTILE = NormalDist().inv_cdf(0.75)  # the median of |N(0, 1)|

# The search for a median. These change its speed, and never its result.
PER_OCTAVE = 0.297  # the share of |N(0, 1)| in an octave at the median q: 2 pdf(q) q log(2)
PILOT = 32  # values that give the first guess
NEWTON_PASSES = 8  # Newton's method suits noise; bisection then bounds the work on anything else
LARGEST_GUESS = 9.2e18  # fits in int64

REJECTION_POINT = 4.0  # in sigmas; `weighted_sigma` gives no weight beyond it
REWEIGHTINGS = 2

FILTER_PRECISION = 1e-11  # the tabulated wavelet filters are no more precise than this
LARGEST_SIGMA = 1e20  # over the resolution, it still fits in float32


def mad(values: Array, first: Array, last: Array) -> Array:
    """Return sigma by the MAD about zero, (4.3), for each values[first:last]; 0 if it is empty."""
    # Magnitudes sort as their bits do, and integer minima and maxima vectorise.
    bits = values.view(f"i{values.itemsize}")
    without_sign = bits.dtype.type(np.iinfo(bits.dtype).max)
    octave = float(1 << np.finfo(values.dtype).nmant)  # what doubling a float adds to its bits
    middle_bits = np.zeros((first.size, 2), bits.dtype)
    _medians(bits, first.flatten(), last.flatten(), without_sign, octave, middle_bits)
    lower, upper = middle_bits.view(values.dtype).astype(float).T
    return np.asarray((lower + upper) / (2 * QUARTILE)).reshape(first.shape)


@kernel
def _medians(
    bits: Array, first: Array, last: Array, without_sign: Any, octave: float, middle: Array
) -> None:
    """Find the two middle magnitudes exactly, by a few counting passes and no sorting."""
    integer = bits.dtype.type
    for b in range(first.size):
        x = bits[first[b] : last[b]]
        if x.size == 0:
            continue
        rank = (x.size + 1) // 2
        low = np.int64(0)  # the lower median lies between these two
        high = np.int64(without_sign)
        pilot = minimum(x.size, PILOT)
        total = 0.0
        for i in range(pilot):
            total += x[i] & without_sign
        guess = total / pilot
        guess += octave / 3  # from the geometric mean of |N(0, 1)| to its median
        passes = 0
        while True:
            passes += 1
            if passes <= NEWTON_PASSES:
                probe = np.int64(minimum(maximum(guess, 0), LARGEST_GUESS))
            else:
                probe = low + (high - low) // 2
            probe = maximum(minimum(probe, high - 1), low)
            count, below, above = _split(x, without_sign, integer(probe))
            if count == rank or (count > rank and below == low):
                middle[b, 0] = below
                middle[b, 1] = above if count == rank and x.size % 2 == 0 else below
                break
            if count < rank:
                low = above
            else:
                high = below
            guess = probe + octave * (rank - count) / (PER_OCTAVE * x.size)


@inlined
def _split(bits: Array, without_sign: Any, probe: Any) -> tuple[int, Any, Any]:
    """Return how many magnitudes are at most `probe`, the largest of them, and the next one."""
    integer = bits.dtype.type
    count = integer(0)
    below = integer(0)
    above = without_sign
    for i in range(bits.size):
        value = integer(bits[i] & without_sign)
        count = integer(count + integer(value <= probe))
        below = maximum(below, value if value <= probe else integer(0))
        above = minimum(above, without_sign if value <= probe else value)
    return count, below, above


def weighted_sigma(values: Array, first: Array, last: Array, gap: Array) -> Array:
    """Return a more efficient sigma than the MAD: a weighted mean square, started from it.

    It gives no weight to a large value, or to one that lies `gap` from a large one. That far apart
    the noise is independent, so the neighbours' weights add no bias. With a gap of 0 they are
    ignored.
    """
    sigma = mad(values, first, last)
    _reweight(values, first.flatten(), last.flatten(), gap.flatten(), _consistency(), sigma.ravel())
    return sigma


@functools.cache
def _consistency() -> float:
    """Return E[w z^2] / E[w] for a standard normal z and the weight w = (1 - z^2 / c^2)+."""
    c = REJECTION_POINT
    at_edges = 2 * NormalDist().pdf(c)
    # The moments of z over |z| < c.
    zeroth = 2 * NormalDist().cdf(c) - 1
    second = zeroth - c * at_edges
    fourth = 3 * second - c**3 * at_edges
    return (second - fourth / c**2) / (zeroth - second / c**2)


@kernel
def _reweight(
    values: Array, first: Array, last: Array, gaps: Array, consistency: float, sigma: Array
) -> None:
    real = values.dtype.type
    for b in range(sigma.size):
        gap = gaps[b]
        stop = last[b] - gap
        for _ in range(REWEIGHTINGS):
            if not real(1 / sigma[b]) < np.inf:
                break
            scale = 1 / (REJECTION_POINT * sigma[b])
            neighbour_scale = scale if gap else 0.0
            total_weight = 0.0
            total_square = 0.0
            for start in range(first[b] + gap, stop, SUM_LENGTH):
                weights = broadcast(real(0))
                squares = broadcast(real(0))
                for i in range(start, minimum(start + SUM_LENGTH, stop), VECTOR):
                    z = minimum(abs(load_upto(values, i, stop, np.inf)) * scale, 1)
                    before = load_upto(values, i - gap, stop - gap, 0) * neighbour_scale
                    after = load_upto(values, i + gap, stop + gap, 0) * neighbour_scale
                    weight = (1 - z * z) * maximum(1 - before * before - after * after, 0)
                    weights += weight
                    squares += weight * z * z
                total_weight += reduce_add(weights)
                total_square += reduce_add(squares)
            if total_square > 0:
                sigma[b] *= REJECTION_POINT * math.sqrt(total_square / (total_weight * consistency))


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
