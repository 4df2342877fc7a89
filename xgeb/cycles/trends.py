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
from xgeb.cycles.segments import Segments, part
from xgeb.cycles.weights import weighted

# A local trend goes through the means of this many samples before and after. Fewer would follow
# the cycles too, and more would leave slow signal behind.
HALF_WINDOW = 12
MIN_LENGTH = 8 * HALF_WINDOW  # four whole windows
MIN_REDUCTION = 4  # of the energy, by a local trend; below that, its leakage hides little
MIN_DURATION = 1e-9  # keeps a slope finite where times repeat
MIN_WEIGHT = 1e-4  # keeps a window without weight from being lost in the running sums
POLLED_WINDOWS = 32  # enough to see how the spacing of the samples varies

# A steady cycle gains about a quarter of its total in any two eighths of its segment. Sinusoids
# that gain nearly all of it there describe a transient, which wavelets do better.
PARTS = 8
TRANSIENT_SHARE = 0.85
MAX_TRANSIENT_WEIGHT = 0.5  # parts with more of the weight are most of what is known of the segment

# Where the sinusoids add energy for a while, `calm.py` takes a closer look. It asks for a loss of
# ten floors or more, and runs of this many samples blur the ends of a stretch.
SUSPECT_LOSS = 6.0
RUN = 2 * VECTOR


@helper
def detrend(y: Array, w: Array, scaled_t: Array, segment: Any) -> float:
    """Move the least-squares trend of y into the segment's record. Return the energy left."""
    n = y.size
    zero = broadcast(y.dtype.type(0))
    sum_y = sum_t = yt = tt = 0.0
    for start in range(0, n, SUM_LENGTH):
        lanes_y = lanes_t = lanes_yt = lanes_tt = zero
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            values = weighted(load_upto(y, i, n, 0), w, i)
            t = load_upto(scaled_t, i, n, 0)
            weighted_t = weighted(t, w, i)
            lanes_y += values
            lanes_t += weighted_t
            lanes_yt += values * t
            lanes_tt += weighted_t * t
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
        energy += weighted(values, w, i) * values
    return np.float64(reduce_add(energy))


@kernel
def detrend_active(records: Array, residual: Array, weights: Array, scaled_times: Array) -> None:
    """Take the trend out of each active segment, and note the energy that is left."""
    for segment in records:
        if segment.active:
            y = part(residual, segment)
            segment.energy = detrend(
                y, part(weights, segment), part(scaled_times, segment), segment
            )


@kernel
def remove_local_trends(
    records: Array, residual: Array, weights: Array, times: Array, sums: Array, removed: Array
) -> None:
    """Move a local trend from `residual` to `removed`, where it holds most of the energy.

    Those segments become the active ones. `sums` is scratch, for three rows of running sums.
    """
    sums[:, 0] = 0.0
    sum_w = sums[0]
    sum_y = sums[1]
    sum_t = sums[2]
    for segment in records:
        y = part(residual, segment)
        w = part(weights, segment)
        t = part(times, segment)
        trend = part(removed, segment)
        n = y.size
        for i in range(n):
            weight = max(w[i], MIN_WEIGHT) if w.size else 1.0
            sum_w[i + 1] = sum_w[i] + weight
            sum_y[i + 1] = sum_y[i] + weight * y[i]
            sum_t[i + 1] = sum_t[i] + weight * t[i]

        energy_before = 0.0
        energy_after = 0.0
        for i in range(n):
            start = np.uint64(min(max(i - HALF_WINDOW, 0), n - 2 * HALF_WINDOW))
            middle = start + np.uint64(HALF_WINDOW)
            stop = middle + np.uint64(HALF_WINDOW)
            # The sums over the window's halves. The line is written over a common denominator.
            w1 = sum_w[middle] - sum_w[start]
            w2 = sum_w[stop] - sum_w[middle]
            y1 = sum_y[middle] - sum_y[start]
            y2 = sum_y[stop] - sum_y[middle]
            t1 = sum_t[middle] - sum_t[start]
            t2 = sum_t[stop] - sum_t[middle]
            rise = w1 * y2 - w2 * y1
            duration = max(w1 * t2 - w2 * t1, MIN_DURATION * w1 * w2)
            lever = (w1 + w2) * t[i] - (t1 + t2)
            trend[i] = ((y1 + y2) * duration + rise * lever) / ((w1 + w2) * duration)
            weight = w[i] if w.size else 1.0
            energy_before += weight * y[i] ** 2
            energy_after += weight * (y[i] - trend[i]) ** 2

        dominant = n >= MIN_LENGTH and energy_before > MIN_REDUCTION * energy_after
        segment.active = dominant
        segment.needs_refit = dominant
        for i in range(n):
            if dominant:
                y[i] -= trend[i]
            else:
                trend[i] = 0


