"""The local energy of the noise, and a test of homoscedasticity on it.

The local energy is the mean square of high-pass filtered samples, in windows of four. A jump, a
sharp peak or a spike raises it too. Noise differs from them in that it lasts, so each window's
energy is capped by that of its surroundings.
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
LARGEST_RATIO = 1e8  # to the reference; its square, and sums of those, fit in float32

# A window's surroundings are the means of a few windows before it and a few after it. A guard band
# lies between, which a feature of the signal may fill.
SURROUNDING = 4  # windows
SURROUNDING_TAPS = (1 / SURROUNDING,) * SURROUNDING
NARROW_GUARD = 2  # windows, for white noise
WIDE_GUARD = 10  # windows, for correlated noise
# In times the surrounding energy. Lower values keep more signal out, and clip more of the noise.
CAP = 2.5
ISOLATED = 100.0  # such energy is never noise

# Filtered white noise with the autocorrelation rho adds 1 / sum(rho^2) degrees of freedom to a sum
# of squares for each value. These lie a little below that, and so err towards a constant variance.
SYM8_DOF = 0.53  # its high-pass filter gives 0.55
FOURTH_DIFFERENCE_DOF = 0.36  # even steps give 70^2 / 12870 = 0.38
FIRST_DIFFERENCE_DOF = 2.5 / WINDOW  # (1, -1) gives 2 / 3

SLOPE_SPAN = 13  # steps, over which the slope under a first difference is measured
SHORTEST_INTERVAL = 1e-3  # steps; samples at the same time must not divide by zero

# To reject homoscedasticity, the statistic must exceed its mean by this many standard deviations,
SIGNIFICANCE = 4.0
# and by this share. A long series would otherwise show that its law is only nearly chi-squared.
SMALLEST_EXCESS = 0.15
SMALLEST_GROUP = 4  # windows; the means of fewer are too skewed for that law
# In dithers. A reading that flickers between two steps has a variance of up to step^2 / 4, which
# is 1.5 dithers, and the dither itself is added to that.
FLICKER_ENERGY = 2.5


@dataclasses.dataclass
class Differences:
    """High-pass filtered samples. Those of series r, one a sample, start at `values[first[r]]`."""

    values: Array
    first: Array
    dof: Array  # the degrees of freedom that each adds to a sum of squares


@dataclasses.dataclass
class Windows:
    """The local energy of each series, as [series, window], in units of reference^2."""

    energy: Array  # capped only where it is surely signal
    robust_energy: Array  # capped wherever it may be signal
    counts: Array  # of each series' windows
    reference: Array  # a rough standard deviation of each series' differences
    dof: Array  # the degrees of freedom of one window
    dither: Array  # twice the variance of quantisation; added to every window, it evens out flicker

    def mean_variance(self) -> Array:
        """Return each series' mean variance; at least that of its quantisation."""
        means = row_sums(self.robust_energy, self.counts) / np.maximum(self.counts, 1)
        return np.asarray(np.maximum(means - self.dither, self.dither / 2))


def second_differences(x: Array, lengths: Array, dof: Array) -> Differences:
    """Return second differences, scaled so that white noise keeps its variance."""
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


def divided_differences(x: Array, lengths: Array, times: Array) -> Differences:
    """Return fourth divided differences, scaled so that white noise keeps its variance.

    No cubic in time changes them, however uneven the times are.
    """
    values = np.zeros_like(x)
    _divided_differences(x, lengths, times, values)
    first = np.arange(len(x)) * x.shape[1]
    return Differences(values.ravel(), first, np.full(len(x), FOURTH_DIFFERENCE_DOF))


