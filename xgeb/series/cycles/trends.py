"""What is slow in a stretch. It is kept out of the way while cycles are sought, and put back."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.series.cycles.stretches import part

RUN = 2048  # sums this short stay accurate in float32
SLOW = 12  # samples to either side in a running line
PARTS = 8  # of a stretch, in which its lines' help is weighed


@helper
def detrend(rest: Array, place: Array, stretch: Any) -> float:
    """Move the straight line that fits `rest` into the stretch's trend; return the energy left."""
    real = rest.dtype.type
    total = moment = centre = spread = 0.0
    for start in range(0, rest.size, RUN):
        run, where = rest[start : start + RUN], place[start:]
        p = q = u = v = real(0)
        for i in range(run.size):
            p, q = p + run[i], q + run[i] * where[i]
            u, v = u + where[i], v + where[i] * where[i]
        total, moment, centre, spread = total + p, moment + q, centre + u, spread + v
    rise = (moment - total * centre / rest.size) / (spread - centre**2 / rest.size + 1e-30)
    rise = 0.0 if stretch.closed else rise
    level, energy = (total - rise * centre) / rest.size, real(0)
    stretch.level, stretch.rise = stretch.level + level, stretch.rise + rise
    for i in range(rest.size):
        rest[i] -= real(level) + real(rise) * place[i]
        energy += rest[i] * rest[i]
    return float(energy)


@kernel
def level_out(records: Array, rest: Array, places: Array) -> None:
    for stretch in records:
        if stretch.busy:
            stretch.energy = detrend(part(rest, stretch), part(places, stretch), stretch)


@kernel
def take_slow_part(records: Array, rest: Array, times: Array, sums: Array, slow: Array) -> None:
    """Move a running line out of `rest` where it holds most of the energy; mark those as busy."""
    for stretch in records:
        y, t, line = part(rest, stretch), part(times, stretch), part(slow, stretch)
        n, sum_y, sum_t = y.size, sums[0], sums[1]
        sum_y[0] = sum_t[0] = before = after = 0.0
        for i in range(n):
            sum_y[i + 1], sum_t[i + 1] = sum_y[i] + y[i], sum_t[i] + t[i]
        for i in range(n):
            a = np.uint64(min(max(i - SLOW, 0), n - 2 * SLOW))
            b, c = a + np.uint64(SLOW), a + np.uint64(2 * SLOW)
            lapse = sum_t[c] - 2 * sum_t[b] + sum_t[a]
            slope = (sum_y[c] - 2 * sum_y[b] + sum_y[a]) / max(lapse, 1e-9)
            middle = (sum_t[c] - sum_t[a]) * (0.5 / SLOW)
            line[i] = (sum_y[c] - sum_y[a]) * (0.5 / SLOW) + slope * (t[i] - middle)
            before, after = before + y[i] ** 2, after + (y[i] - line[i]) ** 2
        stretch.busy = stretch.unsettled = n >= 8 * SLOW and before > 4 * after
        share = line.dtype.type(stretch.busy)
        for i in range(n):
            line[i] *= share
            y[i] -= line[i]


@kernel
def put_back(records: Array, x: Array, rest: Array, places: Array, curve: Array) -> None:
    """Write the sum of each stretch's lines, and leave all else in `rest`.

    Lines are dropped if they explain next to nothing outside a quarter of it: that is a burst.
    """
    real = x.dtype.type
    for stretch in records:
        own, left, drawn = part(x, stretch), part(rest, stretch), part(curve, stretch)
        place, level, rise = part(places, stretch), real(stretch.level), real(stretch.rise)
        total = best = second = 0.0
        for k in range(PARTS if stretch.lines else 0):
            gained, start, stop = real(0), k * own.size // PARTS, (k + 1) * own.size // PARTS
            y, r, c, u = own[start:stop], left[start:], drawn[start:], place[start:]
            for i in range(y.size):
                c[i] = y[i] - (r[i] + level + rise * u[i])
                gained += c[i] * (c[i] + real(2) * r[i])
            total, best, second = total + gained, max(best, gained), max(second, min(best, gained))
        stretch.lines *= stretch.closed or best + second < 0.85 * total
        kept = real(stretch.lines > 0)
        for i in range(own.size):
            drawn[i] = drawn[i] if kept else real(0)
            left[i] = own[i] - drawn[i]
