"""A stationary Haar transform of weighted samples, with an empirical Bayes rule for each level.

It is (4.6) of the paper, with sums of weights for the counts of samples. A coefficient is the
difference between the weighted means of a window's halves. With precisions for the weights, its
variance is 1/W_left + 1/W_right. When it is shrunk, each half moves by the other's share of the
weight, so a precise half stays where it is whatever lies beside it.

Each level's prior is a mixture of centred normals, in the data's units. A rule that was learned on
standardised coefficients would let a little of every poor one through.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.rules.histograms import LOUD, QUIET

DEEPEST = 7  # levels. Slower signal is left to the guide, so the cost is linear in the length.
MARGIN = 2 << DEEPEST  # room at either end, for windows that overhang and for their neighbours
# The fields of a window there. Its weight is not 0, so that nothing divides by it.
BEYOND_THE_ENDS = (0.0, 1e-30, 1e30, 0.0, 0.0)
DISTRUST = 100.0  # times the guide's stated variance: a smooth guide knows nothing of jumps
REFUTED = 9.0  # noise variances: a window's mean that lies so far from the guide overrules it

# The prior's variances are 0, and four that rise evenly in the logarithm: from a quarter of a
# typical coefficient's noise, to the largest square that noise does not explain.
COMPONENTS = 5
NARROWEST = 0.25
UNEXPLAINED = 20.0  # noise variances, which one coefficient in 130,000 exceeds by chance
RANGE = (64.0, 1e20)  # of the widest variance over the narrowest
LARGEST_SIZE = 1e12  # keeps products of a coefficient's size within float32

EM_STEPS = 8
START = 100.0  # the odds of zero at first: EM raises a proportion far faster than it lowers one
MOST_LEARNED = 512  # coefficients of a level; more hardly change five proportions
ZEROS = (2.0, 0.8)  # pseudo-counts at zero, for the quiet and the loud prior
OTHERS = 0.01  # pseudo-counts elsewhere, so that a rare large coefficient is still believed


class _Windows(NamedTuple):
    """A value for each window of a level, by the place where it starts."""

    mean: Array
    weight: Array
    noise: Array  # the variance of the mean
    residual: Array
    error: Array  # the posterior variance of the window's mean


class _Level(NamedTuple):
    """Scratch for the coefficients of one level."""

    difference: Array
    variance: Array
    size: Array  # the squared difference over its variance
    loudness: Array  # 0 among quiet neighbours and 1 among loud ones, as in the default rule


def denoise(
    x: Array,
    lengths: Array,
    weight: Array,
    noise: Array,
    depths: Array,
    gains: Array,
    guide: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Return the residual of each row, and its posterior variance.

    Each sample has a `weight`, and a variance of its `noise` that is typically 1. `gains[r, j]` is
    the noise variance of level j + 1 over that of white noise. The `guide` is another estimate's
    residual and variance, from which the means of the widest windows are taken.
    """
    room = x.shape[1] + 2 * MARGIN
    residual = np.zeros_like(x)
    variance = np.zeros_like(x)
    _denoise(
        _Windows(x, weight, noise, *guide),
        lengths,
        np.minimum(depths, DEEPEST),
        gains,
        _Windows(*np.zeros((5, room), x.dtype)),
        _Windows(*np.zeros((5, room), x.dtype)),
        _Level(*np.zeros((4, room), x.dtype)),
        np.zeros((DEEPEST, 3, room), x.dtype),
        np.zeros((COMPONENTS + 3, 2 * MOST_LEARNED), x.dtype),
        np.zeros((3, COMPONENTS), x.dtype),
        residual,
        variance,
    )
    return residual, variance


@kernel
def _denoise(
    given: _Windows,
    lengths: Array,
    depths: Array,
    gains: Array,
    windows: _Windows,
    spare: _Windows,
    level: _Level,
    shrunk: Array,
    learned: Array,
    prior: Array,
    residual: Array,
    variance: Array,
) -> None:
    for r in range(lengths.size):
        n = lengths[r]
        end = MARGIN + n
        _start(given, r, n, windows, spare)
        for j in range(depths[r]):
            half = 1 << j
            first = MARGIN + 1 - 2 * half
            share, removed, error = shrunk[j, 0], shrunk[j, 1], shrunk[j, 2]
            _merge(windows, first, end, half, gains[r, j], spare, level, share)
            windows, spare = spare, windows
            _grade(level, first, end, half)
            _fit_prior(level, MARGIN - half, n, half, gains[r, j], learned, prior)
            _apply_rule(level, first, end, prior, removed, error)
        _follow_guide(windows, MARGIN + 1 - (1 << depths[r]), end, gains[r, depths[r]])
        for j in range(depths[r] - 1, -1, -1):
            _split(windows, end, 1 << j, shrunk[j, 0], shrunk[j, 1], shrunk[j, 2], spare)
            windows, spare = spare, windows
        for i in range(n):
            residual[r, i] = windows.residual[MARGIN + i]
            variance[r, i] = windows.error[MARGIN + i]


