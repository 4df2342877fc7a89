"""Uncorrelated noise, whose level may change, in data that may be rounded.

A series whose level looks constant takes the quick way of white noise.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array, take_rows
from xgeb.noise import white
from xgeb.noise.measure import constancy, roughness, scale, tracking, windows
from xgeb.noise.measure.windows import Windows
from xgeb.noise.model import Evidence, Model, Noise
from xgeb.wavelets.transform import Transform

FEWEST_WINDOWS = 8


def fit(evidence: Evidence, surely_varies: bool = False) -> Noise:
    samples = evidence.samples
    if samples.known is not None:
        return samples.known
    rounding = samples.rounding
    sigma, finest = _finest(evidence, white.level(evidence))
    sigma = np.maximum(sigma, rounding.step / np.sqrt(12)) * rounding.noisy * evidence.usable
    seen = windows.measure(samples.lengths, finest, sigma, rounding.step)
    if rounding.coarse.any():  # most of their differences are 0, so the median says nothing
        sigma = np.where(rounding.coarse, sigma * np.sqrt(seen.mean_variance()), sigma)
    varies = seen.counts >= FEWEST_WINDOWS
    if not surely_varies:
        varies &= constancy.level_changes(seen)
    if varies.any():
        varies = _without_signal(evidence, seen, varies, surely_varies)
    if not varies.any():
        return Noise.constant(sigma)
    variances = tracking.follow(seen, varies, samples.lengths, samples.x, tracking.ALL_PACES)
    followed = Noise.from_variances(variances, samples.lengths, seen.reference)
    return dataclasses.replace(followed, sigma=np.where(varies, followed.sigma, sigma))


def _without_signal(evidence: Evidence, seen: Windows, varies: Array, surely: bool) -> Array:
    """Take rough signal out of the windows; return the series whose level still changes."""
    levels = evidence.fine_levels(roughness.LEVELS * varies)
    rough = roughness.measure(seen, levels, varies, evidence.samples.times)
    for energy in (seen.energy, seen.strict):
        np.minimum(energy, rough.ceiling, out=energy)
    if not surely:
        rows = np.flatnonzero(varies)
        own, varies = take_rows(seen, rows), varies.copy()
        varies[rows] = constancy.level_changes(own) & ~roughness.explains(
            own, take_rows(rough, rows)
        )
    if evidence.samples.times is None:
        windows.widen_band(seen, evidence.samples.x, varies)
        np.minimum(seen.energy, rough.ceiling, out=seen.energy)
    return varies


def _finest(evidence: Evidence, sigma: Array) -> tuple[Array, windows.Differences]:
    """Return the level, and values that are mostly noise, one for each sample."""
    samples, transform = evidence.samples, evidence.transform
    if samples.times is not None:
        # Where the signal is steep, dropping a gap leaves a step, and that would pass for noise.
        finest = windows.in_true_time(samples.x, samples.lengths, samples.times)
        last = finest.first + samples.lengths
        own = scale.refined(finest.values, finest.first, last, np.zeros_like(last))
        return np.minimum(sigma, 1.05 * own), finest  # `own` is the less precise
    if not (isinstance(transform, Transform) and transform.is_plain("sym8")):
        transform = evidence.fine_levels(np.ones_like(samples.lengths))
    values, spans = transform.finest()
    return sigma, windows.Differences(values, spans["first"].copy(), np.full(sigma.size, 0.53))


MODEL = Model(fit, shortest=16, margins=(1.02, 1.05), rounded=True, polished=True)
