"""Three models of uncorrelated noise, all measured in the finest wavelet level.

- "white" has one sigma for the whole series.
- "varying" has a variance that changes along the series, which a hidden Markov model follows. The
  data may be quantised.
- "auto", the default, is "varying" for the series that fail a test of homoscedasticity. The others
  take the quick way of white noise.
"""

import dataclasses
import functools

import numpy as np

from xgeb.arrays import Array, take_rows
from xgeb.noise import local_energy, roughness, scale, variance_hmm
from xgeb.noise.local_energy import Differences, Windows
from xgeb.noise.model import Model, Noise, NoiseInputs

FEWEST_WINDOWS = 8  # the test of homoscedasticity compares at least two means of four
# Sigma from divided differences is less precise than from wavelets. It is used only where it is
# lower by more than this factor.
DIVIDED_DIFFERENCE_MARGIN = 1.05


def fit_white(inputs: NoiseInputs) -> Noise:
    """Return one sigma for each series."""
    samples = inputs.samples
    if samples.known is not None:
        return samples.known
    return Noise.constant(np.where(samples.rounding.held, 0, white_sigma(inputs)))


def white_sigma(inputs: NoiseInputs) -> Array:
    """Return the sigma of each series' finest level; 0 where that is only round-off."""
    values, finest = inputs.transform.finest()
    if inputs.plain_mad:
        sigma = scale.mad(values, finest["first"], finest["last"])
    else:
        gap = np.where(finest["cyclic"], 0, finest["spacing"])  # a cycle must not lose its ends
        sigma = scale.weighted_sigma(values, finest["first"], finest["last"], gap)
    return scale.above_round_off(sigma, inputs.samples.x, inputs.samples.lengths)


def fit_auto(inputs: NoiseInputs, surely_varies: bool = False) -> Noise:
    """Return each series' sigma and, where its variance changes, the variance of each sample."""
    samples = inputs.samples
    if samples.known is not None:
        return samples.known
    rounding = samples.rounding
    sigma, differences = _sigma_and_differences(inputs)
    sigma = np.maximum(sigma, rounding.step / np.sqrt(12))  # that of quantisation alone
    sigma = np.where(rounding.noisy & inputs.usable, sigma, 0)
    windows = local_energy.measure(samples.lengths, differences, sigma, rounding.step)
    if rounding.coarse.any():  # most of their differences are 0, so the MAD says nothing
        sigma = np.where(rounding.coarse, sigma * np.sqrt(windows.mean_variance()), sigma)

    varies = windows.counts >= FEWEST_WINDOWS
    if not surely_varies:
        varies &= local_energy.is_heteroscedastic(windows)
    if varies.any():
        varies = _discount_rough_signal(inputs, windows, varies, surely_varies)
    if not varies.any():
        return Noise.constant(sigma)

    variances = variance_hmm.fit_variances(
        windows, varies, samples.lengths, samples.x, variance_hmm.ALL_TIMESCALES
    )
    noise = Noise.from_variances(variances, samples.lengths, windows.reference)
    return dataclasses.replace(noise, sigma=np.where(varies, noise.sigma, sigma))


def _sigma_and_differences(inputs: NoiseInputs) -> tuple[Array, Differences]:
    """Return each series' sigma, and its samples after a high-pass filter."""
    samples = inputs.samples
    sigma = white_sigma(inputs)
    if samples.times is not None:
        # Where the signal is steep, dropping a gap leaves a step, and that would pass for noise.
        differences = local_energy.divided_differences(samples.x, samples.lengths, samples.times)
        first = differences.first
        last = first + samples.lengths
        in_true_time = scale.weighted_sigma(differences.values, first, last, np.zeros_like(last))
        return np.minimum(sigma, DIVIDED_DIFFERENCE_MARGIN * in_true_time), differences
    transform = inputs.transform
    if not transform.is_plain("sym8"):
        transform = inputs.fine_levels(np.ones_like(samples.lengths))
    values, spans = transform.finest()
    dof = np.full(sigma.size, local_energy.SYM8_DOF)
    return sigma, Differences(values, spans["first"].copy(), dof)


def _discount_rough_signal(
    inputs: NoiseInputs, windows: Windows, varies: Array, surely_varies: bool
) -> Array:
    """Take rough signal out of the local energy; return the series whose variance still changes."""
    samples = inputs.samples
    swt = inputs.fine_levels(np.where(varies, roughness.LEVELS, 0))
    rough = roughness.measure(windows, swt, varies, samples.times)
    np.minimum(windows.energy, rough.ceiling, out=windows.energy)
    np.minimum(windows.robust_energy, rough.ceiling, out=windows.robust_energy)
    if not surely_varies:
        rows = np.flatnonzero(varies)
        suspects = take_rows(windows, rows)
        is_signal = roughness.explains_bursts(suspects, take_rows(rough, rows))
        varies = varies.copy()
        varies[rows] = local_energy.is_heteroscedastic(suspects) & ~is_signal
    if samples.times is None:
        local_energy.widen_band(windows, samples.x, varies)
        np.minimum(windows.energy, rough.ceiling, out=windows.energy)
    return varies


WHITE = Model(fit_white, shortest=16)
AUTO = Model(fit_auto, shortest=16, margins=(1.02, 1.05), rounded=True)
VARYING = dataclasses.replace(
    AUTO, fit=functools.partial(fit_auto, surely_varies=True), shortest=64
)
