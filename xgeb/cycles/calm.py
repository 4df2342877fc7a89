"""Calm stretches, in which the samples show that they do not follow their series' cycles.

A pump stops, a gauge sticks, or the sun stays below the horizon. Windows of every size, in powers
of two, compare two models: a straight line, and a straight line plus the cycles. A window that
favours the first is the seed of a stretch, whose ends are then found to the sample. There the
cycles are left out.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel, strict_helper
from xgeb.compiled.simd import VECTOR, broadcast, converted, iota, load_upto, reduce_add, where
from xgeb.cycles import sinusoids
from xgeb.cycles.periodogram import TINY
from xgeb.cycles.segments import SLOTS, Segments, part

BLOCK = 8  # samples; the shortest window is two blocks, and slow cycles have longer blocks
# The log likelihood ratio passes L by chance in fewer than exp(-L) of the windows. So with
# log(n / size) + this for L, few series have a false stretch, and that costs them little.
MARGIN = 3.0
# Other signal may cancel a cycle for a while. So a window is judged by the floor of the
# periodogram, and by its own, lower noise only if the cycles leave this many times its energy.
MIN_ENERGY_RATIO = 3.0
# Smooth samples are not independent, and count for less once their energy is this many times that
# of their white noise. At 1, chance would move the ends of a stretch.
NEARLY_WHITE = 1.5
ROUND_OFF = 1e-6  # of a window's energy; a stuck gauge has no noise to compare with
# A line takes about half of a sinusoid's energy from a window of this many periods.
HALF_ENERGY_PERIODS = 0.8
APART = 3.5  # frequencies in this ratio have different causes; a square wave's first two are at 3

# A calm stretch shows as many sidebands: sinusoids near another, and much weaker. Wider limits
# would take a tide's own constituents for such, and its neaps for calm.
FEW = 2
SIDEBAND_WIDTH = 0.25  # of the stronger one's frequency
SIDEBAND_POWER = 0.1  # of its power

# A window's weighted means, and its sums of products about them: of the times t, the samples x, and
# r, which is the samples less the cycles.
MOMENTS = np.dtype(
    [
        (name, np.float64)
        for name in ("w", "ww", "t", "x", "r", "tt", "tx", "tr", "xx", "rr", "roughness")
    ]
)


def remove(segments: Segments, step: Array, cycles: Array, rest: Array, calm: Array) -> None:
    """Move the cycles back to the rest in calm stretches, and mark those in `calm`.

    Only the segments that may have one are searched. `step` is that of each series' rounding.
    """
    chosen = (segments.records["count"] > 0) & (segments.records["may_stop"] > 0)
    if not chosen.any():
        return
    suspects = _only(segments, chosen)

    # A day's cycle may stop while the seasons go on, so the fast sinusoids are tried by themselves.
    fast = _fast_group(suspects)
    apart = np.asarray(fast.any(axis=1))
    if apart.any():
        group = _only(suspects, apart)
        wave = _sum_of(group, fast[apart], cycles)
        group.sinusoids["power"] *= fast[apart]
        rows = np.unique(group.records["row"])
        cycles[rows] -= wave[rows]
        _search(group, step, wave, rest, calm)
        cycles[rows] += wave[rows]
    _search(suspects, step, cycles, rest, calm)


def behind_sidebands(
    segments: Segments, step: Array, cycles: Array, rest: Array, calm: Array
) -> None:
    """Mark the stretches that are calm by the main sinusoids alone. Nothing is moved.

    A fit through a calm stretch spends sidebands on cancelling the cycle there, which hides it.
    """
    chosen = (segments.records["count"] > FEW) & (segments.records["may_stop"] > 0)
    if not chosen.any():
        return
    many = _only(segments, chosen)
    found = many.sinusoids
    frequency = found["frequency"][:, :, None]
    near = abs(frequency - frequency.mT) < SIDEBAND_WIDTH * frequency.mT
    weaker = found["power"][:, :, None] < SIDEBAND_POWER * found["power"][:, None, :]
    used = _used(many)
    sidebands = used & (near & weaker & used[:, None, :]).any(axis=2)
    many.records["may_stop"] = sidebands.any(axis=1)
    if not sidebands.any():
        return
    wave = _sum_of(many, sidebands, cycles)
    # Only the rows that are searched are filled. In most tiles they are few.
    rows = many.records["row"][sidebands.any(axis=1)]
    main = np.zeros(cycles.shape, cycles.dtype)
    others = np.zeros(rest.shape, rest.dtype)
    main[rows] = cycles[rows] - wave[rows]
    others[rows] = rest[rows] + wave[rows]
    remove(many, step, main, others, calm)


def throughout(segments: Segments, row: int, like: Array) -> Array:
    """Return one series' cycles as they were fitted, in its calm stretches too."""
    own = _only(segments, segments.records["row"] == row)
    return np.asarray(_sum_of(own, _used(own), like)[row])


