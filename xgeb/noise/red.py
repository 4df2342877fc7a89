"""Correlated noise, whose variance may change slowly: weather, or what an instrument has smoothed.

Its spectrum is fitted to the finest wavelet levels, and extrapolated to the others. A sigma
measured in every level would take slow signal for noise, and erase it.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import kernel
from xgeb.noise import local_energy, scale, spectra, variance_hmm
from xgeb.noise.model import Model, Noise, NoiseInputs, Samples
from xgeb.rules.base import sizes
from xgeb.wavelets.transform import Transform

EDGE = 4.0  # noise levels; Gaussian noise makes so large a coefficient once in 16,000
ROUNDS = 8
SETTLED = 0.95  # a round that leaves more than this share of the fitted sigma is the last
INFLATED = 0.7  # a fit that falls below this share without the edges was mostly theirs
FEWEST_COEFFICIENTS = 32  # independent ones, for a level's sigma to be worth measuring


def fit(inputs: NoiseInputs) -> Noise:
    """Return each series' sigma and spectrum and, where it changes, the variance of each sample."""
    samples = inputs.samples
    swt = inputs.fine_levels(depths(samples.lengths))
    sigma, spectrum = sigma_and_spectrum(swt)
    if samples.known is None and not inputs.plain_mad:
        swt = _without_edges(inputs, swt, sigma, spectrum)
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


def _without_edges(inputs: NoiseInputs, swt: Transform, sigma: Array, spectrum: Array) -> Transform:
    """Return the fine levels of the series, less their edges where those have inflated the fit.

    The long filter spreads each edge over many coefficients, and the more in coarser levels. So
    the noise between frequent edges seems stronger and slower than it is.
    """
    samples = inputs.samples
    levels = depths(samples.lengths) * inputs.usable
    first_sigma = sigma
    edges = np.zeros_like(samples.x)
    obvious_edges = np.zeros_like(samples.x)  # from the rounds that each lowered the fit by much
    is_obvious = np.ones(sigma.size, bool)
    for _ in range(ROUNDS):  # each lower fit shows more of the edges
        found = _edges(inputs, sigma, spectrum)
        rest = Transform(samples.x - found, samples.lengths, "sym8", levels)
        lower, other = sigma_and_spectrum(rest)
        improved = lower < SETTLED * sigma
        if not improved.any():
            break
        is_obvious &= lower < INFLATED * sigma
        obvious_edges[is_obvious] = found[is_obvious]
        edges[improved] = found[improved]
        sigma = np.where(improved, lower, sigma)
        spectrum = np.where(improved, other, spectrum)
    if edges.any():
        # Where the noise varies, its loud stretches pass for edges too, little by little.
        without = dataclasses.replace(samples, x=samples.x - edges)
        _, varies = _local_energy(without, sigma, spectrum)
        doubtful = varies | (sigma >= INFLATED * first_sigma)
        edges[doubtful] = obvious_edges[doubtful]
    if not edges.any():
        return swt
    return Transform(samples.x - edges, samples.lengths, "sym8", levels)


def _edges(inputs: NoiseInputs, sigma: Array, spectrum: Array) -> Array:
    """Return the quick part of the edges that stand far out of this noise."""
    x = inputs.samples.x
    lengths = inputs.samples.lengths
    levels = depths(lengths) * inputs.usable
    haar = Transform(x, lengths, "haar", levels)
    limits = EDGE * sigma[:, None] * spectra.gains("haar", haar.spans.shape[-1])[spectrum]
    _keep_large(haar.blocks.values, haar.spans, limits)
    edges = haar.inverse()
    edges[~valid_mask(lengths * inputs.usable, x.shape[1])] = 0
    return edges


@kernel
def _keep_large(values: Array, spans: Array, limits: Array) -> None:
    for r in range(len(spans)):
        for j in range(spans.shape[1]):
            level = values[spans[r, j].start : spans[r, j].stop]
            for i in range(level.size):
                level[i] = level[i] if abs(level[i]) > limits[r, j] else 0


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


def _local_energy(
    samples: Samples, sigma: Array, spectrum: Array
) -> tuple[local_energy.Windows, Array]:
    """Return the noise's energy in windows, and the series in which it is heteroscedastic."""
    gains, dofs = spectra.second_differences()
    differences = local_energy.second_differences(samples.x, samples.lengths, dofs[spectrum])
    windows = local_energy.measure(
        samples.lengths,
        differences,
        reference=sigma * gains[spectrum],
        step=np.zeros(sigma.size),
        guard=local_energy.WIDE_GUARD,
    )
    return windows, (sigma > 0) & local_energy.is_heteroscedastic(windows)


def _fit_profile(samples: Samples, sigma: Array, spectrum: Array) -> Noise:
    """Return the noise, with a variance profile for each series that is heteroscedastic."""
    windows, varies = _local_energy(samples, sigma, spectrum)
    if not varies.any():
        return Noise.constant(sigma)
    variances = variance_hmm.fit_variances(
        windows, varies, samples.lengths, samples.x, variance_hmm.SLOW_TIMESCALES
    )
    return Noise.from_variances(variances, samples.lengths, sigma)


MODEL = Model(fit, shortest=64, margins=(1.03, 1.03), correlated=True)  # it needs three levels
