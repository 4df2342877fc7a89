"""Correlated noise, whose variance may change slowly: weather, or what an instrument has smoothed.

Its spectrum is fitted to the finest wavelet levels, and extrapolated to the others. A sigma
measured in every level would take slow signal for noise, and erase it.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.noise import local_energy, scale, spectra, variance_hmm
from xgeb.noise.model import Model, Noise, NoiseInputs, Samples
from xgeb.rules.base import sizes
from xgeb.wavelets.transform import Transform

FEWEST_COEFFICIENTS = 32  # independent ones, for a level's sigma to be worth measuring


def fit(inputs: NoiseInputs) -> Noise:
    """Return each series' sigma and spectrum and, where it changes, the variance of each sample."""
    samples = inputs.samples
    swt = inputs.fine_levels(depths(samples.lengths))
    sigma, spectrum = sigma_and_spectrum(swt)
    if samples.known is not None:
        noise = samples.known
    else:
        sigma = scale.above_round_off(sigma, samples.x, samples.lengths)
        sigma = np.where(samples.rounding.noisy & ~samples.rounding.held, sigma, 0)
        noise = _fit_profile(samples, sigma, spectrum)
    if noise.profile is not None:  # fit again, to coefficients that now have one variance
        swt.equalise(np.maximum(noise.profile, 1e-30, dtype=samples.x.dtype), noise.varies)
        refitted_sigma, spectrum = sigma_and_spectrum(swt)
        sigma = np.where(noise.varies, refitted_sigma, sigma)
    if samples.known is not None:
        sigma = samples.known.sigma
    return dataclasses.replace(noise, sigma=sigma, spectrum=spectrum)


def depths(lengths: Array) -> Array:
    """Return how many levels to measure: those that are fitted, and all with enough values."""
    # Level j has length / 2^j coefficients, and the exponent from frexp is floor(log2) + 1.
    _, with_enough = np.frexp(lengths // (2 * FEWEST_COEFFICIENTS))
    return np.clip(with_enough, spectra.FITTED, spectra.DEEPEST).astype(np.int64)


def sigma_and_spectrum(swt: Transform) -> tuple[Array, Array]:
    """Return the standard deviation of each series' noise, and the index of its spectrum."""
    first = swt.spans["first"]
    last = swt.spans["last"]
    # No gap: neighbouring coefficients correlate, so one's weight must not depend on another.
    level_sigmas = scale.weighted_sigma(swt.blocks.values, first, last, gap=np.zeros_like(first))
    return spectra.best_fit(level_sigmas, sizes(swt.spans))


def _fit_profile(samples: Samples, sigma: Array, spectrum: Array) -> Noise:
    """Return the noise, with a variance profile for each series that is heteroscedastic."""
    gains, dofs = spectra.second_differences()
    differences = local_energy.second_differences(samples.x, samples.lengths, dofs[spectrum])
    windows = local_energy.measure(
        samples.lengths,
        differences,
        reference=sigma * gains[spectrum],
        step=np.zeros(sigma.size),
        guard=local_energy.WIDE_GUARD,
    )
    varies = (sigma > 0) & local_energy.is_heteroscedastic(windows)
    if not varies.any():
        return Noise.constant(sigma)
    variances = variance_hmm.fit_variances(
        windows, varies, samples.lengths, samples.x, variance_hmm.SLOW_TIMESCALES
    )
    return Noise.from_variances(variances, samples.lengths, sigma)


MODEL = Model(fit, shortest=64, margins=(1.03, 1.03), correlated=True)  # it needs three levels
