"""Spikes: bad samples, alone or in runs of up to three. Steps and wider peaks are left as they are.

A running median gives the first guess of the signal, as in a Hampel filter, and a denoised series
the second. Each sample is pulled to the guess by a weight that rises steeply with its distance.

The thresholds are empirical. Each trades spikes that are missed against peaks that are cut.
"""

import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.simd import VECTOR, broadcast, load, maximum, minimum, store
from xgeb.noise.model import Noise, Samples

LONGEST_RUN = 3  # samples
RADIUS = 7  # of the running median; a shorter one fails where runs meet
THINNING = 16  # the usual sigma is a running median of one in this many local medians
MEDIAN_DISTANCE = 0.64  # of `_distance_from` a running median, for noise with a sigma of 1
CURVATURE_DIVISOR = 6  # makes second differences of noise smaller than most of those distances
LOCAL_SHARE = 0.9  # of the local median distance, which raises sigma in a short burst of noise
ESTIMATE_ERROR = 1.1  # times sigma: a denoised series has an error of its own

# Distances from the guess, in sigmas.
HALF_WEIGHT = 3.2  # here a sample is pulled half of the way
MARKED = 3.5  # Gaussian noise passes this, times ESTIMATE_ERROR, once in 8000 samples
NEGLIGIBLE = 2  # below it, a sample is pulled by under 3% of the way
RAISED = 2.5  # from here on, a sample belongs to an excursion
LARGEST_SIZE = 1e3  # its eighth power fits in float32
LARGEST_Z = 1e9  # keeps sums of squares finite

# Changes from one sample to the next, in sigmas.
EDGE = 3.5  # of the guess, at a step in the signal
ABRUPT = 4.5  # into and out of a run that sits on a peak. These changes must also exceed
OVER_FLANK = 2.5  # this times the changes beside the run,
OVER_RISE = 2  # and this times the change across it

# The shape of a peak, in shares of its height.
FLANK_STEP = 0.42  # no step on one of its flanks is larger
UNEVEN_FEET = 0.35  # if it is as short as a run, the samples on its two sides differ by more
BASE = 0.15  # its width is measured at this height,
CROWDED_BASE = 0.25  # or at this one where runs may meet
CROWDED = 0.004  # short excursions a sample, from which runs are expected to meet
# A plateau, unlike two runs that meet, has no change point and little scatter.
PLATEAU_CONTRAST = 2.8  # standard errors, between the means before and after any point
PLATEAU_VARIANCE = 2.5  # times that of the noise

SMALLEST_SIGMA = 1e-30  # can be divided by in float32
ABOVE_ALL = 1e38  # larger than any sample, and fits in float32


@dataclasses.dataclass
class Spikes:
    """What was found, as [series, sample]."""

    part: Array  # what is taken from each sample
    size: Array  # each sample's distance from the signal, in sigmas; 0 if it is protected
    protected: Array  # the samples of wide peaks

    @property
    def marked(self) -> Array:
        return self.size > MARKED


def without(samples: Samples, found: Spikes | None) -> Samples:
    """Return the samples less their spikes."""
    if found is None:
        return samples
    return dataclasses.replace(samples, x=samples.x - found.part)


def first_guess(samples: Samples) -> Spikes:
    """Find the spikes by their distance from a running median."""
    x = samples.x
    lengths = samples.lengths
    width = x.shape[1]
    median = running_median(x, lengths)

    local = running_median(_distance_from(median, x, lengths), lengths)
    thinned_lengths = (lengths + THINNING - 1) // THINNING
    usual = running_median(local[:, ::THINNING].copy(), thinned_lengths)
    usual = usual.repeat(THINNING, axis=1)[:, :width]
    usual_sigma = usual / MEDIAN_DISTANCE + _half_step(samples)
    sigma = np.maximum(usual_sigma, LOCAL_SHARE * local + _half_step(samples))

    protected = np.zeros(x.shape, bool)
    _protect_peaks(x, median, usual_sigma, lengths, np.empty(width + 1), protected)
    found = _pull_to(median, sigma, samples, protected)
    with_peaks = np.where(protected.any(axis=1), lengths, 0)
    _cut_runs_on_peaks(x, usual_sigma, with_peaks, protected, found.part, found.size)
    return found


def refine(samples: Samples, guess: Spikes, residual: Array, noise: Noise) -> Spikes:
    """Find them again, by their distance from the estimate of the samples without the guess."""
    cleaned = samples.x - guess.part
    sigma = noise.sigma[:, None].astype(cleaned.dtype) * np.sqrt(noise.relative_variance(cleaned))
    sigma = ESTIMATE_ERROR * sigma + _half_step(samples)
    return _pull_to(cleaned - residual, sigma, samples, guess.protected)


