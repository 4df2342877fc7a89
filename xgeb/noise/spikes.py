"""Spikes: bad samples, alone or in runs of up to three. Steps and wider peaks are left as they are.

A running median gives the first guess of the signal, as in a Hampel filter, and a denoised series
the second. Each sample is pulled to the guess by a weight that rises steeply with its distance,
unless `excursions.py` finds that it belongs to a peak.

The thresholds are empirical. Each trades spikes that are missed against peaks that are cut.
"""

import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.compiled.simd import VECTOR, broadcast, load, maximum, minimum, store
from xgeb.noise import excursions
from xgeb.noise.excursions import LARGEST_SIZE, LONGEST_RUN, SMALLEST_SIGMA
from xgeb.noise.model import Noise, Samples

RADIUS = 7  # of the running median; a shorter one fails where runs meet
SHORTEST_STRETCH = 3 * RADIUS  # samples that it takes to measure the slope at an end
THINNING = 16  # the usual sigma is a running median of one in this many local medians
MEDIAN_DISTANCE = 0.64  # of `_distance_from` a running median, for noise with a sigma of 1
CURVATURE_DIVISOR = 6  # makes second differences of noise smaller than most of those distances
SLOPE_DIVISOR = 2.6  # gives them the same median: 0.674 sqrt(6) / MEDIAN_DISTANCE
LOCAL_SHARE = 0.9  # of the local median distance, which raises sigma in a short burst of noise
ESTIMATE_ERROR = 1.1  # times sigma: a denoised series has an error of its own

# Distances from the guess, in sigmas.
HALF_WEIGHT = 3.2  # here a sample is pulled half of the way
MARKED = 3.5  # Gaussian noise passes this, times ESTIMATE_ERROR, once in 8000 samples
NEGLIGIBLE = 2  # below it, a sample is pulled by under 3% of the way
EDGE = 3.5  # a change of the guess from one sample to the next, at a step in the signal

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
    after_gap = _after_long_gaps(samples)
    median = _medians(x, lengths, after_gap, sloped=True)
    usual_sigma, _ = _sigmas(x, median, samples)

    # Where runs come close together, they are most of a median's samples.
    bridged = x.copy()
    excursions.bridge_runs(bridged, usual_sigma, lengths)
    median = _medians(bridged, lengths, after_gap, sloped=True)
    _, sigma = _sigmas(bridged, median, samples)

    protected = np.zeros(x.shape, bool)
    scratch = np.empty(x.shape[1] + 1)
    excursions.protect_peaks(x, median, usual_sigma, lengths, after_gap, scratch, protected)
    found = _pull_to(median, sigma, samples, protected)
    with_peaks = np.where(protected.any(axis=1), lengths, 0)
    excursions.cut_runs_on_peaks(x, usual_sigma, with_peaks, protected, found.part, found.size)
    return found


def refine(samples: Samples, guess: Spikes, residual: Array, noise: Noise) -> Spikes:
    """Find them again, by their distance from the estimate of the samples without the guess."""
    cleaned = samples.x - guess.part
    sigma = noise.sigma[:, None].astype(cleaned.dtype) * np.sqrt(noise.relative_variance(cleaned))
    sigma = ESTIMATE_ERROR * sigma + _half_step(samples)
    return _pull_to(cleaned - residual, sigma, samples, guess.protected)


def _sigmas(x: Array, median: Array, samples: Samples) -> tuple[Array, Array]:
    """Return the noise level around each sample: the usual one, and one that follows bursts."""
    lengths = samples.lengths
    local = running_median(_distance_from(median, x, lengths), lengths)
    thinned_lengths = (lengths + THINNING - 1) // THINNING
    usual = running_median(local[:, ::THINNING].copy(), thinned_lengths)
    usual = usual.repeat(THINNING, axis=1)[:, : x.shape[1]] / MEDIAN_DISTANCE
    half_step = _half_step(samples)
    return usual + half_step, np.maximum(usual, LOCAL_SHARE * local) + half_step


