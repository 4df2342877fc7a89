"""What is slow in a stretch. It is kept out of the way while cycles are sought, and put back."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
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
from xgeb.cycles.segments import part

SLOW = 12  # samples to either side in a running line
PARTS = 8  # of a stretch, in which its lines' help is weighed


@helper
def detrend(rest: Array, place: Array, stretch: Any) -> float:
    """Move the straight line that fits `rest` into the stretch's trend; return the energy left."""
    n = rest.size
    zero = broadcast(rest.dtype.type(0))
    summed = moment = centre = spread = 0.0
    for start in range(0, n, SUM_LENGTH):
        p = q = u = v = zero
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            y = load_upto(rest, i, n, 0)
            t = load_upto(place, i, n, 0)
            p = p + y
            q = q + y * t
            u = u + t
            v = v + t * t
        summed = summed + reduce_add(p)
        moment = moment + reduce_add(q)
        centre = centre + reduce_add(u)
        spread = spread + reduce_add(v)
    rise = (moment - summed * centre / n) / (spread - centre * centre / n + 1e-30)
    rise = 0.0 if stretch.closed else rise
    level = (summed - rise * centre) / n
    energy = zero
    stretch.level = stretch.level + level
    stretch.rise = stretch.rise + rise
    for i in range(0, n, VECTOR):
        y = load_upto(rest, i, n, level) - (level + rise * load_upto(place, i, n, 0))
        store_upto(rest, i, n, y)
        energy += y * y
    return np.float64(reduce_add(energy))


@kernel
def level_out(records: Array, rest: Array, places: Array) -> None:
    for stretch in records:
        if stretch.busy:
            stretch.energy = detrend(part(rest, stretch), part(places, stretch), stretch)


@kernel
def take_slow_part(records: Array, rest: Array, times: Array, sums: Array, slow: Array) -> None:
    """Move a running line out of `rest` where it holds most of the energy; mark those as busy."""
    for stretch in records:
        y = part(rest, stretch)
        t = part(times, stretch)
        line = part(slow, stretch)
        n = y.size
        sum_y = sums[0]
        sum_t = sums[1]
        sum_y[0] = sum_t[0] = before = after = 0.0
        for i in range(n):
            sum_y[i + 1] = sum_y[i] + y[i]
            sum_t[i + 1] = sum_t[i] + t[i]
        for i in range(n):
            a = np.uint64(min(max(i - SLOW, 0), n - 2 * SLOW))
            b = a + np.uint64(SLOW)
            c = a + np.uint64(2 * SLOW)
            lapse = sum_t[c] - 2 * sum_t[b] + sum_t[a]
            slope = (sum_y[c] - 2 * sum_y[b] + sum_y[a]) / max(lapse, 1e-9)
            middle = (sum_t[c] - sum_t[a]) * (0.5 / SLOW)
            line[i] = (sum_y[c] - sum_y[a]) * (0.5 / SLOW) + slope * (t[i] - middle)
            before = before + y[i] ** 2
            after = after + (y[i] - line[i]) ** 2
        stretch.busy = stretch.unsettled = n >= 8 * SLOW and before > 4 * after
        share = line.dtype.type(stretch.busy)
        for i in range(n):
            line[i] *= share
            y[i] -= line[i]


@kernel
def put_back(
    records: Array, x: Array, rest: Array, places: Array, others: Array, curve: Array
) -> None:
    """Write the sum of each stretch's lines, and all else in `others`.

    Lines are dropped if they explain next to nothing outside a quarter of it: that is a burst.
    """
    zero = broadcast(x.dtype.type(0))
    for stretch in records:
        own = part(x, stretch)
        left = part(rest, stretch)
        drawn = part(curve, stretch)
        place = part(places, stretch)
        level = stretch.level
        rise = stretch.rise
        n = own.size
        other = part(others, stretch)
        summed = 0.0
        best = 0.0
        second = 0.0
        for k in range(PARTS if stretch.lines else 0):
            gains = zero
            stop = (k + 1) * n // PARTS
            for i in range(k * n // PARTS, stop, VECTOR):
                r = load_upto(left, i, stop, 0)
                trend = level + rise * load_upto(place, i, stop, 0)
                c = load_upto(own, i, stop, level) - (r + trend)
                gains += c * (c + 2 * r)
                prefetch(drawn, i)
                prefetch(other, i)
            gained = reduce_add(gains)
            second = maximum(second, minimum(best, gained))
            summed = summed + gained
            best = maximum(best, gained)
        stretch.lines *= stretch.closed or best + second < 0.85 * summed
        kept = stretch.lines > 0
        for i in range(0, n, VECTOR):
            y = load_upto(own, i, n, 0)
            trend = level + rise * load_upto(place, i, n, 0)
            c = y - (load_upto(left, i, n, 0) + trend) if kept else zero
            store_upto(drawn, i, n, c)
            store_upto(other, i, n, y - c)
