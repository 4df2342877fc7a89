"""Poisson noise, whose variance is the signal itself.

The counts, slightly smoothed, stand for it. Feeding the estimate back in did worse: where it dips,
so does the variance, and the dip is kept.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from xgeb.arrays import Array, filled
from xgeb.compiled.sums import row_sums
from xgeb.noise.model import Evidence, Model, Noise

SMOOTHING = 1.5  # samples
LEAST = 0.004  # the variance where nothing was counted
SLACK = 0.05  # packing may move a whole number this far


def fit(evidence: Evidence) -> Noise:
    samples = evidence.samples
    inside = filled(samples.lengths, samples.x.shape[1])
    x = samples.x if samples.taken is None else samples.x + samples.taken
    unit, centre = (v[:, None].astype(x.dtype) for v in (samples.unit, samples.centre))
    counts = np.maximum(x * unit + centre, 0) * inside
    variances = gaussian_filter1d(counts, SMOOTHING, mode="constant", truncate=3)
    variances += LEAST
    variances *= inside
    counted = x.any(axis=1)  # the same count throughout is no Poisson noise
    return Noise.from_variances(variances, samples.lengths, counted / samples.unit)


def check(values: Array) -> None:
    """Refuse values that are no counts. NaN is a gap."""
    for wrong, why, way_out in (
        (values < -SLACK, "negative", "Denoise before subtracting a background, or mask them"),
        (
            abs(values - np.rint(values)) > SLACK,
            "not whole",
            "Multiply rates or scaled counts back to the numbers counted",
        ),
    ):
        if wrong.any():
            raise ValueError(
                f"noise='counts' is for counts, and {values[wrong][0]:g} is {why}. "
                f"{way_out}; or use noise='auto'."
            )


def keep_total(estimate: Array, total: Array) -> None:
    """Raise negative values to 0, and scale each row back to its total. NaN is a gap."""
    np.maximum(estimate, 0, out=estimate)
    now = row_sums(np.fmax(estimate, 0), np.full(len(estimate), estimate.shape[1]))
    estimate *= (total / np.where(now > 0, now, 1))[:, None].astype(estimate.dtype)


MODEL = Model(fit, shortest=16)
