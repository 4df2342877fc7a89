"""Reading a periodogram: its floor around a frequency, its value between bins, and its peaks."""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined

# Noise passes a threshold of log(n) + 5 floors in one series of a hundred or fewer. A harmonic of
# a known cycle is one test, and not n / 2.
BEYOND_CHANCE, HARMONIC = 5.0, 4.0
NEAREST, FARTHEST = 5.0, 32.0  # resolved frequencies to either side that set a floor
FEWEST_PERIODS = 1.8
BAND = 32  # bins that share a rough floor
PER_OCTAVE = math.log(2) / (1 << 23)  # a float32's bits are nearly its logarithm
BIAS = 127 * math.log(2) - 0.0397 - np.euler_gamma  # and the mean of those, to that of the mean


@inlined
def fill_power(spectrum: Array, scale: float, power: Array, floors: Array) -> None:
    """Write the periodogram, and the geometric mean of each band of it."""
    real, bits = np.float32, power.view(np.int32)
    for k in range(power.size):
        a, b = real(spectrum[2 * k] * scale), real(spectrum[2 * k + 1] * scale)
        power[k] = a * a + b * b + real(1e-30)
    for band in range(floors.size):
        floors[band] = math.exp(_mean_log(bits[band * BAND : (band + 1) * BAND]))


@helper
def _mean_log(bits: Array) -> float:
    total = 0
    for k in range(bits.size):
        total += bits[k]
    return float(total / bits.size * PER_OCTAVE - BIAS)


@helper
def floor_at(bits: Array, at: float, width: float, taken: Array) -> tuple[float, float]:
    """Return the mean power around bin `at`, and how many independent values it rests on.

    A resolved frequency is `width` bins wide. Bins near `at`, or near those `taken`, are left out.
    """
    reach = min(max(at / 2, NEAREST * width), FARTHEST * width)
    first, last = max(int(at - reach + 1), 1), min(int(at + reach) + 1, bits.size)
    total, count = 0.0, 0
    for k in range(first, last):
        clear = abs(k - at) > width
        for other in taken:
            clear &= abs(k - other) > width
        if clear:
            total, count = total + bits[k] * PER_OCTAVE, count + 1
            if at < reach:  # the window is lopsided, so allow for the slope of a random walk
                total += 2 * math.log(k / at)
    if count < 3:
        return 1e30, 1.0
    return math.exp(total / count - BIAS), count / width


@helper
def threshold(level: float, values: float) -> float:
    """Return the multiple of a floor that noise passes with the chance exp(-level)."""
    values *= 0.75  # a geometric mean is less sure than a mean
    return values * math.expm1(min(level / values, 30.0))


@helper
def power_at(spectrum: Array, at: float, scale: float) -> float:
    """Return the periodogram between its bins, by interpolation of the transform."""
    at += 1e-4 if abs(at - np.rint(at)) < 1e-5 else 0.0
    re = im = 0.0
    for k in range(max(int(at) - 3, 0), min(int(at) + 5, spectrum.size // 2)):
        re, im = re + spectrum[2 * k] / (at - k), im + spectrum[2 * k + 1] / (at - k)
    return float((re * re + im * im) * (scale * math.sin(np.pi * at) / np.pi) ** 2)


@inlined
def top_near(spectrum: Array, k: int, scale: float) -> tuple[float, float]:
    """Return the place and the power of the peak around bin k."""
    at, top = float(k), power_at(spectrum, float(k), scale)
    if k == spectrum.size // 2 - 1:  # the periodogram mirrors here
        return at, top
    for step in (0.33, 0.16, 0.08, 0.04):
        centre = at
        for trial in (centre - step, centre + step):
            power = power_at(spectrum, trial, scale)
            if power > top:
                at, top = trial, power
    return at, top


@helper
def is_clear(at: float, taken: Any, width: float) -> bool:
    """Return whether a bin is resolved from all those taken."""
    for other in taken:  # noqa: SIM110  (Numba has no generators here)
        if abs(at - other) < 0.9 * width:
            return False
    return True