@kernel
def _divided_differences(x: Array, lengths: Array, times: Array, values: Array) -> None:
    for r in range(len(x)):
        n = lengths[r]
        row = x[r]
        t = times[r]
        inner = values[r, 2:]
        for i in range(n - 4):
            a = max(t[i + 1] - t[i], SHORTEST_INTERVAL)
            b = max(t[i + 2] - t[i + 1], SHORTEST_INTERVAL)
            c = max(t[i + 3] - t[i + 2], SHORTEST_INTERVAL)
            d = max(t[i + 4] - t[i + 3], SHORTEST_INTERVAL)
            ab = a + b
            bc = b + c
            cd = c + d
            abc = a + b + c
            bcd = b + c + d
            abcd = a + b + c + d
            # A sample's weight is the product of the distances between the other four.
            w0 = b * c * d * bc * cd * bcd
            w1 = ab * c * d * abc * cd * abcd
            w2 = a * bc * d * abc * bcd * abcd
            w3 = a * b * cd * ab * bcd * abcd
            w4 = a * b * c * ab * bc * abc
            middle = row[i + 2]
            total = w0 * (row[i] - middle) - w1 * (row[i + 1] - middle)
            total += w4 * (row[i + 4] - middle) - w3 * (row[i + 3] - middle)
            inner[i] = total / np.sqrt(w0 * w0 + w1 * w1 + w2 * w2 + w3 * w3 + w4 * w4)
        if n > 4:
            for k in range(2):
                values[r, k] = inner[0]
                values[r, n - 1 - k] = inner[n - 5]


