"""Least-squares fits of sinusoids to samples at any times, by backfitting: one at a time.

The coefficients come from a linear regression, and the frequency from Gauss-Newton steps. Only
`_regress`, `_frequency_step` and `trends.detrend` take sums over the samples for these fits.
They use the weights `w`, if there are any. The arrays `cos` and `sin` are scratch, and hold the
sinusoid in hand at the samples' times.
"""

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
from xgeb.cycles.periodogram import TINY
from xgeb.cycles.segments import FREE, part
from xgeb.cycles.trends import detrend
from xgeb.cycles.weights import weighted

TABLE_LENGTH = 256  # samples of a sinusoid that are computed, and then rotated; they stay in cache

# At a period of two steps, the cosine or the sine is 0 at every sample. The determinant of the
# normal equations, usually n^2 / 4, then vanishes, and a ridge keeps the coefficients bounded.
SINGULAR = 1e-3  # times n^2
RIDGE = 1e-4  # times n
MIN_POWER = 1e-300  # a power is a divisor

# A fit ends once it gains less than noise would give it. A parameter fitted to noise gains an
# energy of one floor on average, so gains are counted in floors.
MIN_STEP_GAIN = 0.2  # for another Gauss-Newton step
MIN_SWEEP_GAIN = 0.5  # a sinusoid, for another sweep over them all
MIN_ROUND_GAIN = 5  # for another periodogram
# These bound the time spent on what is no steady sinusoid, and so never settles.
MAX_STEPS = 6
MAX_SWEEPS = 8
MAX_PHASE_STEP = 2.0  # radians across the span: one at either end, as far as a sine is near linear
# Until a sinusoid is out, its floor is mostly its own leakage. So it is fitted at least as closely
# as this many white floors ask.
MAX_TOLERANCE = 2

# Samples in regular bursts fit a cycle and its aliases almost alike: only the slope within the
# bursts tells them apart. A faster one is taken if it explains this many more noise variances.
MIN_ALIAS_GAIN = 8.0
ALIAS_PAIRS = 8  # on either side of this many multiples of the bursts' rate


@kernel
def backfit(
    records: Array,
    chosen: Array,
    sinusoids: Array,
    residual: Array,
    weights: Array,
    times: Array,
    scaled_times: Array,
    cos: Array,
    sin: Array,
) -> None:
    """Fit each sinusoid in turn, proposed ones too, to what the others leave, until they settle."""
    for k in chosen:
        segment = records[k]
        y = part(residual, segment)
        w = part(weights, segment)
        t = part(times, segment)
        scaled_t = part(scaled_times, segment)
        first = 0 if segment.needs_refit else segment.fitted
        for _ in range(MAX_SWEEPS):
            gain = 0.0
            for j in range(first, segment.count):
                sinusoid = sinusoids[k, j]
                gain += _fit_one(y, w, t, scaled_t, cos, sin, sinusoid, segment)
            if gain > MIN_ROUND_GAIN or segment.count > segment.fitted:
                segment.active = True
            first = 0
            segment.fitted = segment.count
            detrend(y, w, scaled_t, segment)
            if gain < MIN_SWEEP_GAIN * segment.count:
                break


@kernel
def put_best_first(
    records: Array,
    chosen: Array,
    sinusoids: Array,
    residual: Array,
    weights: Array,
    times: Array,
    cos: Array,
    sin: Array,
) -> None:
    """Start with the proposal that explains most. With regular gaps, its alias may peak higher."""
    for k in chosen:
        segment = records[k]
        first = segment.fitted
        if segment.count - first < 2:
            continue
        best = first
        most = 0.0
        for j in range(first, segment.count):
            _sincos(part(times, segment), not segment.uneven, sinusoids[k, j].frequency, cos, sin)
            explained = _regress(
                part(residual, segment), part(weights, segment), cos, sin, 0.0, 0.0
            )[3]
            if explained > most:
                best = j
                most = explained
        if best > first:  # swap them through the last slot, which is never in use
            sinusoids[k, -1] = sinusoids[k, best]
            sinusoids[k, best] = sinusoids[k, first]
            sinusoids[k, first] = sinusoids[k, -1]


