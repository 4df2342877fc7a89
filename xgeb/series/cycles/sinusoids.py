"""Least-squares fits of sinusoids to samples at any times, one sinusoid at a time."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel

SINUSOID = np.dtype(
    [
        ("frequency", np.float64),  # in cycles a step
        ("cos", np.float64),
        ("sin", np.float64),
        ("power", np.float64),  # its height in the periodogram: half its energy
        ("locked", np.int64),  # 0 if its frequency is fitted; else FIXED or OVERTONE
        ("floor", np.float64),  # the power of the spectrum around it
        ("doubt", np.float64),  # the power that it needs to stand out, over its own
    ],
    align=True,
)
FIXED, OVERTONE = 1, 2
RUN = 2048  # sums this short stay accurate in float32
TURNS = 6  # the most corrections of a frequency in one fit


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
def add(rest: Array, waves: Array, a: float, b: float) -> None:
    """Add a cos + b sin to `rest`."""
    cos, sin, a, b = waves[0], waves[1], rest.dtype.type(a), rest.dtype.type(b)
    for i in range(rest.size):
        rest[i] += a * cos[i] + b * sin[i]


@helper
def _project(rest: Array, waves: Array, line: Any) -> float:
    """Move what the waves explain from `rest` into the line; return that energy."""
    real = rest.dtype.type
    cc = cs = rc = rs = 0.0
    for start in range(0, rest.size, RUN):
        run, cos, sin = rest[start : start + RUN], waves[0, start:], waves[1, start:]
        p = q = u = v = real(0)
        for i in range(run.size):
            p, q = p + cos[i] * cos[i], q + cos[i] * sin[i]
            u, v = u + run[i] * cos[i], v + run[i] * sin[i]
        cc, cs, rc, rs = cc + p, cs + q, rc + u, rs + v
    # The ridge matters at a period of two steps, where one of the waves is 0 at every sample.
    ridge = 1e-4 * rest.size if cc * (rest.size - cc) - cs * cs < 1e-3 * rest.size**2 else 0.0
    cc, ss = cc + ridge, rest.size - cc + ridge
    a, b = (ss * rc - cs * rs) / (cc * ss - cs * cs), (cc * rs - cs * rc) / (cc * ss - cs * cs)
    add(rest, waves, -a, -b)
    line.cos, line.sin = line.cos + a, line.sin + b
    line.power = (line.cos**2 * cc + line.sin**2 * ss) / 2 + line.cos * line.sin * cs + 1e-300
    return float(a * rc + b * rs)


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


@helper
def fit(
    rest: Array, t: Array, place: Array, waves: Array, line: Any, span: float, tolerance: float
) -> float:
    """Improve one line until a step explains less than `tolerance`; return the energy gained.

    `t` has a mean near 0, and `place` is t / span.
    """
    draw(t, line.frequency, waves)
    gained = _project(rest, waves, line)
    for _ in range(0 if line.locked else TURNS):
        radians, energy = _correction(rest, place, waves, line)
        if energy < tolerance:
            break
        add(rest, waves, line.cos, line.sin)
        line.cos = line.sin = 0.0
        line.frequency += min(max(radians, -2.0), 2.0) / (2 * np.pi * span)
        line.frequency = min(line.frequency, 0.5 - 0.5 / span)  # nearer, it beats with its alias
        draw(t, line.frequency, waves)
        _project(rest, waves, line)
        gained += energy
    return gained


@helper
def detrend(rest: Array, place: Array, trend: Array, level_only: bool) -> None:
    """Move the straight line that fits `rest` into `trend`: its level, and its rise."""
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
    rise = 0.0 if level_only else rise
    level = (total - rise * centre) / rest.size
    trend[0], trend[1] = trend[0] + level, trend[1] + rise
    for i in range(rest.size):
        rest[i] -= real(level) + real(rise) * place[i]


@kernel
def project_out(
    rest: Array, lengths: Array, times: Array, frequencies: Array, waves: Array, line: Array
) -> None:
    """Take the sinusoids of these frequencies, [series, cycle], out of each row. 0 means none."""
    for r in range(lengths.size):
        for frequency in frequencies[r]:
            if frequency > 0:
                draw(times[r if len(times) > 1 else 0, : lengths[r]], frequency, waves)
                _project(rest[r, : lengths[r]], waves, line[0])
