"""The weights of the samples in the search and the fit.

A precise sample still holds all the signal that is no cycle, and that disturbs a fit as noise does.
So a sample's weight is 1 / (its noise variance + the variance of that signal), as in a model of
random effects. The weights of a segment have a mean of 1, so sums keep their unweighted size.
"""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.compiled.simd import load_upto
from xgeb.noise.model import Noise

# Weights lower the variance of a fit by the factor mean(variance) * mean(1 / variance) at most.
# Below this, the quicker search without them is as good.
MIN_GAIN = 1.2
MIN_MOVED = 0.05  # of the weight; what wrong weights cost is of the second order in their error
IGNORED = 1e100  # the variance of a sample that is to have no weight; float64 holds its square
NEGLIGIBLE = 1e-12  # a lower weight becomes 0, so that its products do not underflow in float32

# The estimate of the signal's variance has two false optima: 0 where a few precise samples happen
# to be calm, and a huge value where poor samples are worse than stated. It starts between them,
# from a multiple of a low quantile of the noise variances, which a few samples tell well enough.
START_MULTIPLE = 1e4
START_QUANTILE = 1 / 3
START_SAMPLES = 48
ITERATIONS = 4


def worthwhile(noise: Noise, lengths: Array) -> Array:
    """Return which series have noise levels that differ enough for weights to pay."""
    gains = np.zeros(lengths.size)
    if noise.profile is not None:
        _gains(noise.profile, np.where(noise.varies, lengths, 0), gains)
    return gains > MIN_GAIN


def variances_of(noise: Noise) -> Array:
    """Return the noise variance of each sample, for series that all have a profile."""
    assert noise.profile is not None
    sigma = noise.sigma[:, None] * np.sqrt(noise.profile)  # its square may overflow
    return np.clip(sigma, IGNORED**-0.5, IGNORED**0.5) ** 2


def weights_of(records: Array, residual: Array, variances: Array) -> Array:
    """Return the weights in these segments, and 0 elsewhere. `residual` is what is no cycle."""
    places = np.linspace(records["start"], records["stop"] - 1, START_SAMPLES, axis=1)
    sample = np.sort(variances[records["row"][:, None], places.astype(int)])
    start = START_MULTIPLE * sample[:, int(START_QUANTILE * START_SAMPLES)]
    weights = np.zeros(variances.shape, residual.dtype)
    _weigh(records, residual, variances, start, weights)
    return weights


def differ(new: Array, old: Array) -> Array:
    """Return the rows in which enough of the weight has moved to fit again."""
    return np.asarray(abs(new - old).sum(axis=1) > MIN_MOVED * (new + old).sum(axis=1))


@helper
def weighted(values: Any, weights: Array, i: int) -> Any:
    """Return a vector of values times the weights from i on. No weights stand for equal ones."""
    if weights.size:
        return values * load_upto(weights, i, weights.size, 0)
    return values


@kernel
def _gains(profile: Array, lengths: Array, gains: Array) -> None:
    for r in range(lengths.size):
        n = lengths[r]
        total = 0.0
        for i in range(n):
            total += 1.0 / profile[r, i]
        gains[r] = total / max(n, 1)  # a profile has a mean of 1


@kernel
def _weigh(records: Array, residual: Array, variances: Array, start: Array, weights: Array) -> None:
    for k in range(records.size):
        segment = records[k]
        y = residual[segment.row, segment.start : segment.stop]
        noise = variances[segment.row, segment.start : segment.stop]
        own = weights[segment.row, segment.start : segment.stop]
        signal = start[k]
        for _ in range(ITERATIONS):
            signal = _signal_variance(y, noise, signal)
        scale = 1 / _mean_weight(noise, signal)
        for i in range(own.size):
            weight = scale / (noise[i] + signal)
            own[i] = weight if weight > NEGLIGIBLE else 0.0


@helper
def _mean_weight(noise: Array, signal: float) -> float:
    total = 0.0
    for i in range(noise.size):
        total += 1 / (noise[i] + signal)
    return total / noise.size


@inlined
def _signal_variance(y: Array, noise: Array, signal: float) -> float:
    """Return a better estimate of the variance of y beyond its noise, by a step of Fisher scoring.

    That is a mean with the squares of the weights. None counts for more than the mean weight here,
    so that the estimate speaks for most of the series.
    """
    heaviest = _mean_weight(noise, signal)
    total = sum_y = excess = 0.0
    for i in range(y.size):
        share = min(1 / (noise[i] + signal), heaviest) ** 2
        value = np.float64(y[i])
        total += share
        sum_y += share * value
        excess += share * (value * value - noise[i])
    return max(excess / total - (sum_y / total) ** 2, 0.0)
