"""Uncorrelated noise of one level, measured in the finest wavelet level."""

import numpy as np

from xgeb.noise import scale
from xgeb.noise.model import Evidence, Model, Noise


def fit(evidence: Evidence) -> Noise:
    if evidence.known is not None:
        return evidence.known
    values, finest = evidence.transform.finest()
    if evidence.plain_mad:
        return Noise(scale.mad(values, finest["first"], finest["last"]))
    gap = np.where(finest["cyclic"], 0, finest["spacing"])  # a cycle must not lose its ends
    return Noise(scale.refined(values, finest["first"], finest["last"], gap))


MODEL = Model(fit, shortest=16)
