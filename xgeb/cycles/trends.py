"""What is slow in a segment. It is kept out of the way while cycles are sought, and put back."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    prefetch,
    reduce_add,
    store_upto,
)
from xgeb.cycles.periodogram import TINY
from xgeb.cycles.segments import part

# A local trend goes through the means of this many samples before and after. Fewer would follow
# the cycles too, and more would leave slow signal behind.
HALF_WINDOW = 12
MIN_LENGTH = 8 * HALF_WINDOW  # four whole windows
MIN_REDUCTION = 4  # of the energy, by a local trend; below that, its leakage hides little
MIN_DURATION = 1e-9  # keeps a slope finite where times repeat

# A steady cycle gains about a quarter of its total in any two eighths of its segment. Sinusoids
# that gain nearly all of it there describe a transient, which wavelets do better.
PARTS = 8
TRANSIENT_SHARE = 0.85


@helper
def detrend(y: Array, scaled_t: Array, segment: Any) -> float:
    """Move the least-squares trend of y into the segment's record. Return the energy left."""
    n = y.size
    zero = broadcast(y.dtype.type(0))
    sum_y = sum_t = yt = tt = 0.0
    for start in range(0, n, SUM_LENGTH):
        lanes_y = lanes_t = lanes_yt = lanes_tt = zero
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            values = load_upto(y, i, n, 0)
            t = load_upto(scaled_t, i, n, 0)
            lanes_y += values
            lanes_t += t
            lanes_yt += values * t
            lanes_tt += t * t
        sum_y += reduce_add(lanes_y)
        sum_t += reduce_add(lanes_t)
        yt += reduce_add(lanes_yt)
        tt += reduce_add(lanes_tt)
    slope = 0.0
    if not segment.periodic:
        slope = (yt - sum_y * sum_t / n) / (tt - sum_t * sum_t / n + TINY)
    intercept = (sum_y - slope * sum_t) / n
    segment.intercept += intercept
    segment.slope += slope

    energy = zero
    for i in range(0, n, VECTOR):
        trend = intercept + slope * load_upto(scaled_t, i, n, 0)
        values = load_upto(y, i, n, intercept) - trend  # 0 in the lanes past the end
        store_upto(y, i, n, values)
        energy += values * values
    return np.float64(reduce_add(energy))


@kernel
def detrend_active(records: Array, residual: Array, scaled_times: Array) -> None:
    """Take the trend out of each active segment, and note the energy that is left."""
    for segment in records:
        if segment.active:
            segment.energy = detrend(part(residual, segment), part(scaled_times, segment), segment)


@kernel
def remove_local_trends(
    records: Array, residual: Array, times: Array, sums: Array, removed: Array
) -> None:
    """Move a local trend from `residual` to `removed`, where it holds most of the energy.

    Those segments become the active ones. `sums` is scratch, for two rows of running sums.
    """
    sum_y = sums[0]
    sum_t = sums[1]
    sum_y[0] = 0.0
    sum_t[0] = 0.0
    for segment in records:
        y = part(residual, segment)
        t = part(times, segment)
        trend = part(removed, segment)
        n = y.size
        for i in range(n):
            sum_y[i + 1] = sum_y[i] + y[i]
            sum_t[i + 1] = sum_t[i] + t[i]

        energy_before = 0.0
        energy_after = 0.0
        for i in range(n):
            start = np.uint64(min(max(i - HALF_WINDOW, 0), n - 2 * HALF_WINDOW))
            middle = start + np.uint64(HALF_WINDOW)
            stop = middle + np.uint64(HALF_WINDOW)
            # The sum over the window's second half, less that over its first.
            rise = sum_y[stop] - 2 * sum_y[middle] + sum_y[start]
            duration = sum_t[stop] - 2 * sum_t[middle] + sum_t[start]
            mean_y = (sum_y[stop] - sum_y[start]) * (0.5 / HALF_WINDOW)
            mean_t = (sum_t[stop] - sum_t[start]) * (0.5 / HALF_WINDOW)
            trend[i] = mean_y + rise / max(duration, MIN_DURATION) * (t[i] - mean_t)
            energy_before += y[i] ** 2
            energy_after += (y[i] - trend[i]) ** 2

        dominant = n >= MIN_LENGTH and energy_before > MIN_REDUCTION * energy_after
        segment.active = dominant
        segment.needs_refit = dominant
        for i in range(n):
            if dominant:
                y[i] -= trend[i]
            else:
                trend[i] = 0


@kernel
def split(
    records: Array, x: Array, residual: Array, scaled_times: Array, cycles: Array, rest: Array
) -> None:
    """Write x as `cycles`, the sum of each segment's sinusoids, and the `rest`, with the trend.

    A segment loses its sinusoids if they describe a transient.
    """
    zero = broadcast(x.dtype.type(0))
    for segment in records:
        samples = part(x, segment)
        y = part(residual, segment)
        scaled_t = part(scaled_times, segment)
        own_cycles = part(cycles, segment)
        own_rest = part(rest, segment)
        if segment.count and not segment.periodic:
            steady = _is_steady(samples, y, scaled_t, segment, own_cycles, own_rest)
            if not steady:
                segment.count = 0
        has_cycles = segment.count > 0
        intercept = segment.intercept
        slope = segment.slope
        n = samples.size
        for i in range(0, n, VECTOR):
            values = load_upto(samples, i, n, 0)
            trend = intercept + slope * load_upto(scaled_t, i, n, 0)
            wave = values - (load_upto(y, i, n, 0) + trend) if has_cycles else zero
            store_upto(own_cycles, i, n, wave)
            store_upto(own_rest, i, n, values - wave)


@inlined
def _is_steady(
    samples: Array, y: Array, scaled_t: Array, segment: Any, cycles: Array, rest: Array
) -> bool:
    """Return whether the sinusoids explain something outside their two best parts of the segment.

    Meanwhile `cycles` and `rest`, which are written next, are fetched into the cache.
    """
    n = samples.size
    total = 0.0
    best = 0.0
    second = 0.0
    for k in range(PARTS):
        gains = broadcast(samples.dtype.type(0))
        stop = (k + 1) * n // PARTS
        for i in range(k * n // PARTS, stop, VECTOR):
            left = load_upto(y, i, stop, 0)
            trend = segment.intercept + segment.slope * load_upto(scaled_t, i, stop, 0)
            wave = load_upto(samples, i, stop, segment.intercept) - (left + trend)
            gains += wave * (wave + 2 * left)  # (wave + left)^2 - left^2
            prefetch(cycles, i)
            prefetch(rest, i)
        gain = reduce_add(gains)
        total += gain
        second = maximum(second, minimum(best, gain))
        best = maximum(best, gain)
    return best + second < TRANSIENT_SHARE * total