def _distance_from(median: Array, x: Array, lengths: Array) -> Array:
    """Return each sample's distance from the median, as a measure of the noise."""
    distance = abs(x - median)
    # On a steep slope each sample is its own median, so the curvature must tell of the noise.
    curvature = abs(np.diff(x, 2))
    curvature[~valid_mask(lengths - 2, x.shape[1] - 2)] = 0
    is_own = distance == 0
    on_slope = is_own[:, 1:-1] & (is_own[:, :-2] | is_own[:, 2:])
    from_curvature = np.where(on_slope, curvature / SLOPE_DIVISOR, curvature / CURVATURE_DIVISOR)
    inner = distance[:, 1:-1]
    np.maximum(inner, from_curvature, out=inner)
    return distance


def _half_step(samples: Samples) -> Array:
    """Return what is added to sigma: a quantised value may be a step off, even in little noise."""
    return (samples.rounding.step / 2)[:, None].astype(samples.x.dtype)


def running_median(x: Array, lengths: Array) -> Array:
    """Return the median of 15 samples around each, with mirrored ends; 0 past a series' end."""
    return _medians(x, lengths, np.zeros((len(x), 0), bool), sloped=False)


def _after_long_gaps(samples: Samples) -> Array:
    """Return which samples follow a gap that a median should not span. No columns means none."""
    if samples.times is None:
        return np.zeros((len(samples.x), 0), bool)
    return np.asarray(np.diff(samples.times, prepend=samples.times[:, :1]) > RADIUS)


def _medians(x: Array, lengths: Array, after_gap: Array, sloped: bool) -> Array:
    """Return running medians that stop at gaps. If `sloped`, they keep their slope up to an end."""
    out = np.zeros_like(x)
    padded = np.zeros(x.shape[1] + 2 * (RADIUS + VECTOR), x.dtype)
    _running_median(x, lengths, after_gap, sloped, padded, np.zeros_like(padded), out)
    return out


@kernel
def _running_median(
    x: Array,
    lengths: Array,
    after_gap: Array,
    sloped: bool,
    padded: Array,
    medians: Array,
    out: Array,
) -> None:
    for r in range(lengths.size):
        start = 0
        while start < lengths[r]:
            stop = _end_of_stretch(after_gap[r], start, lengths[r])
            _pad(x[r, start:stop], sloped, padded)
            for i in range(0, stop - start, VECTOR):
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
            stretch = out[r, start:stop]
            for i in range(stretch.size):
                stretch[i] = medians[i]
            start = stop


@inlined
def _end_of_stretch(after_gap: Array, start: int, n: int) -> int:
    """Return the next gap that has enough samples on both sides, or else the series' end."""
    for i in range(start + SHORTEST_STRETCH, min(n - SHORTEST_STRETCH + 1, after_gap.size)):
        if after_gap[i]:
            return i
    return n


@inlined
def _pad(row: Array, sloped: bool, padded: Array) -> None:
    """Copy a row, and mirror it at each end: about a level line, or about one of its own slope."""
    n = row.size
    skipped = LONGEST_RUN + 1  # the samples at an end are not mirrored: they may be spikes
    before = 0.0
    after = 0.0
    if sloped and n >= SHORTEST_STRETCH:
        before = _outward_slope(row, 0, 1)
        after = _outward_slope(row, n - 1, -1)
    inner = padded[RADIUS:]
    for i in range(n):
        inner[i] = row[i]
    for k in range(RADIUS):
        distance = skipped + 1 + 2 * k
        padded[RADIUS - 1 - k] = row[min(skipped + k, n - 1)] + before * distance
        inner[n + k] = row[max(n - 1 - skipped - k, 0)] + after * distance


@helper
def _outward_slope(row: Array, end: int, inward: int) -> float:
    """Return the rise a sample towards an end, if three medians in a row agree that there is one.

    A step in the signal lies between only two of them, and so gives no slope.
    """
    outer = _block_median(row, end, inward)
    middle = _block_median(row, end + inward * RADIUS, inward)
    inner = _block_median(row, end + 2 * inward * RADIUS, inward)
    near = (outer - middle) / RADIUS
    far = (middle - inner) / RADIUS
    if near * far <= 0:
        return 0.0
    return float(near if abs(near) < 2 * abs(far) else 2 * far)


@helper
def _block_median(row: Array, first: int, direction: int) -> float:
    """Return the median of RADIUS samples: the largest that at most half of them lie below."""
    median = -ABOVE_ALL
    for i in range(RADIUS):
        value = row[first + direction * i]
        below = 0
        for k in range(RADIUS):
            below += row[first + direction * k] < value
        if below <= RADIUS // 2:
            median = max(median, value)
    return median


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