def _only(segments: Segments, chosen: Array) -> Segments:
    """Return a copy of the records of the chosen segments."""
    records = segments.records.compress(chosen)
    found = segments.sinusoids.compress(chosen, axis=0)
    return dataclasses.replace(segments, records=records, sinusoids=found)


def _used(segments: Segments) -> Array:
    return np.asarray(np.arange(SLOTS) < segments.records["count"][:, None])


def _sum_of(segments: Segments, chosen: Array, like: Array) -> Array:
    """Return a tile with the sums of the chosen sinusoids, [segment, slot]."""
    wave = np.zeros(like.shape, like.dtype)  # unlike zeros_like, this touches no memory
    cos = np.empty(like.shape[1], like.dtype)
    sin = np.empty_like(cos)
    found = segments.sinusoids.copy()
    sinusoids.restore(segments.records, found, chosen.astype(float), wave, segments.times, cos, sin)
    return wave


def _fast_group(segments: Segments) -> Array:
    """Return the sinusoids above each segment's widest gap in frequency, if that is wide."""
    used = _used(segments)
    frequencies = np.where(used, segments.sinusoids["frequency"], 0.0)
    highest = frequencies.max(axis=1, keepdims=True)
    rising = np.sort(np.where(used, frequencies, highest))
    ratios = np.ones(rising.shape)
    ratios[:, 1:] = rising[:, 1:] / rising[:, :-1]
    lowest_fast = np.take_along_axis(rising, ratios.argmax(axis=1, keepdims=True), axis=1)
    return np.asarray((frequencies >= lowest_fast) & (ratios.max(axis=1, keepdims=True) > APART))


