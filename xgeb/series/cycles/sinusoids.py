"""Least-squares fits of sinusoids to samples at any times, one sinusoid at a time."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.series.cycles.stretches import FREE, part
from xgeb.series.cycles.trends import RUN, detrend

TURNS = 6  # the most corrections of a frequency in one fit
SWEEPS = 8  # the most fits of each line in a round


@helper
def draw(t: Array, frequency: float, waves: Array) -> None:
    """Write the cosine and the sine, within 1e-9, as polynomials: np.sin does not vectorise."""
    real, cos, sin = waves.dtype.type, waves[0], waves[1]
    for i in range(t.size):
        turns = frequency * t[i]
        half = real(turns - np.rint(turns)) * real(np.pi)  # half the angle
        u = half * half
        s = real(1 / 362880) + u * (real(-1 / 39916800) + u * real(1 / 6227020800))
        s = half * (
            real(1) + u * (real(-1 / 6) + u * (real(1 / 120) + u * (real(-1 / 5040) + u * s)))
        )
        c = real(-1 / 3628800) + u * (real(1 / 479001600) + u * real(-1 / 87178291200))
        c = real(1 / 24) + u * (real(-1 / 720) + u * (real(1 / 40320) + u * c))
        c = real(1) + u * (real(-1 / 2) + u * c)
        cos[i], sin[i] = real(1) - real(2) * s * s, real(2) * s * c


@helper
def _add(rest: Array, waves: Array, a: float, b: float, c: float) -> None:
    """Add a cos + b sin + c to `rest`."""
    real, cos, sin = rest.dtype.type, waves[0], waves[1]
    for i in range(rest.size):
        rest[i] += real(a) * cos[i] + real(b) * sin[i] + real(c)


@helper
def _regress(rest: Array, waves: Array, line: Any) -> tuple[float, float, float, float, float]:
    """Fit a cos + b sin + c; return those, their energy, and the line's power with them added."""
    real, n = rest.dtype.type, rest.size
    cc = cs = rc = rs = c = s = r = 0.0
    for start in range(0, n, RUN):
        run, cos, sin = rest[start : start + RUN], waves[0, start:], waves[1, start:]
        p = q = u = v = x = y = z = real(0)
        for i in range(run.size):
            p, q = p + cos[i] * cos[i], q + cos[i] * sin[i]
            u, v = u + run[i] * cos[i], v + run[i] * sin[i]
            x, y, z = x + cos[i], y + sin[i], z + run[i]
        cc, cs, rc, rs, c, s, r = cc + p, cs + q, rc + u, rs + v, c + x, s + y, r + z
    cc, ss, cs = cc - c * c / n, n - cc - s * s / n, cs - c * s / n
    rc, rs = rc - r * c / n, rs - r * s / n
    # The ridge matters at a period of two steps, where one of the waves is 0 at every sample.
    ridge = 1e-4 * n if cc * ss - cs * cs < 1e-3 * n**2 else 0.0
    cc, ss = cc + ridge, ss + ridge
    a, b = (ss * rc - cs * rs) / (cc * ss - cs * cs), (cc * rs - cs * rc) / (cc * ss - cs * cs)
    whole_a, whole_b = line.cos + a, line.sin + b
    power = (whole_a**2 * cc + whole_b**2 * ss) / 2 + whole_a * whole_b * cs + 1e-300
    return a, b, (r - a * c - b * s) / n, a * rc + b * rs, power


@inlined
def _correction(rest: Array, place: Array, waves: Array, line: Any) -> tuple[float, float]:
    """Return Gauss and Newton's step, in radians across the series, and the energy it explains."""
    real = rest.dtype.type
    a, b, along, size = real(line.cos), real(line.sin), 0.0, 1e-30
    for start in range(0, rest.size, RUN):
        run, cos, sin = rest[start : start + RUN], waves[0, start:], waves[1, start:]
        where, p, q = place[start:], real(0), real(0)
        for i in range(run.size):
            change = where[i] * (b * cos[i] - a * sin[i])
            p, q = p + change * run[i], q + change * change
        along, size = along + p, size + q
    return along / size, along * along / size


