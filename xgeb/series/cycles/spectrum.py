"""Reading a periodogram: its floor around a frequency, its value between bins, and its peaks."""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, strict_helper

# Noise passes a threshold of log(n) + 5 floors in one series of a hundred or fewer. A harmonic of
# a known cycle is one test, and not n / 2; a sideband, as a tide has, is one of a few.
BEYOND_CHANCE, HARMONIC, SIDEBAND = 5.0, 4.0, 6.0
NEAREST, FARTHEST = 5.0, 32.0  # resolved frequencies to either side that set a floor
BAND_BITS = 4
BAND = 1 << BAND_BITS  # bins that share a rough floor
PER_OCTAVE = math.log(2) / (1 << 23)  # a float32's bits are nearly its logarithm
BIAS = 127 * math.log(2) - 0.0397 - np.euler_gamma  # and the mean of those, to that of the mean


@helper
def fill_power(spectrum: Array, scale: float, power: Array, bands: Array) -> None:
    """Write the periodogram; and of each band its floor, and the top sum of two bins in a row."""
    real, bits, factor = np.float32, power.view(np.int32), spectrum.dtype.type(scale)
    for k in range(power.size):
        a, b = real(spectrum[2 * k] * factor), real(spectrum[2 * k + 1] * factor)
        power[k] = a * a + b * b + real(1e-30)
    floors, tops = bands[0].view(np.int32), bands[1]
    for band in range(floors.size):
        start = min(band * BAND, bits.size - BAND - 1)
        own, heights, total, top = bits[start:], power[start:], np.int32(0), real(0)
        for k in range(BAND):
            total, top = (
                np.int32(total + (own[k] >> BAND_BITS)),
                max(top, heights[k] + heights[k + 1]),
            )
        floors[band], tops[band] = total + int(np.euler_gamma / PER_OCTAVE), top


@strict_helper
def floor_at(bits: Array, at: float, width: float, taken: Array) -> tuple[float, float]:
    """Return the mean power around bin `at`, and how many independent values it rests on.

    A resolved frequency is `width` bins wide. Bins near `at`, or near those `taken`, are left out.
    """
    reach = min(max(at / 2, NEAREST * width), FARTHEST * width)
    first, last = max(int(at - reach + 1), 1), min(int(at + reach) + 1, bits.size)
    window, summed = bits[first:last], 0
    for k in range(window.size):
        summed += window[k]
    total, count = summed * PER_OCTAVE, window.size
    lopsided = at < reach  # then allow for the slope of a random walk
    if lopsided:
        total += 2 * (math.lgamma(last) - math.lgamma(first) - count * math.log(at))
    for j in range(-1, taken.size):
        centre = at if j < 0 else taken[j]
        for k in range(max(math.ceil(centre - width), first), min(int(centre + width) + 1, last)):
            fresh = j < 0 or abs(k - at) > width
            for before in range(j):
                fresh &= abs(k - taken[before]) > width
            if fresh:
                total -= bits[k] * PER_OCTAVE + (2 * math.log(k / at) if lopsided else 0.0)
                count -= 1
    if count < 3:
        return 1e30, 1.0
    return math.exp(total / count - BIAS), count / width


@strict_helper
def threshold(level: float, values: float) -> float:
    """Return the multiple of a floor that noise passes with the chance exp(-level)."""
    values *= 0.75  # a geometric mean is less sure than a mean
    return values * math.expm1(min(level / values, 30.0))


@strict_helper
def power_at(spectrum: Array, at: float, scale: float) -> float:
    """Return the periodogram between its bins, by interpolation of the transform."""
    at += 1e-4 if abs(at - np.rint(at)) < 1e-5 else 0.0
    re = im = 0.0
    for k in range(max(int(at) - 5, 0), min(int(at) + 7, spectrum.size // 2)):
        re, im = re + spectrum[2 * k] / (at - k), im + spectrum[2 * k + 1] / (at - k)
    return float((re * re + im * im) * (scale * math.sin(np.pi * at) / np.pi) ** 2)


@strict_helper
def top_near(spectrum: Array, k: int, scale: float) -> tuple[float, float]:
    """Return the place and the power of the peak around bin k."""
    at, top = float(k), power_at(spectrum, float(k), scale) + 1e-30
    if k == spectrum.size // 2 - 1:  # the periodogram mirrors here
        return at, top
    for step in (0.4, 0.15):  # the top of a parabola, in the logarithm
        left = math.log(power_at(spectrum, at - step, scale) / top + 1e-30)
        right = math.log(power_at(spectrum, at + step, scale) / top + 1e-30)
        at += min(max(0.5 * step * (left - right) / min(left + right, -1e-9), -0.55), 0.55)
        top = power_at(spectrum, at, scale) + 1e-30
    return at, top