@inlined
def _start(given: _Windows, r: int, n: int, windows: _Windows, spare: _Windows) -> None:
    """Make each sample a window, and empty the margins."""
    for k in range(len(given)):
        empty = BEYOND_THE_ENDS[k]
        for i in range(MARGIN):
            windows[k][i] = windows[k][MARGIN + n + i] = empty
            spare[k][i] = spare[k][MARGIN + n + i] = empty
        source = given[k][r]
        target = windows[k][MARGIN:]
        for i in range(n):
            target[i] = source[i]


@inlined
def _merge(
    halves: _Windows,
    first: int,
    end: int,
    half: int,
    gain: float,
    whole: _Windows,
    level: _Level,
    shares: Array,
) -> None:
    """Join each window with the one that follows it, and write their coefficient."""
    real = shares.dtype.type
    left = halves.weight[first:end]
    right = halves.weight[first + half :]
    weight = whole.weight[first:]
    share = shares[first:]
    variance = level.variance[first:]
    for i in range(left.size):
        weight[i] = left[i] + right[i]
        share[i] = right[i] / weight[i]
    left = halves.noise[first:end]
    right = halves.noise[first + half :]
    noise = whole.noise[first:]
    for i in range(left.size):
        variance[i] = real(gain) * (left[i] + right[i])
        noise[i] = (real(1) - share[i]) ** 2 * left[i] + share[i] ** 2 * right[i]
    _weighted_mean(halves.mean[first:], half, share[: left.size], whole.mean[first:])
    _weighted_mean(halves.residual[first:], half, share[: left.size], whole.residual[first:])
    _weighted_mean(halves.error[first:], half, share[: left.size], whole.error[first:])
    means = halves.mean[first:]
    later = means[half:]
    difference = level.difference[first:]
    size = level.size[first:]
    for i in range(left.size):
        difference[i] = later[i] - means[i]
        size[i] = min(difference[i] * difference[i] / variance[i], real(LARGEST_SIZE))


@helper
def _weighted_mean(values: Array, half: int, share: Array, out: Array) -> None:
    later = values[half:]
    for i in range(share.size):
        out[i] = values[i] + share[i] * (later[i] - values[i])


@inlined
def _grade(level: _Level, first: int, end: int, half: int) -> None:
    """Grade each coefficient by its two nearest neighbours that share no sample with it."""
    real = level.size.dtype.type
    for i in range(1, min(2 * half, first) + 1):
        level.size[first - i] = 0
    for i in range(2 * half):
        level.size[end + i] = 0
    before = level.size[first - 2 * half :]
    after = level.size[first + 2 * half :]
    loudness = level.loudness[first:end]
    for i in range(loudness.size):
        grade = ((before[i] + after[i]) * real(0.5) - real(QUIET)) * real(1 / (LOUD - QUIET))
        loudness[i] = min(max(grade, real(0)), real(1))


@helper
def _likelihood(size: Any, variance: Any, component: Any, widest: Any) -> tuple[Any, Any]:
    """Return a coefficient's likelihood under one component, and the share that it would keep.

    The likelihood lacks a factor that all components share. `widest` is the share of the noise
    under the widest of them.
    """
    real = type(size)
    per_total = real(1) / (variance + component)
    noise_share = variance * per_total
    # exp(-u) as the 16th power of a series: np.exp does not vectorise.
    u = min(size * (noise_share - widest) * real(0.5 / 16), real(1.5))
    y = real(1) - u * (real(1) - u * (real(1 / 2) - u * real(1 / 6)))
    y *= y
    y *= y
    y *= y
    return np.sqrt(noise_share) * y * y, component * per_total