def share_in_local_trend(segments: Segments, chosen: Array, frequencies: Array) -> Array:
    """Return how much of a sinusoid goes into the local trend, for each chosen segment.

    The trend is nearly a running mean, whose response is a sinc.
    """
    records = segments.records.take(chosen)
    window = 2 * HALF_WINDOW
    last = records["stop"] - window - 1
    starts = np.linspace(records["start"], last, POLLED_WINDOWS, dtype=int)
    rows = records["row"]
    durations = segments.times[rows, starts + window] - segments.times[rows, starts]
    return np.sinc(frequencies * durations).mean(axis=0)


@kernel
def split(
    records: Array,
    sinusoids: Array,
    x: Array,
    residual: Array,
    weights: Array,
    scaled_times: Array,
    cycles: Array,
    rest: Array,
) -> None:
    """Write x as `cycles`, the sum of each segment's sinusoids, and the `rest`, with the trend.

    A segment loses its sinusoids if they describe a transient, and is marked if they may stop.
    """
    zero = broadcast(x.dtype.type(0))
    for k in range(records.size):
        segment = records[k]
        samples = part(x, segment)
        y = part(residual, segment)
        scaled_t = part(scaled_times, segment)
        own_cycles = part(cycles, segment)
        own_rest = part(rest, segment)
        if segment.count:
            w = part(weights, segment)
            steady, loss = _survey(samples, y, w, scaled_t, segment, own_cycles, own_rest)
            for j in range(segment.count):
                segment.may_stop |= loss > SUSPECT_LOSS * sinusoids[k, j].floor
            if not (steady or segment.periodic):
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
def _survey(
    samples: Array, y: Array, w: Array, scaled_t: Array, segment: Any, cycles: Array, rest: Array
) -> tuple[bool, float]:
    """Return whether the sinusoids are steady, and the most energy that they add to any stretch.

    Steady ones explain something outside their two best parts of the segment. Meanwhile `cycles`
    and `rest`, which are written next, are fetched into the cache.
    """
    n = samples.size
    total = 0.0
    best = (0.0, 0.0)  # a part's gain and its weight
    second = best
    loss = 0.0
    most_loss = 0.0
    for k in range(PARTS):
        first = k * n // PARTS
        stop = (k + 1) * n // PARTS
        gain = 0.0
        for start in range(first, stop, RUN):
            gains = broadcast(samples.dtype.type(0))
            for i in range(start, minimum(start + RUN, stop), VECTOR):
                left = load_upto(y, i, stop, 0)
                trend = segment.intercept + segment.slope * load_upto(scaled_t, i, stop, 0)
                wave = load_upto(samples, i, stop, segment.intercept) - (left + trend)
                gains += weighted(wave, w, i) * (wave + 2 * left)  # (wave + left)^2 - left^2
                prefetch(cycles, i)
                prefetch(rest, i)
            run_gain = np.float64(reduce_add(gains))
            gain += run_gain
            loss = maximum(loss - run_gain, 0.0)
            most_loss = maximum(most_loss, loss)
        weight = 0.0
        for i in range(first, minimum(stop, w.size)):
            weight += w[i]
        total += maximum(gain, 0.0)  # a loss is for `calm.py` to mend
        if gain > best[0]:
            second = best
            best = (gain, weight)
        elif gain > second[0]:
            second = (gain, weight)
    spread = best[0] + second[0] < TRANSIENT_SHARE * total
    return spread or best[1] + second[1] > MAX_TRANSIENT_WEIGHT * n, most_loss
