"""The periodogram: its floor around a frequency, its value between bins, and the test of a peak.

A `spectrum` is the output of a real FFT, with real and imaginary parts in turn. The floor is the
mean that the periodogram would have without sinusoids. It is estimated from the geometric mean,
which a few peaks hardly raise.
"""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, strict_helper
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    converted,
    deinterleave,
    iota,
    load,
    load_upto,
    maximum,
    minimum,
    reduce_add,
    reduce_max,
    rough_exp,
    rough_log,
    store_upto,
    where,
)

BAND = VECTOR  # bins that share a rough floor
TINY = 1e-30  # keeps a logarithm or a quotient finite, even in float32
HUGE = 1e30  # a floor that nothing passes

# The periodogram of noise is exponentially distributed, so the mean of its logarithm falls short
# of the logarithm of its mean by Euler's constant.
LOG_BIAS = float(np.euler_gamma)
# A geometric mean scatters more than a mean, as if it rested on about this share of the values.
EFFICIENCY = 0.75
MAX_EXPONENT = 30.0  # keeps a threshold finite where its floor rests on next to nothing

# A floor is taken from half the frequency to either side, within these numbers of independent
# frequencies. More would be steadier, but would not follow a spectrum that curves.
MIN_REACH = 5.0
MAX_REACH = 32.0
MIN_BINS = 3
RANDOM_WALK_SLOPE = 2.0  # its spectrum falls as the square of the frequency

SINC_REACH = 6  # bins to either side in an interpolation, whose weights fall as 1 / distance
OFF_BIN = 1e-4  # keeps the interpolation from 0 / 0 on a bin
PARABOLA_STEPS = (0.4, 0.15)  # in bins: one across most of a peak, and one near its top
MAX_MOVE = 0.55  # a top lies within about half a bin of the highest bin


@helper
def _load_bins(spectrum: Array, k: int, scale: float, like: Array) -> tuple[Any, Any]:
    """Return vectors of the real and the imaginary parts from bin k on, and 0 past the last."""
    first = load_upto(spectrum, 2 * k, spectrum.size, 0)
    second = load_upto(spectrum, 2 * k + VECTOR, spectrum.size, 0)
    real, imag = deinterleave(first, second)
    return converted(real * scale, like), converted(imag * scale, like)


@inlined
def compute(spectrum: Array, scale: float, power: Array, floors: Array, tops: Array) -> None:
    """Write the periodogram; and for each band its floor, and its top sum of two adjacent bins."""
    for k in range(0, power.size, VECTOR):
        real, imag = _load_bins(spectrum, k, scale, power)
        store_upto(power, k, power.size, real * real + imag * imag + TINY)
    for band in range(floors.size):
        start = minimum(band * BAND, power.size - BAND - 1)
        values = load(power, start)
        floors[np.uint64(band)] = reduce_add(rough_log(values)) * (1 / BAND) + LOG_BIAS
        tops[np.uint64(band)] = reduce_max(values + load(power, start + 1))
    for i in range(0, floors.size, VECTOR):
        store_upto(floors, i, floors.size, rough_exp(load_upto(floors, i, floors.size, 0)))


@strict_helper
def floor_at(power: Array, at: float, resolution: float, taken: Array) -> tuple[float, float]:
    """Return the floor at bin `at`, and how many independent values it rests on.

    Bins within the `resolution` of `at`, or of the bins `taken` by sinusoids, are left out.
    """
    reach = minimum(maximum(at / 2, MIN_REACH * resolution), MAX_REACH * resolution)
    first = maximum(np.int64(at - reach + 1), 1)
    stop = minimum(np.int64(at + reach) + 1, power.size)
    # A window cut off at frequency 0 is lopsided, and would put the floor of a red spectrum low.
    slope = RANDOM_WALK_SLOPE if at < reach else 0.0
    logs = broadcast(np.float32(0))
    counts = broadcast(np.float32(0))
    for start in range(first, stop, VECTOR):
        offset = iota(power) + (start - at)
        distance = where(iota(power) < stop - start, abs(offset), 0)
        for j in range(taken.size):
            distance = minimum(distance, abs(offset - (taken[j] - at)))
        tilt = slope * rough_log(1 + offset * (1 / at))
        log_power = rough_log(load_upto(power, start, stop, 1)) + tilt
        logs = where(distance > resolution, logs + log_power, logs)
        counts = where(distance > resolution, counts + 1, counts)
    count = np.float64(reduce_add(counts))
    if count < MIN_BINS:
        return HUGE, 1.0
    return math.exp(reduce_add(logs) / count + LOG_BIAS), count / resolution


@strict_helper
def critical_ratio(level: float, independent: float) -> float:
    """Return the multiple of an estimated floor that noise passes with the chance exp(-level).

    Over a mean of m independent values, a value of noise has the F distribution with 2 and 2m
    degrees of freedom. It exceeds x with the chance (1 + x / m)^-m.
    """
    m = EFFICIENCY * independent
    return m * math.expm1(minimum(level / m, MAX_EXPONENT))


@strict_helper
def power_at(spectrum: Array, at: float, scale: float) -> float:
    """Return the periodogram between its bins, by sinc interpolation of the spectrum."""
    below = np.int64(at)
    fraction = minimum(maximum(at - below, OFF_BIN), 1 - OFF_BIN)
    first = maximum(below + 1 - SINC_REACH, 0)
    real, imag = _load_bins(spectrum, first, scale, spectrum)
    distance = (below - first) - iota(spectrum)
    # The sinc's alternating sign cancels that of the phase of a grid that starts at time 0.
    sinc = math.sin(np.pi * fraction) / np.pi / (distance + fraction)
    weights = where(distance >= -SINC_REACH, sinc, 0)
    a = np.float64(reduce_add(real * weights))
    b = np.float64(reduce_add(imag * weights))
    return float(a * a + b * b + TINY)


@inlined
def interpolate_peak(spectrum: Array, at: float, scale: float) -> tuple[float, float]:
    """Return the position and the power of the peak near bin `at`, by parabolas in log power."""
    top = power_at(spectrum, at, scale)
    if at < spectrum.size // 2 - 1:  # the periodogram mirrors at the last bin, so a top stays there
        for step in PARABOLA_STEPS:
            left = math.log(power_at(spectrum, at - step, scale) / top)
            right = math.log(power_at(spectrum, at + step, scale) / top)
            curvature = minimum(left + right, -1e-9)  # negative, so that the move is uphill
            move = 0.5 * step * (left - right) / curvature
            at += minimum(maximum(move, -MAX_MOVE), MAX_MOVE)
            top = power_at(spectrum, at, scale)
    return at, top
