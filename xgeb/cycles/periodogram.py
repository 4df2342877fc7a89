"""Reading a periodogram: its floor around a frequency, its value between bins, and its peaks."""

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

# Noise passes a threshold of log(n) + 5 floors in one series of a hundred or fewer. A harmonic of
# a known cycle is one test, and not n / 2; a sideband, as a tide has, is one of a few.
BEYOND_CHANCE = 5.0
HARMONIC = 4.0
SIDEBAND = 6.0
NEAREST = 5.0
FARTHEST = 32.0  # resolved frequencies to either side that set a floor
BAND = VECTOR  # bins that share a rough floor
EULER = float(np.euler_gamma)  # what the mean of the logarithms lacks of the logarithm of the mean


@helper
def _bins(spectrum: Array, k: int, scale: float, like: Array) -> tuple[Any, Any]:
    """Return the real and the imaginary parts of a line of bins, which are 0 past the last."""
    first = load_upto(spectrum, 2 * k, spectrum.size, 0)
    second = load_upto(spectrum, 2 * k + VECTOR, spectrum.size, 0)
    re, im = deinterleave(first, second)
    return converted(re * scale, like), converted(im * scale, like)


@inlined
def fill_power(spectrum: Array, scale: float, power: Array, floors: Array, tops: Array) -> None:
    """Write the periodogram; and of each band its floor, and the top sum of two bins in a row."""
    for k in range(0, power.size, VECTOR):
        re, im = _bins(spectrum, k, scale, power)
        store_upto(power, k, power.size, re * re + im * im + 1e-30)
    for band in range(floors.size):
        start = minimum(band * BAND, power.size - BAND - 1)
        own = load(power, start)
        floors[np.uint64(band)] = reduce_add(rough_log(own)) * (1 / BAND) + EULER
        tops[np.uint64(band)] = reduce_max(own + load(power, start + 1))
    for i in range(0, floors.size, VECTOR):
        store_upto(floors, i, floors.size, rough_exp(load_upto(floors, i, floors.size, 0)))


@strict_helper
def floor_at(power: Array, at: float, width: float, taken: Array) -> tuple[float, float]:
    """Return the mean power around bin `at`, and how many independent values it rests on.

    A resolved frequency is `width` bins wide. Bins near `at`, or near those `taken`, are left out.
    """
    reach = minimum(maximum(at / 2, NEAREST * width), FARTHEST * width)
    first = maximum(np.int64(at - reach + 1), 1)
    last = minimum(np.int64(at + reach) + 1, power.size)
    slope = 2.0 if at < reach else 0.0  # a lopsided window allows for that of a random walk
    logs = counts = broadcast(np.float32(0))
    for start in range(first, last, VECTOR):
        offset = iota(power) + (start - at)
        nearest = where(iota(power) < last - start, abs(offset), 0)
        for j in range(taken.size):
            nearest = minimum(nearest, abs(offset - (taken[j] - at)))
        own = rough_log(load_upto(power, start, last, 1)) + slope * rough_log(1 + offset * (1 / at))
        logs = where(nearest > width, logs + own, logs)
        counts = where(nearest > width, counts + 1, counts)
    count = np.float64(reduce_add(counts))
    if count < 3:
        return 1e30, 1.0
    return math.exp(reduce_add(logs) / count + EULER), count / width


@strict_helper
def threshold(level: float, values: float) -> float:
    """Return the multiple of a floor that noise passes with the chance exp(-level)."""
    values *= 0.75  # a geometric mean is less sure than a mean
    return values * math.expm1(minimum(level / values, 30.0))


@strict_helper
def power_at(spectrum: Array, at: float, scale: float) -> float:
    """Return the periodogram between its bins, by interpolation of the transform."""
    whole = np.int64(at)
    fraction = minimum(maximum(at - whole, 1e-4), 1 - 1e-4)
    first = maximum(whole - 5, 0)
    re, im = _bins(spectrum, first, scale, spectrum)
    distance = (whole - first) - iota(spectrum)
    weights = where(distance > -7, math.sin(np.pi * fraction) / np.pi / (distance + fraction), 0)
    a = np.float64(reduce_add(re * weights))
    b = np.float64(reduce_add(im * weights))
    return float(a * a + b * b + 1e-30)


@inlined
def top_near(spectrum: Array, at: float, scale: float) -> tuple[float, float]:
    """Return the place and the power of the peak around the bin `at`."""
    top = power_at(spectrum, at, scale)
    if at < spectrum.size // 2 - 1:  # the periodogram mirrors at the last
        for step in (0.4, 0.15):  # the top of a parabola, in the logarithm
            left = math.log(power_at(spectrum, at - step, scale) / top)
            right = math.log(power_at(spectrum, at + step, scale) / top)
            move = 0.5 * step * (left - right) / minimum(left + right, -1e-9)
            at += minimum(maximum(move, -0.55), 0.55)
            top = power_at(spectrum, at, scale)
    return at, top
