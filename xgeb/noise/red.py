"""Correlated noise, whose level may change slowly: weather, or what an instrument has smoothed.

Its spectrum is fitted to the finest levels, and carried to the others. A spread measured in every
level would take slow signal for noise, and erase it.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.noise import local_energy, scale, spectra, variance_hmm
from xgeb.noise.model import Model, Noise, NoiseInputs
from xgeb.rules.base import sizes
from xgeb.wavelets.transform import Transform


def fit(inputs: NoiseInputs) -> Noise:
    samples = inputs.samples
    fine = inputs.fine_levels(depths(samples.lengths))
    sigma, spectrum = level_and_spectrum(fine)
    if samples.known is not None:
        noise = samples.known
    else:
        sigma = scale.above_round_off(sigma, samples.x, samples.lengths)
        sigma *= samples.rounding.noisy & ~samples.rounding.held
        noise = _course(inputs, sigma, spectrum)
    if noise.profile is not None:
        fine.equalise(noise.profile, noise.varies)
        even_sigma, spectrum = level_and_spectrum(fine)
        sigma = np.where(noise.varies, even_sigma, sigma)
    return dataclasses.replace(
        noise, sigma=noise.sigma if samples.known else sigma, spectrum=spectrum
    )


def depths(lengths: Array) -> Array:
    """Return how many levels to measure: beyond those fitted, all with 32 coefficients or more."""
    return np.clip(np.frexp(lengths // 64)[1], spectra.FITTED, spectra.DEEPEST).astype(np.int64)


def level_and_spectrum(fine: Transform) -> tuple[Array, Array]:
    """Return the standard deviation of each series' noise, and the number of its spectrum."""
    first = fine.spans["first"]
    last = fine.spans["last"]
    # No gap: neighbouring coefficients correlate, so one's weight must not depend on another.
    spreads = scale.weighted_sigma(fine.blocks.values, first, last, gap=np.zeros_like(first))
    return spectra.best_fit(spreads, sizes(fine.spans))


def _course(inputs: NoiseInputs, sigma: Array, spectrum: Array) -> Noise:
    """Return the profile of each series whose level changes."""
    x = inputs.samples.x
    lengths = inputs.samples.lengths
    gain, dof = (column[spectrum] for column in spectra.second_differences())
    finest = local_energy.second_differences(x, lengths, dof)
    seen = local_energy.measure(
        lengths, finest, sigma * gain, np.zeros(sigma.size), local_energy.WIDE
    )
    varies = (sigma > 0) & local_energy.level_changes(seen)
    if not varies.any():
        return Noise.constant(sigma)
    variances = variance_hmm.follow(seen, varies, lengths, x, variance_hmm.SLOW_TIMESCALES)
    return Noise.from_variances(variances, lengths, sigma)


MODEL = Model(fit, shortest=64, margins=(1.03, 1.03), correlated=True)  # it needs three levels
