"""The method itself: a DWT, a GEB rule for each level, and the inverse DWT."""

import numpy as np

from xgeb.noise import MODELS
from xgeb.noise.model import Noise, Samples
from xgeb.series import stderr
from xgeb.series.estimate import Estimate, Extras, sure_blend
from xgeb.settings import Settings
from xgeb.wavelets.transform import Transform


def wavelet_shrinkage(
    samples: Samples,
    noise: Noise,
    settings: Settings,
    extras: Extras,
    ready: Transform | None = None,
) -> Estimate:
    """Denoise each series with each wavelet, and blend the results by Stein's risk estimate.

    `ready` is a DWT of these samples that the caller has made already. It is used up.
    """
    estimates = []
    for wavelet in settings.wavelets:
        coefficients = dwt(samples, wavelet, settings, ready)
        standardise(coefficients, samples, noise, settings, extras)
        settings.method.shrink(coefficients.blocks)  # one GEB rule for each level
        estimates.append(inverse_dwt(coefficients, samples, noise, settings, extras))
    estimate, _ = sure_blend(estimates, samples.lengths)
    estimate.gather_levels(estimates)
    return estimate


def dwt(
    samples: Samples, wavelet: str, settings: Settings, ready: Transform | None = None
) -> Transform:
    """Return the discrete wavelet transform: stationary or decimated, as the settings say."""
    if ready is not None and ready.wavelet == wavelet:
        return ready
    return Transform(
        samples.x,
        samples.lengths,
        wavelet,
        settings.depth(samples.lengths),
        invariant=settings.invariant,
        periodic=settings.boundary == "periodic",
    )


def standardise(
    coefficients: Transform, samples: Samples, noise: Noise, settings: Settings, extras: Extras
) -> None:
    """Give all the coefficients of a level one noise level, and note it for the rule."""
    spans = coefficients.spans
    sigma = noise.by_level(coefficients.wavelet, spans.shape[-1])[:, :-1]
    has_coefficients = spans["last"] > spans["first"]
    spans["sigma"] = np.where(has_coefficients, margin(samples, noise, settings) * sigma, 0)
    if extras.variance or noise.profile is not None:
        coefficients.keep_slopes()
    if noise.profile is not None:
        coefficients.equalise(noise.profile, noise.varies)
    if extras.watcher is not None:
        extras.watcher(coefficients.wavelet, coefficients.blocks.values, spans)


def inverse_dwt(
    coefficients: Transform, samples: Samples, noise: Noise, settings: Settings, extras: Extras
) -> Estimate:
    """Return the estimate. The rule has left x - t(x), so the inverse DWT gives the residual."""
    divergence = coefficients.divergence() / margin(samples, noise, settings) ** 2
    variance = stderr.posterior_variance(coefficients, samples, noise) if extras.variance else None
    estimate = Estimate.of(coefficients.inverse(), divergence, noise, extras)
    estimate.variance = variance
    estimate.note_levels(coefficients.spans)
    return estimate


def margin(samples: Samples, noise: Noise, settings: Settings) -> float:
    """Return the factor by which the rules are told more noise than was fitted."""
    if samples.known is not None:
        return 1.0
    constant, varying = MODELS[settings.noise].margins
    return constant if noise.profile is None else varying