@inlined
def _fit_prior(
    level: _Level, first: int, n: int, half: int, gain: float, learned: Array, prior: Array
) -> None:
    """Write the components' variances, and their proportions in the quiet and the loud prior."""
    real = prior.dtype.type
    components = prior[0]
    differences = level.difference[first : first + n]
    variances = level.variance[first:]
    largest = real(0)
    for i in range(n):
        largest = max(largest, differences[i] ** 2 - real(UNEXPLAINED) * variances[i])
    narrowest = NARROWEST * gain * 2 / half
    ratio = min(max(largest / narrowest, RANGE[0]), RANGE[1]) ** (1 / (COMPONENTS - 2))
    for k in range(1, COMPONENTS):
        components[k] = narrowest * math.pow(ratio, k - 1)

    stride = max(half, n // MOST_LEARNED) | 1  # odd, so that no regular pattern is missed
    count = n // stride
    size, variance, loudness = learned[COMPONENTS], learned[COMPONENTS + 1], learned[COMPONENTS + 2]
    for i in range(count):
        place = first + stride // 2 + i * stride
        size[i] = level.size[place]
        variance[i] = level.variance[place]
        loudness[i] = level.loudness[place]
    for k in range(COMPONENTS):
        likelihood = learned[k]
        for i in range(count):
            widest = variance[i] / (variance[i] + components[COMPONENTS - 1])
            likelihood[i], _ = _likelihood(size[i], variance[i], components[k], widest)
    independent = n / (2 * half * max(count, 1))
    for loud in range(2):
        _maximise_likelihood(learned, loudness[:count], loud, independent, size, prior[1 + loud])


@inlined
def _maximise_likelihood(
    likelihoods: Array, loudness: Array, loud: int, weight: float, scratch: Array, shares: Array
) -> None:
    """Run EM for the proportions of one prior. Each coefficient counts for `weight` at most."""
    real = shares.dtype.type
    for k in range(COMPONENTS):
        shares[k] = 1 if k else START
    for _ in range(EM_STEPS):
        for i in range(loudness.size):
            mixed = real(0)
            for k in range(COMPONENTS):
                mixed += shares[k] * likelihoods[k, i]
            scratch[i] = (loudness[i] if loud else real(1) - loudness[i]) / mixed
        total = real(0)
        for k in range(COMPONENTS):
            gain = real(0)
            for i in range(loudness.size):
                gain += scratch[i] * likelihoods[k, i]
            shares[k] = shares[k] * gain * weight + (OTHERS if k else ZEROS[loud])
            total += shares[k]
        for k in range(COMPONENTS):
            shares[k] /= total


@inlined
def _apply_rule(
    level: _Level, first: int, end: int, prior: Array, removed: Array, error: Array
) -> None:
    """Write what the posterior mean takes from each coefficient, and the posterior variance."""
    real = prior.dtype.type
    components, quiet, loud = prior[0], prior[1], prior[2]
    for place in range(first, end):
        i = np.uint64(place)
        variance = level.variance[i]
        widest = variance / (variance + components[COMPONENTS - 1])
        most = components[COMPONENTS - 1] / (variance + components[COMPONENTS - 1])
        # Moments of what is kept less than by the widest component: near 0 or 1 none cancels.
        total = less = square = real(0)
        for k in range(COMPONENTS):
            likelihood, kept = _likelihood(level.size[i], variance, components[k], widest)
            chance = likelihood * (quiet[k] + level.loudness[i] * (loud[k] - quiet[k]))
            total += chance
            less += chance * (most - kept)
            square += chance * (most - kept) ** 2
        less /= total
        spread = max(square / total - less * less, real(0))
        removed[i] = level.difference[i] * (widest + less)
        error[i] = variance * (most - less + level.size[i] * spread)


@inlined
def _follow_guide(widest: _Windows, first: int, end: int, gain: float) -> None:
    """Take the guide's mean for a widest window whose samples say little, and do not refute it."""
    for i in range(first, end):
        noise = gain * widest.noise[i]
        trust = noise / (noise + DISTRUST * widest.error[i])
        if widest.residual[i] ** 2 > REFUTED * noise:
            trust *= REFUTED * noise / widest.residual[i] ** 2
        widest.residual[i] *= trust
        widest.error[i] = min(trust * widest.error[i] + (1 - trust) ** 2 * noise, noise)


@inlined
def _split(
    whole: _Windows, end: int, half: int, share: Array, removed: Array, error: Array, out: _Windows
) -> None:
    """Average what each window is told as the left half of one, and as the right of another."""
    real = share.dtype.type
    for place in range(MARGIN + 1 - half, end):
        i = np.uint64(place)
        k = np.uint64(place - half)
        as_left = whole.residual[i] - share[i] * removed[i]
        as_right = whole.residual[k] + (real(1) - share[k]) * removed[k]
        out.residual[i] = real(0.5) * (as_left + as_right)
    for place in range(MARGIN + 1 - half, end):
        i = np.uint64(place)
        k = np.uint64(place - half)
        as_left = whole.error[i] + share[i] ** 2 * error[i]
        as_right = whole.error[k] + (real(1) - share[k]) ** 2 * error[k]
        out.error[i] = real(0.5) * (as_left + as_right)
