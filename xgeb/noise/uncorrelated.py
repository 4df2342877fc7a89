"""Uncorrelated noise of one level, measured in the finest wavelet level."""

import dataclasses
import functools

import numpy as np

from xgeb.arrays import Array, take_rows
from xgeb.noise import local_energy, roughness, scale, variance_hmm
from xgeb.noise.local_energy import Windows
from xgeb.noise.model import Model, Noise, NoiseInputs


def fit_white(inputs: NoiseInputs) -> Noise:
    samples = inputs.samples
    if samples.known is not None:
        return samples.known
    return Noise.constant(white_sigma(inputs) * ~samples.rounding.held)


def white_sigma(inputs: NoiseInputs) -> Array:
    """Return each series' noise level; 0 where that is only round-off."""
    values, finest = inputs.transform.finest()
    if inputs.plain_mad:
        sigma = scale.mad(values, finest["first"], finest["last"])
    else:
        gap = np.where(finest["cyclic"], 0, finest["spacing"])  # a cycle must not lose its ends
        sigma = scale.weighted_sigma(values, finest["first"], finest["last"], gap)
    return scale.above_round_off(sigma, inputs.samples.x, inputs.samples.lengths)


WHITE = Model(fit_white, shortest=16)


FEWEST_WINDOWS = 8


def fit_auto(inputs: NoiseInputs, surely_varies: bool = False) -> Noise:
    samples = inputs.samples
    if samples.known is not None:
        return samples.known
    rounding = samples.rounding
    sigma, finest = _finest(inputs, white_sigma(inputs))
    sigma = np.maximum(sigma, rounding.step / np.sqrt(12)) * rounding.noisy * inputs.usable
    seen = local_energy.measure(samples.lengths, finest, sigma, rounding.step)
    if rounding.coarse.any():  # most of their differences are 0, so the median says nothing
        sigma = np.where(rounding.coarse, sigma * np.sqrt(seen.mean_variance()), sigma)
    varies = seen.counts >= FEWEST_WINDOWS
    if not surely_varies:
        varies &= local_energy.level_changes(seen)
    if varies.any():
        varies = _without_signal(inputs, seen, varies, surely_varies)
    if not varies.any():
        return Noise.constant(sigma)
    variances = variance_hmm.follow(
        seen, varies, samples.lengths, samples.x, variance_hmm.ALL_TIMESCALES
    )
    followed = Noise.from_variances(variances, samples.lengths, seen.reference)
    return dataclasses.replace(followed, sigma=np.where(varies, followed.sigma, sigma))


def _without_signal(inputs: NoiseInputs, seen: Windows, varies: Array, surely: bool) -> Array:
    """Take rough signal out of the windows; return the series whose level still changes."""
    levels = inputs.fine_levels(roughness.LEVELS * varies)
    rough = roughness.measure(seen, levels, varies, inputs.samples.times)
    for energy in (seen.energy, seen.strict):
        np.minimum(energy, rough.ceiling, out=energy)
    if not surely:
        rows = np.flatnonzero(varies)
        own = take_rows(seen, rows)
        varies = varies.copy()
        varies[rows] = local_energy.level_changes(own) & ~roughness.explains(
            own, take_rows(rough, rows)
        )
    if inputs.samples.times is None:
        local_energy.widen_band(seen, inputs.samples.x, varies)
        np.minimum(seen.energy, rough.ceiling, out=seen.energy)
    return varies


def _finest(inputs: NoiseInputs, sigma: Array) -> tuple[Array, local_energy.Differences]:
    """Return the level, and values that are mostly noise, one for each sample."""
    samples = inputs.samples
    transform = inputs.transform
    if samples.times is not None:
        # Where the signal is steep, dropping a gap leaves a step, and that would pass for noise.
        finest = local_energy.in_true_time(samples.x, samples.lengths, samples.times)
        last = finest.first + samples.lengths
        own = scale.weighted_sigma(finest.values, finest.first, last, np.zeros_like(last))
        return np.minimum(sigma, 1.05 * own), finest  # `own` is the less precise
    if not (transform.is_plain("sym8")):
        transform = inputs.fine_levels(np.ones_like(samples.lengths))
    values, spans = transform.finest()
    return sigma, local_energy.Differences(values, spans["first"].copy(), np.full(sigma.size, 0.53))


AUTO = Model(fit_auto, shortest=16, margins=(1.02, 1.05), rounded=True, wiener_pass=True)


VARYING = dataclasses.replace(
    AUTO, fit=functools.partial(fit_auto, surely_varies=True), shortest=64
)
