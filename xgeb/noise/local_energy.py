"""The energy of the noise in windows of four samples, and whether it is the same throughout.

A jump, a sharp peak or a spike raises that energy too. Noise differs from them in that it lasts, so
each window is held to the level around it.
"""

import dataclasses
import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import row_sums
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    converted,
    correlate,
    deinterleave,
    load,
    load_upto,
    maximum,
    minimum,
    reduce_add,
    store_upto,
    where,
)

WINDOW = 4  # samples
NARROW = 2
WIDE = 10  # windows to either side that a feature of the signal may reach
CAP = 2.5  # times the level around it
LONE = 100.0  # times the level around it: such energy is never noise
MEAN = (0.25,) * 4  # of the windows that give the level around one
LARGEST = 1e8  # in reference levels; its square, and sums of those, fit in float32


@dataclasses.dataclass
class Differences:
    """Values that are mostly noise. Those of series r, one a sample, start at `first[r]`."""

    values: Array
    first: Array
    dof: Array  # the degrees of freedom that each adds to a sum of squares


@dataclasses.dataclass
class Windows:
    """Mean squares, [series, window], over reference^2."""

    energy: Array  # capped only where it is surely signal
    strict: Array  # capped wherever it may be
    counts: Array
    reference: Array
    dof: Array  # of one window
    dither: Array  # added to every window: it evens out the flicker of rounded data

    def mean_variance(self) -> Array:
        """Return each series' mean variance; at least that of its rounding."""
        means = row_sums(self.strict, self.counts) / np.maximum(self.counts, 1)
        return np.asarray(np.maximum(means - self.dither, self.dither / 2))