def _distance_from(median: Array, x: Array, lengths: Array) -> Array:
    """Return each sample's distance from the median, as a measure of the noise."""
    distance = abs(x - median)
    # On a steep slope each sample is its own median, so the curvature must tell of the noise.
    curvature = abs(np.diff(x, 2))
    curvature[~valid_mask(lengths - 2, x.shape[1] - 2)] = 0
    inner = distance[:, 1:-1]
    np.maximum(inner, curvature / CURVATURE_DIVISOR, out=inner)
    return distance


def _half_step(samples: Samples) -> Array:
    """Return what is added to sigma: a quantised value may be a step off, even in little noise."""
    return (samples.rounding.step / 2)[:, None].astype(samples.x.dtype)


def running_median(x: Array, lengths: Array) -> Array:
    """Return the median of 15 samples around each, with mirrored ends; 0 past a series' end."""
    out = np.zeros_like(x)
    padded = np.zeros(x.shape[1] + 2 * (RADIUS + VECTOR), x.dtype)
    _running_median(x, lengths, padded, np.zeros_like(padded), out)
    return out


@kernel
def _running_median(x: Array, lengths: Array, padded: Array, medians: Array, out: Array) -> None:
    skipped = LONGEST_RUN + 1  # the samples at an end are not mirrored: they may be spikes
    for r in range(lengths.size):
        n = lengths[r]
        if n == 0:
            continue
        row = x[r]
        inner = padded[RADIUS:]
        for i in range(n):
            inner[i] = row[i]
        for k in range(RADIUS):
            padded[RADIUS - 1 - k] = row[min(skipped + k, n - 1)]
            inner[n + k] = row[max(n - 1 - skipped - k, 0)]
        for i in range(0, n, VECTOR):
            # An insertion sort in SIMD registers. It keeps the eight smallest; h is the median.
            a = b = c = d = e = f = g = h = broadcast(x.dtype.type(ABOVE_ALL))
            for k in range(2 * RADIUS + 1):
                a, rest = _ordered(a, load(padded, i + k))
                b, rest = _ordered(b, rest)
                c, rest = _ordered(c, rest)
                d, rest = _ordered(d, rest)
                e, rest = _ordered(e, rest)
                f, rest = _ordered(f, rest)
                g, rest = _ordered(g, rest)
                h, rest = _ordered(h, rest)
            store(medians, i, h)
        for i in range(n):
            out[r, i] = medians[i]


@inlined
def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return minimum(a, b), maximum(a, b)


def _pull_to(guess: Array, sigma: Array, samples: Samples, protected: Array) -> Spikes:
    """Pull each sample that is not protected to a guess of the signal, the more the farther."""
    found = Spikes(np.zeros_like(guess), np.zeros_like(guess), protected)
    _pull(samples.x, guess, sigma, samples.lengths, protected, found.part, found.size)
    return found


@kernel
def _pull(
    x: Array,
    guesses: Array,
    sigmas: Array,
    lengths: Array,
    protected: Array,
    parts: Array,
    sizes: Array,
) -> None:
    real = x.dtype.type
    for r in range(lengths.size):
        n = lengths[r]
        row = x[r]
        guess = guesses[r]
        sigma = sigmas[r]
        is_protected = protected[r]
        part = parts[r]
        size = sizes[r]
        for i in range(n):
            distance = abs(row[i] - guess[i]) / max(sigma[i], real(SMALLEST_SIGMA))
            is_judged = (sigma[i] > 0) & (not is_protected[i])
            size[i] = min(distance, real(LARGEST_SIZE)) if is_judged else real(0)
        # At a step the guess may be on the wrong side, or between the two. There, only the distance
        # beyond the range of the nearby guesses counts.
        for i in range(n):
            if size[i] > NEGLIGIBLE:
                first = max(i - LONGEST_RUN, 0)
                jump = real(0)
                low = guess[first]
                high = guess[first]
                for k in range(first + 1, min(i + LONGEST_RUN + 1, n)):
                    low = min(low, guess[k])
                    high = max(high, guess[k])
                    jump = max(jump, abs(guess[k] - guess[k - 1]))
                if jump > EDGE * sigma[i]:
                    beyond = max(low - row[i], row[i] - high, real(0)) / sigma[i]
                    size[i] = min(size[i], beyond)
        for i in range(n):
            ratio = size[i] * real(1 / HALF_WEIGHT)
            squared = ratio * ratio
            fourth = squared * squared
            odds = fourth * fourth
            part[i] = (row[i] - guess[i]) * (odds / (real(1) + odds))


