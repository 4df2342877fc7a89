"""Correlated noise, whose level may change slowly: weather, or what an instrument has smoothed.

Its spectrum is fitted to the finest levels, and carried to the others. A spread measured in every
level would take slow signal for noise, and erase it.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.noise.measure import constancy, scale, spectra, tracking, windows
from xgeb.noise.model import Evidence, Model, Noise
from xgeb.rules.base import sizes
from xgeb.wavelets.transform import Transform


def fit(evidence: Evidence) -> Noise:
    samples = evidence.samples
    fine = evidence.fine_levels(depths(samples.lengths))
    sigma, colour = level_and_colour(fine)
    if samples.known is not None:
        noise = samples.known
    else:
        sigma = scale.above_round_off(sigma, samples.x, samples.lengths)
        sigma *= samples.rounding.noisy & ~samples.rounding.held
        noise = _course(evidence, sigma, colour)
    if noise.profile is not None:
        fine.divide_by(fine.collect_variance(noise.profile), noise.varies)
        even_sigma, colour = level_and_colour(fine)
        sigma = np.where(noise.varies, even_sigma, sigma)
    return dataclasses.replace(noise, sigma=noise.sigma if samples.known else sigma, colour=colour)


def depths(lengths: Array) -> Array:
    """Return how many levels to measure: beyond those fitted, all with 32 coefficients or more."""
    return np.clip(np.frexp(lengths // 64)[1], spectra.FITTED, spectra.DEEPEST).astype(np.int64)


def level_and_colour(fine: Transform) -> tuple[Array, Array]:
    """Return the standard deviation of each series' noise, and the number of its spectrum."""
    first, last = fine.spans["first"], fine.spans["last"]
    # No gap: neighbouring coefficients correlate, so one's weight must not depend on another.
    spreads = scale.refined(fine.blocks.values, first, last, gap=np.zeros_like(first))
    return spectra.best_fit(spreads, sizes(fine.spans))


def _course(evidence: Evidence, sigma: Array, colour: Array) -> Noise:
    """Return the profile of each series whose level changes."""
    x, lengths = evidence.samples.x, evidence.samples.lengths
    gain, freedom = (column[colour] for column in spectra.second_differences())
    finest = windows.second_differences(x, lengths, freedom)
    seen = windows.measure(lengths, finest, sigma * gain, np.zeros(sigma.size), windows.WIDE)
    varies = (sigma > 0) & constancy.level_changes(seen)
    if not varies.any():
        return Noise.constant(sigma)
    variances = tracking.follow(seen, varies, lengths, x, tracking.SLOW_PACES)
    return Noise.from_variances(variances, lengths, sigma)


MODEL = Model(fit, shortest=64, margins=(1.03, 1.03), coloured=True)  # it needs three levels