def measure(
    lengths: Array,
    differences: Differences,
    reference: Array,
    step: Array,
    guard: int = NARROW_GUARD,
) -> Windows:
    """Return the local energy of the series whose `reference` is above 0.

    `step` is each series' quantisation step, or 0.
    """
    usable = reference > np.finfo(differences.values.dtype).tiny
    counts = np.where(usable, lengths // WINDOW, 0)
    reference = np.where(usable, reference, 1)
    dither = (step / reference) ** 2 / 6
    width = max(counts.max(), 1)
    energy = np.zeros((lengths.size, width), np.float32)
    robust = np.zeros_like(energy)
    padded = np.zeros(width + 2 * (guard + SURROUNDING) + VECTOR, np.float32)
    _measure(
        differences.values,
        differences.first,
        counts,
        reference,
        dither,
        guard,
        padded,
        energy,
        robust,
    )
    return Windows(energy, robust, counts, reference, WINDOW * differences.dof, dither)


@kernel
def _measure(
    differences: Array,
    first: Array,
    counts: Array,
    reference: Array,
    dither: Array,
    guard: int,
    padded: Array,
    energy: Array,
    robust_energy: Array,
) -> None:
    real = differences.dtype.type
    margin = guard + SURROUNDING
    for r in range(counts.size):
        n = counts[r]
        if n == 0:
            continue
        scale = real(1 / reference[r])
        added = real(dither[r])
        row = differences[first[r] :]
        inner = padded[margin:]
        for w in range(n):
            total = real(0)
            for k in range(WINDOW):
                value = minimum(abs(row[WINDOW * w + k]) * scale, real(LARGEST_RATIO))
                total += value * value
            inner[w] = total * real(1 / WINDOW) + added
        # Mirror the ends, but skip the outermost windows: they would be their own surroundings.
        for k in range(margin):
            source = minimum(k + margin // 2, n - 1)
            padded[margin - 1 - k] = inner[source]
            inner[n + k] = inner[n - 1 - source]
        _cap(padded, n, guard, energy[r], robust_energy[r])


@inlined
def _cap(padded: Array, n: int, guard: int, energy: Array, robust_energy: Array) -> None:
    """Cap each window's energy by its surroundings, on the side where they have more."""
    margin = guard + SURROUNDING
    isolated = ISOLATED if guard == NARROW_GUARD else 2 * CAP
    for w in range(0, n, VECTOR):
        before = correlate(SURROUNDING_TAPS, padded, w + 1, 1)
        after = correlate(SURROUNDING_TAPS, padded, w + margin + guard, 1)
        surroundings = maximum(before, after)
        raw = load(padded, margin + w)
        capped = minimum(raw, CAP * surroundings)
        store_upto(robust_energy, w, n, capped)
        store_upto(energy, w, n, where(raw > isolated * surroundings, capped, raw))


def widen_band(windows: Windows, x: Array, selected: Array) -> None:
    """Measure the selected series' energy again, by first differences, which pass a wider band.

    A short burst has few values, and by chance little of it may fall in the finest level. First
    differences hold more signal, so they may raise a window's energy only to the sum of its own
    and its two neighbours'.
    """
    counts = np.where(selected, windows.counts, 0)
    squares = np.empty(x.shape[1], x.dtype)
    _widen_band(x, counts, windows.reference, windows.dither, squares, windows.energy)
    windows.dof = np.where(selected, WINDOW * FIRST_DIFFERENCE_DOF, windows.dof)


@kernel
def _widen_band(
    x: Array, counts: Array, reference: Array, dither: Array, squares: Array, energies: Array
) -> None:
    real = x.dtype.type
    lag = SLOPE_SPAN // 2 + 1  # squares[i] is of the step into sample i + lag
    for r in range(counts.size):
        n = counts[r]
        if n < 2:
            continue
        row = x[r]
        energy = energies[r]
        scale = real(1 / reference[r])
        for i in range(WINDOW * n - SLOPE_SPAN):
            slope = (row[i + SLOPE_SPAN] - row[i]) * real(1 / SLOPE_SPAN)
            change = row[i + lag] - row[i + lag - 1] - slope
            squares[i] = min(abs(change) * scale, real(LARGEST_RATIO)) ** 2
        previous = energy[1]
        for w in range(2, n - 2):
            # The steps into and out of the window are shared with its neighbours.
            steps = squares[WINDOW * w - lag :]
            total = (steps[0] + steps[4]) * real(0.5) + steps[1] + steps[2] + steps[3]
            limit = previous + energy[w] + energy[w + 1]
            previous = energy[w]
            # A first difference has twice the variance of the noise.
            energy[w] = min(total * real(0.5 / WINDOW) + real(dither[r]), limit)


def is_heteroscedastic(windows: Windows) -> Array:
    """Return which series have a variance that changes. Most do not, and this test is quick."""
    energy = windows.robust_energy
    if windows.dither.any():  # flicker comes and goes even where the noise is constant
        energy = np.maximum(energy, FLICKER_ENERGY * windows.dither[:, None].astype(np.float32))
    rejected = np.zeros(windows.counts.size, bool)
    buffers = np.empty((2, energy.shape[1]), np.float32)
    _test_homoscedasticity(energy, windows.counts, windows.dof, buffers, rejected)
    return rejected


@kernel
def _test_homoscedasticity(
    energy: Array, counts: Array, dof: Array, buffers: Array, rejected: Array
) -> None:
    """Test whether the means of 4, 8, 16, ... windows scatter more than one variance explains."""
    for r in range(counts.size):
        source = energy[r]
        n = counts[r]
        group = 1  # windows in each mean
        turn = 0  # the buffers take turns as source and target
        while n >= 4 and not rejected[r]:  # it takes two means to scatter
            n //= 2
            group *= 2
            turn = 1 - turn
            means = buffers[turn]
            sums = broadcast(0.0)
            squares = broadcast(0.0)
            for i in range(0, n, VECTOR):
                first = load_upto(source, 2 * i, 2 * n, 0)
                second = load_upto(source, 2 * i + VECTOR, 2 * n, 0)
                even, odd = deinterleave(first, second)
                mean = 0.5 * (even + odd)
                store_upto(means, i, n, mean)
                double = converted(mean, dof)
                sums = sums + double
                squares = squares + double * double
            total = reduce_add(sums)
            if group >= SMALLEST_GROUP and total > 0:
                relative_variance = reduce_add(squares) * n / (total * total) - 1
                rejected[r] = _scatter_is_significant(relative_variance, n, dof[r] * group)
            source = means


@inlined
def _scatter_is_significant(relative_variance: float, n: int, dof: float) -> bool:
    """Judge the variance of n mean squares over their squared mean. Each has `dof` degrees."""
    # Under homoscedasticity each has a relative variance of 2 / dof and a kurtosis of 3 + 12 / dof.
    chi_squared = relative_variance * n * dof / 2
    deviation = math.sqrt(2 * n * (1 + 6 / dof))
    excess = maximum(SIGNIFICANCE * deviation, SMALLEST_EXCESS * n)
    long_tail = 2 * SIGNIFICANCE  # which the statistic has where n is small
    significant: bool = chi_squared > n + excess + long_tail
    return significant