@inlined
def _fit(rest: Array, t: Array, place: Array, waves: Array, line: Any, stretch: Any) -> float:
    """Improve one line until a step explains little; return the energy gained, over its floor."""
    gained, span = 0.0, stretch.span
    for turn in range(TURNS + 1):
        draw(t, line.frequency, waves)
        a, b, c, explained, line.power = _regress(rest, waves, line)
        _add(rest, waves, -a, -b, -c)
        line.cos, line.sin, stretch.level = line.cos + a, line.sin + b, stretch.level + c
        gained += 0.0 if turn else explained
        if line.kind != FREE or turn == TURNS:
            break
        radians, energy = _correction(rest, place, waves, line)
        if energy < 0.2 * line.floor:
            break
        _add(rest, waves, line.cos, line.sin, 0.0)
        line.cos = line.sin = 0.0
        line.frequency += min(max(radians, -2.0), 2.0) / (2 * np.pi * span)
        line.frequency = min(line.frequency, 0.5 - 0.5 / span)  # nearer, it beats with its alias
        gained += energy
    return float(gained / line.floor)


@kernel
def put_best_first(
    records: Array, chosen: Array, lines: Array, rest: Array, times: Array, waves: Array
) -> None:
    """Start with the proposal that explains most. Through regular gaps, an echo may peak higher."""
    for k in chosen:
        stretch, best, most = records[k], records[k].fitted, 0.0
        for j in range(stretch.fitted, stretch.lines if stretch.lines > stretch.fitted + 1 else 0):
            draw(part(times, stretch), lines[k, j].frequency, waves)
            energy = _regress(part(rest, stretch), waves, lines[k, j])[3]
            if energy > most:
                best, most = j, energy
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
    waves: Array,
) -> None:
    """Fit each line in turn, the proposed ones too, to what the others leave, until they settle."""
    for k in chosen:
        stretch = records[k]
        own, t, place = part(rest, stretch), part(times, stretch), part(places, stretch)
        first = 0 if stretch.unsettled else stretch.fitted
        for _ in range(SWEEPS):
            gained = 0.0
            for j in range(first, stretch.lines):
                line = lines[k, j]
                if line.power:
                    expected = line.power if j >= stretch.fitted else 0.0
                    gained += _fit(own, t, place, waves, line, stretch)
                    if line.power < 0.3 * expected:  # an echo of a stronger line, through the gaps
                        _add(own, waves, line.cos, line.sin, 0.0)
                        line.cos = line.sin = line.power = 0.0
            stretch.busy |= gained > 5 or stretch.lines > stretch.fitted
            first, stretch.fitted, line = 0, stretch.lines, lines[k, 0]
            detrend(own, place, stretch)
            # The trend hardly pulls on a line of many periods.
            periods = line.frequency * stretch.span
            alone = stretch.lines == 1 and line.power < periods**4 * line.floor
            if alone or gained < 0.5 * stretch.lines:
                break


@kernel
def give_back(
    records: Array, lines: Array, shares: Array, rest: Array, times: Array, waves: Array
) -> None:
    """Return a share of each line, [stretch, line], to `rest`."""
    for k in range(records.size):
        for j in range(records[k].lines):
            if shares[k, j]:
                line, share = lines[k, j], shares[k, j]
                draw(part(times, records[k]), line.frequency, waves)
                _add(part(rest, records[k]), waves, share * line.cos, share * line.sin, 0.0)
                line.cos, line.sin = (1 - share) * line.cos, (1 - share) * line.sin


@kernel
def project_out(
    rest: Array, lengths: Array, times: Array, frequencies: Array, waves: Array, line: Array
) -> None:
    """Take the sinusoids of these frequencies, [series, cycle], out of each row. 0 means none."""
    for r in range(lengths.size):
        for frequency in frequencies[r]:
            if frequency > 0:
                draw(times[r if len(times) > 1 else 0, : lengths[r]], frequency, waves)
                a, b, _, _, _ = _regress(rest[r, : lengths[r]], waves, line[0])
                _add(rest[r, : lengths[r]], waves, -a, -b, 0.0)
