"""Uncorrelated noise of one level, measured in the finest wavelet level."""

import numpy as np

from xgeb.arrays import Array
from xgeb.noise.measure import scale
from xgeb.noise.model import Evidence, Model, Noise


def fit(evidence: Evidence) -> Noise:
    samples = evidence.samples
    if samples.known is not None:
        return samples.known
    return Noise.constant(level(evidence) * ~samples.rounding.held)


def level(evidence: Evidence) -> Array:
    """Return each series' noise level; 0 where that is only round-off."""
    values, finest = evidence.transform.finest()
    if evidence.plain_mad:
        sigma = scale.mad(values, finest["first"], finest["last"])
    else:
        gap = np.where(finest["cyclic"], 0, finest["spacing"])  # a cycle must not lose its ends
        sigma = scale.refined(values, finest["first"], finest["last"], gap)
    return scale.above_round_off(sigma, evidence.samples.x, evidence.samples.lengths)


MODEL = Model(fit, shortest=16)
