"""How far an estimate may be from the truth, by the posterior of the default method."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.noise.model import Noise, Samples
from xgeb.rules.base import sizes
from xgeb.series.estimate import Estimate
from xgeb.settings import Settings, resolve
from xgeb.wavelets.transform import Transform

# A level that looks like noise can still hold signal: too little for n coefficients to reveal, or
# the fine end of a texture that the next level shows. Without these floors on its variance, in
# noise variances, bands around real records cover as little as 84%.
UNSEEN = 0.15  # over sqrt(n)
INHERITED = 0.4  # of the next coarser level's


def reference(settings: Settings) -> Settings:
    """Return the settings whose posterior gives error bands: the default, under the same noise."""
    default = resolve()
    return dataclasses.replace(
        settings,
        method=default.method,
        wavelets=default.wavelets,
        levels=default.levels,
        invariant=default.invariant,
    )


def has_posterior(settings: Settings) -> bool:
    return settings == reference(settings)


def judge_by(estimate: Estimate, judge: Estimate) -> None:
    """Give an estimate that has no posterior the judge's variance, and their squared distance."""
    sigma = np.where(estimate.noise.sigma > 0, estimate.noise.sigma, 1)[:, None]
    estimate.variance = judge.variance + ((estimate.residual - judge.residual) / sigma) ** 2


def posterior_variance(transform: Transform, samples: Samples, noise: Noise) -> Array:
    """Return each sample's posterior variance over sigma^2, once the rule has run."""
    depths = (transform.spans["sigma"] > 0).sum(axis=1)
    sigma = np.where(noise.sigma > 0, noise.sigma, 1)[:, None]
    gains = (noise.by_level(transform.wavelet, transform.spans[0].size + 1) / sigma) ** 2
    detail = transform.spread_variance(_of_coefficients(transform))
    valid = valid_mask(samples.lengths, detail.shape[1]) & (depths > 0)[:, None]
    detail = np.where(valid, np.maximum(detail, 0), 0)  # elsewhere it may hold junk
    coarse = gains[np.arange(depths.size), depths] / 2.0**depths  # its noise is never shrunk
    return np.where(valid, detail * gains[:, :1] + coarse[:, None], 0)


def _of_coefficients(transform: Transform) -> Array:
    """Return sigma^2 t'(x) for each coefficient, over the finest level's sigma^2."""
    spans = transform.spans
    slopes = transform.blocks.slopes
    shrunk = spans["sigma"] > 0
    finest = np.where(shrunk[:, :1], spans["sigma"][:, :1], 1)
    gain = (spans["sigma"] / finest)[shrunk] ** 2
    floor = _least_slope(spans)[shrunk]
    starts = spans["start"][shrunk]
    counts = np.diff(np.r_[0, starts[1:], slopes.size])  # each span runs on to the next
    result = np.zeros_like(slopes)
    if starts.size:
        with np.errstate(invalid="ignore", over="ignore"):  # the padding between spans holds junk
            result[:] = np.maximum(slopes, np.repeat(floor, counts)) * np.repeat(gain, counts)
            if transform.variances is not None:
                result *= transform.variances
    return result


def _least_slope(spans: Array) -> Array:
    """Return the variance of the signal that each level may hold without showing it."""
    n = sizes(spans)
    mean_slope = np.where(spans["sigma"] > 0, np.clip(1 - spans["residual_dof"] / n, 0, 1), 0)
    inherited = np.zeros(spans.shape)
    for j in reversed(range(spans.shape[1] - 1)):
        inherited[:, j] = INHERITED * np.maximum(mean_slope[:, j + 1], inherited[:, j + 1])
    return np.asarray(np.maximum(UNSEEN / np.sqrt(n), inherited))