def measure(
    lengths: Array, finest: Differences, reference: Array, step: Array, reach: int = NARROW
) -> Windows:
    """Measure the series whose `reference`, a rough level of the differences, is above 0."""
    usable = reference > np.finfo(finest.values.dtype).tiny
    counts = usable * (lengths // WINDOW)
    scale = np.where(usable, reference, 1)
    energy, strict = np.zeros((2, lengths.size, max(counts.max(), 1)), np.float32)
    dither = (step / scale) ** 2 / 6
    scratch = np.zeros(energy.shape[1] + 2 * (reach + 4) + VECTOR, np.float32)
    _measure(finest.values, finest.first, counts, scale, dither, reach, scratch, energy, strict)
    return Windows(energy, strict, counts, scale, WINDOW * finest.dof, dither)


@kernel
def _measure(
    differences: Array,
    first: Array,
    counts: Array,
    reference: Array,
    dither: Array,
    reach: int,
    padded: Array,
    energy: Array,
    strict: Array,
) -> None:
    real = differences.dtype.type
    margin = reach + 4
    for r in range(counts.size):
        n = counts[r]
        per_level = real(1 / reference[r])
        added = real(dither[r])
        own = differences[first[r] :]
        inner = padded[margin:]
        for w in range(n):
            total = real(0)
            for k in range(WINDOW):
                value = minimum(abs(own[WINDOW * w + k]) * per_level, real(LARGEST))
                total += value * value
            inner[w] = total * real(1 / WINDOW) + added
        for k in range(margin if n else 0):
            # Not the very end, which would vouch for itself.
            inside = minimum(k + margin // 2, n - 1)
            padded[margin - 1 - k] = inner[inside]
            inner[n + k] = inner[n - 1 - inside]
        if n:
            _cap(padded, n, reach, energy[r], strict[r])


@inlined
def _cap(padded: Array, n: int, reach: int, energy: Array, strict: Array) -> None:
    """Hold each window to the level just beyond its reach, on the louder side."""
    margin = reach + 4
    lone = LONE if reach == NARROW else 2 * CAP
    for w in range(0, n, VECTOR):
        before = correlate(MEAN, padded, w + 1, 1)
        around = maximum(before, correlate(MEAN, padded, w + margin + reach, 1))
        own = load(padded, margin + w)
        capped = minimum(own, CAP * around)
        store_upto(strict, w, n, capped)
        store_upto(energy, w, n, where(own > lone * around, capped, own))


def widen_band(seen: Windows, x: Array, rows: Array) -> None:
    """Let the energy of these series see slower noise too, through first differences.

    A short burst has few values, and by chance little of it may fall in the finest level. First
    differences hold more signal, so they may raise the energy only so far.
    """
    _widen(
        x,
        seen.counts * rows,
        seen.reference,
        seen.dither,
        np.empty(x.shape[1], x.dtype),
        seen.energy,
    )
    seen.dof = np.where(rows, 2.5, seen.dof)


@kernel
def _widen(
    x: Array, counts: Array, reference: Array, dither: Array, squares: Array, energy: Array
) -> None:
    real = x.dtype.type
    for r in range(counts.size):
        n = counts[r]
        row = x[r]
        own = energy[r]
        per_level = real(1 / reference[r])
        for i in range(WINDOW * n - 13):  # the change from sample i + 6, less the slope around it
            change = row[i + 7] - row[i + 6] - (row[i + 13] - row[i]) * real(1 / 13)
            squares[i] = min(abs(change) * per_level, real(LARGEST)) ** 2
        before = own[1] if n > 1 else np.float32(0)
        for w in range(2, n - 2):
            near = squares[WINDOW * w - 7 :]
            total = (near[0] + near[4]) * real(0.5) + near[1] + near[2] + near[3]
            limit = before + own[w] + own[w + 1]
            before = own[w]
            own[w] = min(total * real(0.5 / WINDOW) + real(dither[r]), limit)


def second_differences(x: Array, lengths: Array, dof: Array) -> Differences:
    values = np.empty_like(x)
    _second_differences(x, lengths, values)
    return Differences(values.ravel(), np.arange(len(x)) * x.shape[1], dof)


@kernel
def _second_differences(x: Array, lengths: Array, values: Array) -> None:
    real = x.dtype.type
    for r in range(len(x)):
        n = lengths[r]
        row = x[r]
        inner = values[r, 1:]
        for i in range(n - 2):
            inner[i] = (row[i] - real(2) * row[i + 1] + row[i + 2]) * real(6**-0.5)
        if n > 2:
            values[r, 0] = inner[0]
            values[r, n - 1] = inner[n - 3]


def in_true_time(x: Array, lengths: Array, times: Array) -> Differences:
    """Return fourth divided differences, which no cubic in time changes, at the noise's level."""
    values = np.zeros_like(x)
    _divided_differences(x, lengths, times, values)
    return Differences(values.ravel(), np.arange(len(x)) * x.shape[1], np.full(len(x), 0.36))


@kernel
def _divided_differences(x: Array, lengths: Array, times: Array, values: Array) -> None:
    for r in range(len(x)):
        n = lengths[r]
        row = x[r]
        t = times[r]
        inner = values[r, 2:]
        for i in range(n - 4):
            a = max(t[i + 1] - t[i], 1e-3)
            b = max(t[i + 2] - t[i + 1], 1e-3)
            c = max(t[i + 3] - t[i + 2], 1e-3)
            d = max(t[i + 4] - t[i + 3], 1e-3)
            ab = a + b
            bc = b + c
            cd = c + d
            abc = a + b + c
            bcd = b + c + d
            span = a + b + c + d
            # A sample's weight is the product of the distances between the other four.
            w0 = b * c * d * bc * cd * bcd
            w1 = ab * c * d * abc * cd * span
            w2 = a * bc * d * abc * bcd * span
            w3 = a * b * cd * ab * bcd * span
            w4 = a * b * c * ab * bc * abc
            middle = row[i + 2]
            total = w0 * (row[i] - middle) - w1 * (row[i + 1] - middle)
            total += w4 * (row[i + 4] - middle) - w3 * (row[i + 3] - middle)
            inner[i] = total / np.sqrt(w0 * w0 + w1 * w1 + w2 * w2 + w3 * w3 + w4 * w4)
        for k in range(2 if n > 4 else 0):
            values[r, k] = inner[0]
            values[r, n - 1 - k] = inner[n - 5]


SURE = 4.0  # standard deviations, by which a changing level must show itself
LEAST = 0.15  # and by this share: a long series would show that the law below is a little off


def level_changes(seen: Windows) -> Array:
    found = np.empty(seen.counts.size, bool)
    energy = seen.strict
    if seen.dither.any():  # flicker alone comes and goes, up to a quarter of the step squared
        energy = np.maximum(energy, 2.5 * seen.dither[:, None].astype(np.float32))
    _test(energy, seen.counts, seen.dof, np.empty((2, energy.shape[1]), np.float32), found)
    return found


@kernel
def _test(energy: Array, counts: Array, dof: Array, scratch: Array, changes: Array) -> None:
    """Compare the scatter of the means of 4, 8, 16, ... windows with that of one level."""
    for r in range(counts.size):
        source = energy[r]
        n = counts[r]
        merged = 1
        turn = 0
        changes[r] = False
        while n >= 4 and not changes[r]:
            n = n // 2
            merged = merged * 2
            turn = 1 - turn
            means = scratch[turn]
            sums = broadcast(0.0)
            squares = broadcast(0.0)
            for b in range(0, n, VECTOR):
                first = load_upto(source, 2 * b, 2 * n, 0)
                even, odd = deinterleave(first, load_upto(source, 2 * b + VECTOR, 2 * n, 0))
                store_upto(means, b, n, 0.5 * (even + odd))
                wide = converted(0.5 * (even + odd), dof)
                sums = sums + wide
                squares = squares + wide * wide
            summed = reduce_add(sums)
            if merged >= 4 and summed > 0:
                each = dof[r] * merged
                scatter = (
                    (reduce_add(squares) * n / (summed * summed) - 1) * n * each / 2
                )  # chi-squared
                spread = math.sqrt(2 * n * (1 + 6 / each))
                changes[r] = scatter > n + maximum(SURE * spread, LEAST * n) + 2 * SURE
            source = means