@kernel
def resolve_aliases(
    records: Array,
    chosen: Array,
    sinusoids: Array,
    residual: Array,
    weights: Array,
    times: Array,
    cos: Array,
    sin: Array,
) -> None:
    """Move each sinusoid of segments sampled in bursts to an alias that clearly fits better."""
    for k in chosen:
        segment = records[k]
        y = part(residual, segment)
        w = part(weights, segment)
        t = part(times, segment)
        for j in range(segment.count):
            sinusoid = sinusoids[k, j]
            energy = 0.0
            for i in range(y.size):
                energy += y[i] ** 2 * (w[i] if w.size else 1.0)
            _sincos(t, not segment.uneven, sinusoid.frequency, cos, sin)
            _add(y, cos, sin, sinusoid.cos, sinusoid.sin, 0.0)
            most = _regress(y, w, cos, sin, 0.0, 0.0)[3] + MIN_ALIAS_GAIN * energy / y.size
            slow = sinusoid.frequency
            for multiple in range(1, ALIAS_PAIRS + 1):
                for sign in (-1, 1):
                    alias = multiple / segment.burst_spacing + sign * slow
                    if slow < alias < 0.5:
                        _sincos(t, not segment.uneven, alias, cos, sin)
                        explained = _regress(y, w, cos, sin, 0.0, 0.0)[3]
                        if explained > most:
                            most = explained
                            sinusoid.frequency = alias
            _sincos(t, not segment.uneven, sinusoid.frequency, cos, sin)
            if sinusoid.frequency != slow:
                sinusoid.cos, sinusoid.sin, _, _, _ = _regress(y, w, cos, sin, 0.0, 0.0)
            _add(y, cos, sin, -sinusoid.cos, -sinusoid.sin, 0.0)


@kernel
def restore(
    records: Array,
    sinusoids: Array,
    shares: Array,
    residual: Array,
    times: Array,
    cos: Array,
    sin: Array,
) -> None:
    """Shrink each sinusoid by its share, [segment, slot], and return that to the residual."""
    for k in range(records.size):
        segment = records[k]
        for j in range(segment.count):
            share = shares[k, j]
            if not share:
                continue
            sinusoid = sinusoids[k, j]
            _sincos(part(times, segment), not segment.uneven, sinusoid.frequency, cos, sin)
            _add(part(residual, segment), cos, sin, share * sinusoid.cos, share * sinusoid.sin, 0.0)
            sinusoid.cos *= 1 - share
            sinusoid.sin *= 1 - share


@kernel
def project_out(
    residual: Array,
    lengths: Array,
    has_weights: Array,
    weights: Array,
    times: Array,
    even: bool,
    frequencies: Array,
    cos: Array,
    sin: Array,
) -> None:
    """Take the sinusoids of these frequencies, [series, cycle], out of each row. 0 means none."""
    for row in range(lengths.size):
        y = residual[row, : lengths[row]]
        w = weights[row, : lengths[row] if has_weights[row] else 0]
        t = times[minimum(row, len(times) - 1), : lengths[row]]
        for frequency in frequencies[row]:
            if frequency > 0:
                _sincos(t, even, frequency, cos, sin)
                a, b, _, _, _ = _regress(y, w, cos, sin, 0.0, 0.0)
                _add(y, cos, sin, -a, -b, 0.0)


@inlined
def _fit_one(
    y: Array,
    w: Array,
    t: Array,
    scaled_t: Array,
    cos: Array,
    sin: Array,
    sinusoid: Any,
    segment: Any,
) -> float:
    """Improve one sinusoid until a step explains little. Return the energy gained, in floors."""
    gain = 0.0
    sinusoid.tolerance = minimum(sinusoid.floor, MAX_TOLERANCE * segment.white_floor)
    highest = 0.5 - 0.5 / segment.span  # any nearer to Nyquist, it would beat with its alias
    for step in range(MAX_STEPS + 1):
        _sincos(t, not segment.uneven, sinusoid.frequency, cos, sin)
        a, b, constant, explained, power = _regress(y, w, cos, sin, sinusoid.cos, sinusoid.sin)
        _add(y, cos, sin, -a, -b, -constant)
        sinusoid.cos += a
        sinusoid.sin += b
        sinusoid.power = power
        segment.intercept += constant
        if step == 0:  # later regressions start from nothing, and explain the same again
            gain += explained
        if sinusoid.kind != FREE or step == MAX_STEPS:
            break

        radians, explained = _frequency_step(y, w, scaled_t, cos, sin, sinusoid.cos, sinusoid.sin)
        if explained < MIN_STEP_GAIN * sinusoid.tolerance:
            break
        gain += explained
        _add(y, cos, sin, sinusoid.cos, sinusoid.sin, 0.0)
        sinusoid.cos = 0.0
        sinusoid.sin = 0.0
        radians = minimum(maximum(radians, -MAX_PHASE_STEP), MAX_PHASE_STEP)
        frequency = sinusoid.frequency + radians / (2 * np.pi * segment.span)
        sinusoid.frequency = minimum(frequency, highest)
    return float(gain / sinusoid.floor)


