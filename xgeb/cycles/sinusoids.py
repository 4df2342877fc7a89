"""Least-squares fits of sinusoids to samples at any times, one sinusoid at a time."""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    converted,
    load,
    load_upto,
    maximum,
    minimum,
    nearest_whole,
    reduce_add,
    store_upto,
)
from xgeb.cycles.segments import FREE, part
from xgeb.cycles.trends import detrend

FIRST = 256  # samples
TURNS = 6  # the most corrections of a frequency in one fit
SWEEPS = 8  # the most fits of each line in a round


@helper
def draw(t: Array, even: bool, frequency: float, cos: Array, sin: Array) -> None:
    """Write the cosine and the sine, within 1e-9, as polynomials: np.sin does not vectorise.

    At even times, the first stretch is turned on to all the others.
    """
    n = t.size
    for i in range(0, minimum(n, FIRST) if even else n, VECTOR):
        turns = frequency * load_upto(t, i, n, 0)
        half = converted(turns - nearest_whole(turns), cos) * np.pi  # half the angle
        u = half * half
        s = 1 / 362880 + u * (-1 / 39916800 + u * (1 / 6227020800))
        s = half * (1 + u * (-1 / 6 + u * (1 / 120 + u * (-1 / 5040 + u * s))))
        c = -1 / 3628800 + u * (1 / 479001600 + u * (-1 / 87178291200))
        c = 1 + u * (-1 / 2 + u * (1 / 24 + u * (-1 / 720 + u * (1 / 40320 + u * c))))
        store_upto(cos, i, n, 1 - 2 * s * s)
        store_upto(sin, i, n, 2 * s * c)
    angle = 2 * np.pi * FIRST * frequency
    a = 1.0
    b = 0.0
    step_a = math.cos(angle)
    step_b = math.sin(angle)
    for start in range(FIRST, n if even else 0, FIRST):
        a, b = a * step_a - b * step_b, a * step_b + b * step_a
        for i in range(0, minimum(FIRST, n - start), VECTOR):
            c = load(cos, i)
            s = load(sin, i)
            store_upto(cos, start + i, n, a * c - b * s)
            store_upto(sin, start + i, n, a * s + b * c)


@helper
def _add(rest: Array, cos: Array, sin: Array, a: float, b: float, c: float) -> None:
    """Add a cos + b sin + c to `rest`."""
    n = rest.size
    for i in range(0, n, VECTOR):
        wave = a * load_upto(cos, i, n, 0) + b * load_upto(sin, i, n, 0) + c
        store_upto(rest, i, n, load_upto(rest, i, n, 0) + wave)