@kernel
def _protect_peaks(
    x: Array, medians: Array, sigmas: Array, lengths: Array, z: Array, protected: Array
) -> None:
    """Mark the excursions from the median that are wider than a run of bad samples.

    `z` is scratch for each sample's signed distance from the median, in sigmas.
    """
    real = x.dtype.type
    for r in range(lengths.size):
        n = lengths[r]
        row = x[r]
        median = medians[r]
        sigma = sigmas[r]
        for i in range(n):
            distance = (row[i] - median[i]) / max(sigma[i], real(SMALLEST_SIGMA))
            z[i] = min(max(distance, real(-LARGEST_Z)), real(LARGEST_Z))
        z[n] = 0

        runs = 0
        start, stop = _next_excursion(z, 0, n)
        while start < n:
            if stop - start <= LONGEST_RUN and abs(z[start]) > 2 * RAISED:
                runs += 1
            start, stop = _next_excursion(z, stop, n)
        crowded = runs > CROWDED * n

        start, stop = _next_excursion(z, 0, n)
        while start < n:
            if stop - start >= LONGEST_RUN:
                is_peak = _is_wide(z[start:stop], crowded)
                if not is_peak and start > 0 and stop < n:
                    with_feet = slice(start - 1, stop + 1)
                    is_peak = _has_a_flank(z[with_feet], row[with_feet], sigma[start])
                if is_peak:
                    for i in range(start, stop):
                        protected[r, i] = True
            start, stop = _next_excursion(z, stop, n)


@inlined
def _next_excursion(z: Array, start: int, n: int) -> tuple[int, int]:
    """Return the next stretch of raised samples of one sign, or (n, n). z[n] must be 0."""
    first = start
    while first < n and abs(z[np.uint64(first)]) <= RAISED:
        first += 1
    sign = 1.0 if z[first] > 0 else -1.0
    stop = min(first + 1, n)
    while sign * z[stop] > RAISED:
        stop += 1
    return first, stop


@inlined
def _has_a_flank(z: Array, x: Array, sigma: float) -> bool:
    """Return whether an excursion, with a sample to either side, rises or falls in small steps."""
    last = x.size - 1
    if max(abs(z[0]), abs(z[last])) > RAISED:  # a run of the other sign lies next to it
        return False
    top = 1
    for k in range(1, last):
        if abs(z[k]) > abs(z[top]):
            top = k
    steepest_rise = 0.0
    steepest_fall = 0.0
    for k in range(1, x.size):
        if k <= top:
            steepest_rise = max(steepest_rise, abs(x[k] - x[k - 1]))
        else:
            steepest_fall = max(steepest_fall, abs(x[k] - x[k - 1]))
    height = max(abs(z[top]) * sigma, abs(x[top] - x[0]), abs(x[top] - x[last]))
    outlasts_a_run = x.size - 2 > LONGEST_RUN or abs(x[0] - x[last]) > UNEVEN_FEET * height
    return bool(outlasts_a_run and min(steepest_rise, steepest_fall) < FLANK_STEP * height)


@inlined
def _is_wide(z: Array, crowded: bool) -> bool:
    """Return whether an excursion is wider than a run and, where runs may meet, than two."""
    n = z.size
    height = 0.0
    total = 0.0
    for value in z:
        height = max(height, abs(value))
        total += value
    mean = total / n
    base = (CROWDED_BASE if crowded else BASE) * height
    width = 0
    cusum = 0.0
    squared_contrast = 0.0
    sum_of_squares = 0.0
    for k in range(n):
        if abs(z[k]) > base:
            width += 1
        cusum += z[k] - mean
        if k < n - 1:  # how surely the samples so far differ from those that follow
            squared_contrast = max(squared_contrast, cusum * cusum * n / ((k + 1) * (n - k - 1)))
        sum_of_squares += (z[k] - mean) ** 2
    is_plateau = squared_contrast < PLATEAU_CONTRAST**2 and sum_of_squares < PLATEAU_VARIANCE * n
    may_be_two_runs = crowded and n <= 2 * LONGEST_RUN and not is_plateau
    return width > LONGEST_RUN and not may_be_two_runs


@kernel
def _cut_runs_on_peaks(
    x: Array, sigma: Array, lengths: Array, protected: Array, part: Array, size: Array
) -> None:
    """Interpolate the runs that sit on a peak. They start and end more abruptly than it does."""
    for r in range(lengths.size):
        row = x[r]
        for start in range(2, lengths[r] - LONGEST_RUN - 2):
            before = row[start - 1]
            jump_in = row[start] - before
            if not protected[r, start] or abs(jump_in) < ABRUPT * sigma[r, start]:
                continue
            for stop in range(start + 1, start + LONGEST_RUN + 1):
                after = row[stop]
                jump_out = row[stop - 1] - after
                flank = max(abs(before - row[start - 2]), abs(row[stop + 1] - after))
                rise = after - before
                needed = max(ABRUPT * sigma[r, start], OVER_FLANK * flank, OVER_RISE * abs(rise))
                if jump_in * jump_out > 0 and min(abs(jump_in), abs(jump_out)) > needed > 0:
                    for k in range(start, stop):
                        fraction = (k - start + 1) / (stop - start + 1)
                        part[r, k] = row[k] - before - fraction * rise
                        distance = abs(part[r, k]) / max(sigma[r, k], SMALLEST_SIGMA)
                        size[r, k] = min(distance, LARGEST_SIZE)
                        protected[r, k] = False
                    break