def _search(segments: Segments, step: Array, cycles: Array, rest: Array, calm: Array) -> None:
    marks = np.empty(rest.shape[1], bool)
    tile = (segments.times, segments.weights, cycles, rest)
    windows = np.empty(rest.shape[1] // BLOCK, MOMENTS)
    scratch = np.empty(2, MOMENTS)
    _remove(segments.records, segments.sinusoids, step, tile, calm, marks, windows, scratch)


@kernel
def _remove(
    records: Array,
    found: Array,
    step: Array,
    tile: tuple[Array, Array, Array, Array],
    calm: Array,
    own_marks: Array,
    windows: Array,
    scratch: Array,
) -> None:
    times, weights, cycles, rest = tile
    for k in range(records.size):
        segment = records[k]
        series = (
            part(times, segment),
            part(weights, segment),
            part(cycles, segment),
            part(rest, segment),
        )
        n = segment.stop - segment.start
        marks = own_marks[:n]  # of this search alone
        marks[:] = False
        # Rounded samples stay on one value while the signal moves half a step either way.
        hidden = step[segment.row] ** 2 / 4
        own = found[k, : segment.count]
        half = _block_size(own, segment)
        count = n // half
        for j in range(count):
            _measure(windows[j], series, j * half, (j + 1) * half)

        while count > 1:
            _, floor = _about_line(own, segment, 2 * half)
            level = math.log(n / half) + MARGIN
            for j in range(count - 1):
                # Both halves must agree, or one step in the signal could pass for a whole stretch.
                if _gain(windows[j]) > 0 and _gain(windows[j + 1]) > 0:
                    _merge(scratch[0], windows[j], windows[j + 1])
                    start = j * half
                    stop = start + 2 * half
                    if _evidence(scratch[0], floor, hidden) > level and not marks[start:stop].any():
                        start, stop, evidence = _grow(
                            series, start, stop, floor, hidden, marks, scratch
                        )
                        if evidence > level:
                            _flatten(series, start, stop, scratch[0])
                            marks[start:stop] = True
                            part(calm, segment)[start:stop] = True
                if j % 2 == 0:  # a half of the next size; its slot has been read for the last time
                    _merge(windows[j // 2], windows[j], windows[j + 1])
            count //= 2
            half *= 2


@inlined
def _block_size(found: Array, segment: Any) -> int:
    """Return half the shortest window in which the cycles depart from a line by more than noise."""
    block = BLOCK
    while 4 * block <= segment.stop - segment.start:
        energy, _ = _about_line(found, segment, 2 * block)
        if energy > segment.white_floor:
            break
        block *= 2
    return block


@strict_helper
def _about_line(found: Array, segment: Any, size: int) -> tuple[float, float]:
    """Return the sinusoids' energy about a window's line, and their floors' mean by that energy."""
    share = size / (segment.stop - segment.start)
    total = TINY
    floor = 0.0
    for j in range(found.size):
        curvature = (found[j].frequency * share * segment.span / HALF_ENERGY_PERIODS) ** 4
        energy = 2 * found[j].power * share * curvature / (1 + curvature)
        total += energy
        floor += energy * found[j].floor
    return total, floor / total + TINY


@strict_helper
def _grow(
    series: Any, start: int, stop: int, floor: float, hidden: float, marks: Array, scratch: Array
) -> tuple[int, int, float]:
    """Return the stretch of most evidence around the middle half of a seed, and that evidence."""
    trial = scratch[0]
    sample = scratch[1]
    quarter = (stop - start) // 4
    first = start + quarter
    last = stop - quarter - 1
    most = 0.0
    for direction in (1, -1, 1):  # forwards again, since a longer stretch tells its end better
        _measure(trial, series, first, last + 1)
        most = _evidence(trial, floor, hidden)
        i = last + 1 if direction > 0 else first - 1
        # Go on for as far beyond the best end as the stretch is long.
        while 0 <= i < marks.size and not marks[i] and max(i - last, first - i) <= last - first:
            _measure(sample, series, i, i + 1)
            _merge(trial, trial, sample)
            evidence = _evidence(trial, floor, hidden)
            if evidence >= most:
                most = evidence
                first = min(first, i)
                last = max(last, i)
            i += direction
    return first, last + 1, most


@strict_helper
def _flatten(series: Any, start: int, stop: int, window: Any) -> None:
    """Move the cycles of a stretch to the rest.

    In a stretch much shorter than their period they are nearly a line, against which the samples
    have said nothing. That line stays, since to take it out would leave two steps in the rest.
    """
    t, weights, cycles, rest = series
    _measure(window, series, start, stop)
    mean = window.x - window.r
    slope = (window.tx - window.tr) / window.tt
    energy = 0.0
    for i in range(start, stop):
        weight = weights[i] if weights.size else 1.0
        energy += np.float64(weight) * cycles[i] ** 2
    if window.w * mean**2 + window.tt * slope**2 < energy / 2:
        mean = 0.0
        slope = 0.0
    for i in range(start, stop):
        line = mean + slope * (t[i] - window.t)
        rest[i] += cycles[i] - line
        cycles[i] = line


@helper
def _gain(window: Any) -> float:
    """Return how much less energy a line leaves without the cycles than with them."""
    return float(window.rr - window.xx - (window.tr**2 - window.tx**2) / window.tt)


@strict_helper
def _evidence(window: Any, floor: float, hidden: float) -> float:
    """Return the log likelihood ratio of a line alone, against a line plus the cycles."""
    count = window.w**2 / window.ww  # of equally good samples
    gain = _gain(window)
    if count < BLOCK / 2 or gain <= 0:
        return 0.0
    unseen = hidden * window.w + ROUND_OFF * (window.xx + window.rr)
    left = max(window.xx - window.tx**2 / window.tt, 0.0) + unseen
    noise = window.roughness + unseen  # the energy of the white noise
    independent = (count - 2) * min(NEARLY_WHITE * noise / left, 1.0)
    if left + gain < MIN_ENERGY_RATIO * left:
        left = max(left, count * floor)
    return float(independent / 2 * math.log1p(gain / left))


@strict_helper
def _measure(window: Any, series: Any, start: int, stop: int) -> None:
    """Write the moments of the samples from `start` up to `stop`."""
    times, weights, cycles, rest = series
    zero = broadcast(np.float64(0))
    w = ww = sum_t = sum_x = sum_r = zero
    for i in range(start, stop, VECTOR):
        weight = _weights(weights, i, stop, times)
        values = load_upto(rest, i, stop, 0)
        w += weight
        ww += weight * weight
        sum_t += weight * load_upto(times, i, stop, 0)
        sum_x += weight * converted(values + load_upto(cycles, i, stop, 0), times)
        sum_r += weight * converted(values, times)
    window.w = reduce_add(w) + TINY
    window.ww = reduce_add(ww) + TINY
    window.t = reduce_add(sum_t) / window.w
    window.x = reduce_add(sum_x) / window.w
    window.r = reduce_add(sum_r) / window.w

    tt = tx = tr = xx = rr = zero
    for i in range(start, stop, VECTOR):
        weight = _weights(weights, i, stop, times)
        values = load_upto(rest, i, stop, 0)
        t = load_upto(times, i, stop, 0) - window.t
        x = converted(values + load_upto(cycles, i, stop, 0), times) - window.x
        r = converted(values, times) - window.r
        tt += weight * t * t
        tx += weight * t * x
        tr += weight * t * r
        xx += weight * x * x
        rr += weight * r * r
    window.tt = reduce_add(tt) + TINY
    window.tx = reduce_add(tx)
    window.tr = reduce_add(tr)
    window.xx = reduce_add(xx)
    window.rr = reduce_add(rr)

    roughness = zero
    for i in range(max(start, 1), stop, VECTOR):
        weight = _weights(weights, i, stop, times)
        weight_before = _weights(weights, i - 1, stop - 1, times)
        now = load_upto(rest, i, stop, 0) + load_upto(cycles, i, stop, 0)
        before = load_upto(rest, i - 1, stop - 1, 0) + load_upto(cycles, i - 1, stop - 1, 0)
        change = converted(now - before, times)
        roughness += weight * weight_before / (weight + weight_before + TINY) * change * change
    window.roughness = reduce_add(roughness)


@inlined
def _weights(weights: Array, i: int, stop: int, like: Array) -> Any:
    """Return a vector of the weights from i on, in an array's type. From `stop` on, they are 0."""
    if weights.size:
        return converted(load_upto(weights, i, stop, 0), like)
    return where(iota(like) < stop - i, broadcast(like.dtype.type(1)), 0)


@helper
def _merge(whole: Any, a: Any, b: Any) -> None:
    """Write the moments of two windows together. `whole` may be the first of them."""
    share = b.w / (a.w + b.w)
    between = a.w * share
    t = b.t - a.t
    x = b.x - a.x
    r = b.r - a.r
    whole.w = a.w + b.w
    whole.ww = a.ww + b.ww
    whole.t = a.t + share * t
    whole.x = a.x + share * x
    whole.r = a.r + share * r
    whole.tt = a.tt + b.tt + between * t * t
    whole.tx = a.tx + b.tx + between * t * x
    whole.tr = a.tr + b.tr + between * t * r
    whole.xx = a.xx + b.xx + between * x * x
    whole.rr = a.rr + b.rr + between * r * r
    whole.roughness = a.roughness + b.roughness