@helper
def _regress(
    y: Array, w: Array, cos: Array, sin: Array, old_a: float, old_b: float
) -> tuple[float, float, float, float, float]:
    """Fit a cos + b sin + constant to y.

    Return those three, the energy that a and b explain, and the power of the whole sinusoid, of
    which the coefficients `old_a` and `old_b` were already out of y.
    """
    n = y.size
    # The sums of c, s and y, which are the cosine, the sine and the samples, and of their products.
    sum_c = sum_s = sum_y = cc = cs = yc = ys = 0.0
    for start in range(0, n, SUM_LENGTH):
        zero = broadcast(y.dtype.type(0))
        lanes_c = lanes_s = lanes_y = lanes_cc = lanes_cs = lanes_yc = lanes_ys = zero
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            c = load_upto(cos, i, n, 0)
            s = load_upto(sin, i, n, 0)
            values = load_upto(y, i, n, 0)
            weighted_c = c
            weighted_s = s
            if w.size:
                weight = load_upto(w, i, n, 0)
                weighted_c = weight * c
                weighted_s = weight * s
                values = weight * values
            lanes_c += weighted_c
            lanes_s += weighted_s
            lanes_y += values
            lanes_cc += weighted_c * c
            lanes_cs += weighted_c * s
            lanes_yc += values * c
            lanes_ys += values * s
        sum_c += reduce_add(lanes_c)
        sum_s += reduce_add(lanes_s)
        sum_y += reduce_add(lanes_y)
        cc += reduce_add(lanes_cc)
        cs += reduce_add(lanes_cs)
        yc += reduce_add(lanes_yc)
        ys += reduce_add(lanes_ys)
    ss = n - cc  # since cos^2 + sin^2 = 1, and the weights add up to n

    # Taking the products about the means leaves two normal equations, in a and b.
    cc -= sum_c * sum_c / n
    ss -= sum_s * sum_s / n
    cs -= sum_c * sum_s / n
    yc -= sum_y * sum_c / n
    ys -= sum_y * sum_s / n
    if cc * ss - cs * cs < SINGULAR * n * n:
        cc += RIDGE * n
        ss += RIDGE * n
    determinant = cc * ss - cs * cs
    a = (ss * yc - cs * ys) / determinant
    b = (cc * ys - cs * yc) / determinant
    constant = (sum_y - a * sum_c - b * sum_s) / n

    new_a = old_a + a
    new_b = old_b + b
    power = (new_a * new_a * cc + new_b * new_b * ss) / 2 + new_a * new_b * cs
    return a, b, constant, a * yc + b * ys, power + MIN_POWER


@inlined
def _frequency_step(
    y: Array, w: Array, scaled_t: Array, cos: Array, sin: Array, a: float, b: float
) -> tuple[float, float]:
    """Return the Gauss-Newton step, in radians across the span, and the energy that it explains.

    That is the regression of y on d, the derivative of a cos + b sin by the frequency.
    """
    n = y.size
    dy = 0.0
    dd = TINY
    for start in range(0, n, SUM_LENGTH):
        lanes_dy = lanes_dd = broadcast(y.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            by_phase = b * load_upto(cos, i, n, 0) - a * load_upto(sin, i, n, 0)
            d = by_phase * load_upto(scaled_t, i, n, 0)
            weighted_d = weighted(d, w, i)
            lanes_dy += weighted_d * load_upto(y, i, n, 0)
            lanes_dd += weighted_d * d
        dy += reduce_add(lanes_dy)
        dd += reduce_add(lanes_dd)
    return dy / dd, dy * dy / dd


@helper
def _sincos(t: Array, even: bool, frequency: float, cos: Array, sin: Array) -> None:
    """Write the cosine and the sine of 2 pi frequency t, within 1e-9. np.sin does not vectorise."""
    n = t.size
    computed = minimum(n, TABLE_LENGTH) if even else n
    for i in range(0, computed, VECTOR):
        turns = frequency * load_upto(t, i, n, 0)
        # Taylor series at half the angle, which is within pi / 2; then the double-angle formulas.
        half = converted(turns - nearest_whole(turns), cos) * np.pi
        u = half * half
        s = 1 / 362880 + u * (-1 / 39916800 + u * (1 / 6227020800))
        s = half * (1 + u * (-1 / 6 + u * (1 / 120 + u * (-1 / 5040 + u * s))))
        c = -1 / 3628800 + u * (1 / 479001600 + u * (-1 / 87178291200))
        c = 1 + u * (-1 / 2 + u * (1 / 24 + u * (-1 / 720 + u * (1 / 40320 + u * c))))
        store_upto(cos, i, n, 1 - 2 * s * s)
        store_upto(sin, i, n, 2 * s * c)

    # At even times, each later run of samples is the first one, rotated by the angle of a + ib.
    angle = 2 * np.pi * TABLE_LENGTH * frequency
    rotation = complex(math.cos(angle), math.sin(angle))
    phase = complex(1.0, 0.0)
    for start in range(computed, n, TABLE_LENGTH):
        phase *= rotation
        a = phase.real
        b = phase.imag
        for i in range(0, minimum(TABLE_LENGTH, n - start), VECTOR):
            c = load(cos, i)
            s = load(sin, i)
            store_upto(cos, start + i, n, a * c - b * s)
            store_upto(sin, start + i, n, a * s + b * c)


@helper
def _add(y: Array, cos: Array, sin: Array, a: float, b: float, constant: float) -> None:
    """Add a cos + b sin + constant to y."""
    n = y.size
    for i in range(0, n, VECTOR):
        wave = a * load_upto(cos, i, n, 0) + b * load_upto(sin, i, n, 0) + constant
        store_upto(y, i, n, load_upto(y, i, n, 0) + wave)
