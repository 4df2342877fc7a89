"""How far the default's estimate may be from the truth, by its own posterior."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, filled
from xgeb.noise.model import Noise, Samples
from xgeb.options import Settings, resolve
from xgeb.rules.base import sizes
from xgeb.wavelets.transform import Transform

# A level that looks like noise can still hold signal: too little for n coefficients to reveal, or
# the fine end of a texture that the next level shows. Without these floors on its variance, in
# noise variances, bands around real records cover as little as 84%.
UNSEEN = 0.15  # over sqrt(n)
INHERITED = 0.4  # of the next coarser level's


def reference(settings: Settings) -> Settings:
    """Return the settings whose posterior gives error bands: the default, under the same noise."""
    usual = resolve()
    return dataclasses.replace(
        settings,
        method=usual.method,
        wavelets=usual.wavelets,
        levels=usual.levels,
        invariant=usual.invariant,
    )


def is_reference(settings: Settings) -> bool:
    return settings == reference(settings)


def variance(
    transform: Transform, samples: Samples, noise: Noise, variances: Array | None
) -> Array:
    """Return each sample's posterior variance over sigma^2, once the rule has run."""
    depths = (transform.spans["sigma"] > 0).sum(axis=1)
    sigma = np.where(noise.sigma > 0, noise.sigma, 1)[:, None]
    gains = (noise.levels(transform.wavelet, transform.spans[0].size + 1) / sigma) ** 2
    detail = np.zeros_like(samples.x)
    transform.spread_variance(_of_coefficients(transform, variances), detail)
    coarse = gains[np.arange(depths.size), depths] / 2.0**depths  # its noise is never shrunk
    total = np.maximum(detail, 0) * gains[:, :1] + coarse[:, None]
    return np.asarray(total * filled(samples.lengths, total.shape[1]))


def _of_coefficients(transform: Transform, variances: Array | None) -> Array:
    """Return sigma^2 t'(x) for each coefficient, over the finest level's sigma^2."""
    spans, slopes = transform.spans, transform.blocks.slopes
    live = spans["sigma"] > 0
    gain = (spans["sigma"] / np.where(live[:, :1], spans["sigma"][:, :1], 1))[live] ** 2
    floor = _least_slope(spans)[live]
    starts = spans["start"][live]
    counts = np.diff(np.r_[0, starts[1:], slopes.size])  # each span runs on to the next
    result = np.zeros_like(slopes)
    if starts.size:
        with np.errstate(invalid="ignore", over="ignore"):  # the padding between spans holds junk
            result[:] = np.maximum(slopes, np.repeat(floor, counts)) * np.repeat(gain, counts)
            result *= 1 if variances is None else variances
    return result


def _least_slope(spans: Array) -> Array:
    """Return the variance of the signal that each level may hold without showing it."""
    n = sizes(spans)
    seen = (spans["sigma"] > 0) * np.clip(1 - spans["taken"] / n, 0, 1)
    inherited = np.zeros(spans.shape)
    for j in reversed(range(spans.shape[1] - 1)):
        inherited[:, j] = INHERITED * np.maximum(seen[:, j + 1], inherited[:, j + 1])
    return np.asarray(np.maximum(UNSEEN / np.sqrt(n), inherited))
