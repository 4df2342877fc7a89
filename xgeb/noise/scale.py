"""Robust estimates of the noise level in stretches of coefficients."""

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
PER_OCTAVE = 0.297  # the share of |N(0, 1)| in an octave, at the median
REACH = 4.0  # in noise levels; `weighted_sigma` gives no weight beyond it


def resolution(dtype: np.dtype[Any]) -> float:
    """Return the share of a value below which its coefficients are only round-off."""
    return max(4 * float(np.finfo(dtype).eps), 1e-11)  # the filters are no more precise than that


def mad(values: Array, first: Array, last: Array) -> Array:
    """Return (4.3) for each values[first:last]; 0 where that is empty."""
    # Magnitudes sort as their bits do, and integer minima and maxima vectorise.
    bits = values.view(f"i{values.itemsize}")
    middle = np.zeros((first.size, 2), bits.dtype)
    octave = float(1 << np.finfo(values.dtype).nmant)
    magnitude = bits.dtype.type(np.iinfo(bits.dtype).max)
    _medians(bits, first.flatten(), last.flatten(), magnitude, octave, middle)
    pair = middle.view(values.dtype).astype(float)
    return np.asarray((pair[:, 0] + pair[:, 1]) / (2 * QUARTILE)).reshape(first.shape)


def weighted_sigma(values: Array, first: Array, last: Array, gap: Array) -> Array:
    """Return a better noise level than the MAD: a weighted mean square, started from it.

    It varies less, and gives no weight to a large value, or to one that lies `gap` from a large
    one. That far apart the noise is independent, so the neighbours' weights add no bias. With a
    gap of 0 they are ignored.
    """
    sigma = mad(values, first, last)
    _reweight(values, first.flatten(), last.flatten(), gap.flatten(), _consistency(), sigma.ravel())
    return sigma


@functools.cache
def _consistency() -> float:
    """Return E[w z^2] / E[w] for a standard normal z and the weight w = (1 - z^2 / REACH^2)+."""
    inside = 2 * NormalDist().cdf(REACH) - 1
    edge = 2 * NormalDist().pdf(REACH)
    second = inside - REACH * edge
    fourth = 3 * second - REACH**3 * edge
    return (second - fourth / REACH**2) / (inside - second / REACH**2)


@kernel
def _reweight(
    values: Array, first: Array, last: Array, gap: Array, consistency: float, sigma: Array
) -> None:
    real = values.dtype.type
    for b in range(sigma.size):
        for _ in range(2):
            if not real(1 / sigma[b]) < np.inf:
                break
            scale = 1 / (REACH * sigma[b])
            apart = gap[b]
            stop = last[b] - gap[b]
            beside = scale if apart else 0.0
            weights = 0.0
            squares = 0.0
            for start in range(first[b] + apart, stop, SUM_LENGTH):
                weight = square = broadcast(real(0))
                for i in range(start, minimum(start + SUM_LENGTH, stop), VECTOR):
                    z = minimum(abs(load_upto(values, i, stop, np.inf)) * scale, 1)
                    u = load_upto(values, i - apart, stop - apart, 0) * beside
                    v = load_upto(values, i + apart, stop + apart, 0) * beside
                    w = (1 - z * z) * maximum(1 - u * u - v * v, 0)
                    weight += w
                    square += w * z * z
                weights = weights + reduce_add(weight)
                squares = squares + reduce_add(square)
            if squares > 0:
                sigma[b] *= REACH * math.sqrt(squares / (weights * consistency))


@inlined
def _split(bits: Array, magnitude: Any, probe: Any) -> tuple[int, Any, Any]:
    """Return how many magnitudes are at most `probe`, the largest of them, and the next one."""
    integer = bits.dtype.type
    count = integer(0)
    below = integer(0)
    above = magnitude
    for i in range(bits.size):
        value = integer(bits[i] & magnitude)
        count = integer(count + integer(value <= probe))
        below = maximum(below, value if value <= probe else integer(0))
        above = minimum(above, magnitude if value <= probe else value)
    return count, below, above


@kernel
def _medians(
    bits: Array, first: Array, last: Array, magnitude: Any, octave: float, middle: Array
) -> None:
    """Find the two middle magnitudes exactly, by a few counting passes and no sorting."""
    integer = bits.dtype.type
    for b in range(first.size):
        x = bits[first[b] : last[b]]
        rank = (x.size + 1) // 2
        low = np.int64(0)
        high = np.int64(magnitude)  # the lower median lies between these
        guess = 0.0
        for i in range(minimum(x.size, 32)):
            guess += (x[i] & magnitude) / minimum(x.size, 32)
        guess += octave / 3  # from the geometric mean to the median
        passes = 0
        while x.size:
            passes += 1
            # Newton's step suits noise; halving the bracket bounds the work on anything else.
            newton = np.int64(minimum(maximum(guess, 0), 9.2e18))
            probe = low + (high - low) // 2 if passes > 8 else newton
            probe = maximum(minimum(probe, high - 1), low)
            count, below, above = _split(x, magnitude, integer(probe))
            if count == rank or (count > rank and below == low):
                middle[b, 0] = below
                middle[b, 1] = above if count == rank and x.size % 2 == 0 else below
                break
            if count < rank:
                low = above
            else:
                high = below
            guess = probe + octave * (rank - count) / (PER_OCTAVE * x.size)


def above_round_off(sigma: Array, x: Array, lengths: Array) -> Array:
    """Return the levels, but 0 for those that are lost in the round-off of most samples."""
    drowned = np.empty(sigma.size, np.int64)
    _count_above(x, lengths, np.minimum(sigma, 1e20) / resolution(x.dtype), drowned)
    return np.where(2 * drowned < lengths, sigma, 0)


@kernel
def _count_above(x: Array, lengths: Array, limits: Array, counts: Array) -> None:
    for r in range(len(x)):
        row = x[r]
        limit = x.dtype.type(limits[r])
        count = np.int32(0)
        for i in range(lengths[r]):
            count = np.int32(count + np.int32(abs(row[i]) >= limit))
        counts[r] = count