@helper
def _regress(
    rest: Array, cos: Array, sin: Array, line: Any
) -> tuple[float, float, float, float, float]:
    """Fit a cos + b sin + c; return those, their energy, and the line's power with them added."""
    n = rest.size
    cc = cs = rc = rs = c = s = r = 0.0
    for start in range(0, n, SUM_LENGTH):
        p = q = u = v = x = y = z = broadcast(rest.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            cosines = load_upto(cos, i, n, 0)
            sines = load_upto(sin, i, n, 0)
            run = load_upto(rest, i, n, 0)
            p = p + cosines * cosines
            q = q + cosines * sines
            u = u + run * cosines
            v = v + run * sines
            x = x + cosines
            y = y + sines
            z = z + run
        cc = cc + reduce_add(p)
        cs = cs + reduce_add(q)
        rc = rc + reduce_add(u)
        rs = rs + reduce_add(v)
        c = c + reduce_add(x)
        s = s + reduce_add(y)
        r = r + reduce_add(z)
    cc, ss, cs = cc - c * c / n, n - cc - s * s / n, cs - c * s / n
    rc = rc - r * c / n
    rs = rs - r * s / n
    # The ridge matters at a period of two steps, where the cosine or the sine is 0 at every sample.
    ridge = 1e-4 * n if cc * ss - cs * cs < 1e-3 * n * n else 0.0
    cc = cc + ridge
    ss = ss + ridge
    a = (ss * rc - cs * rs) / (cc * ss - cs * cs)
    b = (cc * rs - cs * rc) / (cc * ss - cs * cs)
    whole_a = line.cos + a
    whole_b = line.sin + b
    power = (whole_a * whole_a * cc + whole_b * whole_b * ss) / 2 + whole_a * whole_b * cs + 1e-300
    return a, b, (r - a * c - b * s) / n, a * rc + b * rs, power


@inlined
def _correction(
    rest: Array, place: Array, cos: Array, sin: Array, line: Any
) -> tuple[float, float]:
    """Return Gauss and Newton's step, in radians across the series, and the energy it explains."""
    n = rest.size
    a = line.cos
    b = line.sin
    along = 0.0
    size = 1e-30
    for start in range(0, n, SUM_LENGTH):
        p = q = broadcast(rest.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            slope = b * load_upto(cos, i, n, 0) - a * load_upto(sin, i, n, 0)
            change = slope * load_upto(place, i, n, 0)
            p = p + change * load_upto(rest, i, n, 0)
            q = q + change * change
        along = along + reduce_add(p)
        size = size + reduce_add(q)
    return along / size, along * along / size


@inlined
def _fit(
    rest: Array, t: Array, place: Array, cos: Array, sin: Array, line: Any, stretch: Any
) -> float:
    """Improve one line until a step explains little; return the energy gained, over its floor."""
    gained = 0.0
    span = stretch.span
    # Until the line is out, its floor is mostly its own leakage.
    line.tolerance = minimum(line.floor, 2 * stretch.white)
    for turn in range(TURNS + 1):
        draw(t, not stretch.gappy, line.frequency, cos, sin)
        a, b, c, explained, line.power = _regress(rest, cos, sin, line)
        _add(rest, cos, sin, -a, -b, -c)
        line.cos = line.cos + a
        line.sin = line.sin + b
        stretch.level = stretch.level + c
        gained += 0.0 if turn else explained
        if line.kind != FREE or turn == TURNS:
            break
        radians, energy = _correction(rest, place, cos, sin, line)
        if energy < 0.2 * line.tolerance:
            break
        _add(rest, cos, sin, line.cos, line.sin, 0.0)
        line.cos = line.sin = 0.0
        line.frequency += minimum(maximum(radians, -2.0), 2.0) / (2 * np.pi * span)
        line.frequency = minimum(
            line.frequency, 0.5 - 0.5 / span
        )  # nearer, it beats with its alias
        gained += energy
    return float(gained / line.floor)


@kernel
def put_best_first(
    records: Array, chosen: Array, lines: Array, rest: Array, times: Array, cos: Array, sin: Array
) -> None:
    """Start with the proposal that explains most. Through regular gaps, an echo may peak higher."""
    for k in chosen:
        stretch = records[k]
        best = records[k].fitted
        most = 0.0
        for j in range(stretch.fitted, stretch.lines if stretch.lines > stretch.fitted + 1 else 0):
            draw(part(times, stretch), not stretch.gappy, lines[k, j].frequency, cos, sin)
            energy = _regress(part(rest, stretch), cos, sin, lines[k, j])[3]
            if energy > most:
                best = j
                most = energy
        if best > stretch.fitted:  # the last place is never in use
            lines[k, -1] = lines[k, best]
            lines[k, best] = lines[k, stretch.fitted]
            lines[k, stretch.fitted] = lines[k, -1]


@kernel
def improve(
    records: Array,
    chosen: Array,
    lines: Array,
    rest: Array,
    times: Array,
    places: Array,
    cos: Array,
    sin: Array,
) -> None:
    """Fit each line in turn, the proposed ones too, to what the others leave, until they settle."""
    for k in chosen:
        stretch = records[k]
        own = part(rest, stretch)
        t = part(times, stretch)
        place = part(places, stretch)
        first = 0 if stretch.unsettled else stretch.fitted
        for _ in range(SWEEPS):
            gained = 0.0
            for j in range(first, stretch.lines):
                line = lines[k, j]
                if line.power:
                    expected = line.power if j >= stretch.fitted else 0.0
                    gained += _fit(own, t, place, cos, sin, line, stretch)
                    if line.power < 0.3 * expected:  # an echo of a stronger line, through the gaps
                        _add(own, cos, sin, line.cos, line.sin, 0.0)
                        line.cos = line.sin = line.power = 0.0
            stretch.busy |= gained > 5 or stretch.lines > stretch.fitted
            first = 0
            stretch.fitted = stretch.lines
            line = lines[k, 0]
            detrend(own, place, stretch)
            # The trend hardly pulls on a line of many periods.
            periods = line.frequency * stretch.span
            alone = stretch.lines == 1 and line.power < periods**4.0 * line.floor
            if alone or gained < 0.5 * stretch.lines:
                break


@kernel
def give_back(
    records: Array, lines: Array, shares: Array, rest: Array, times: Array, cos: Array, sin: Array
) -> None:
    """Return a share of each line, [stretch, line], to `rest`."""
    for k in range(records.size):
        for j in range(records[k].lines):
            if shares[k, j]:
                line = lines[k, j]
                share = shares[k, j]
                draw(part(times, records[k]), not records[k].gappy, line.frequency, cos, sin)
                _add(part(rest, records[k]), cos, sin, share * line.cos, share * line.sin, 0.0)
                line.cos = (1 - share) * line.cos
                line.sin = (1 - share) * line.sin


@kernel
def project_out(
    rest: Array,
    lengths: Array,
    times: Array,
    even: bool,
    frequencies: Array,
    cos: Array,
    sin: Array,
    line: Array,
) -> None:
    """Take the sinusoids of these frequencies, [series, cycle], out of each row. 0 means none."""
    for r in range(lengths.size):
        for frequency in frequencies[r]:
            if frequency > 0:
                draw(times[r if len(times) > 1 else 0, : lengths[r]], even, frequency, cos, sin)
                a, b, _, _, _ = _regress(rest[r, : lengths[r]], cos, sin, line[0])
                _add(rest[r, : lengths[r]], cos, sin, -a, -b, 0.0)
