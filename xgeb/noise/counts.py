"""Poisson noise, whose variance is the signal itself.

The counts, slightly smoothed, stand for it. Feeding the estimate back in did worse: where it dips,
so does the variance, and the dip is kept.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.rows import row_sums
from xgeb.compiled.simd import VECTOR, correlate, load_upto, maximum, store, store_upto
from xgeb.noise.model import Model, Noise, NoiseInputs

SMOOTHING = 1.5
REACH = 5  # samples
_BELL = np.exp(-0.5 * (np.arange(-REACH, REACH + 1) / SMOOTHING) ** 2)
TAPS = tuple((_BELL / _BELL.sum()).tolist())
LEAST = 0.004  # the variance where nothing was counted
SLACK = 0.05  # packing may move a whole number this far
WAYS_OUT = {
    "negative": "Denoise before subtracting a background, or mask them",
    "not whole": "Multiply rates or scaled counts back to the numbers counted",
}


def fit(inputs: NoiseInputs) -> Noise:
    samples = inputs.samples
    x = samples.with_cycles().x
    variances = np.zeros_like(x)
    padded = np.zeros(x.shape[1] + 2 * REACH + VECTOR, x.dtype)
    _smooth(x, samples.lengths, samples.scale, samples.offset, padded, variances)
    counted = x.any(axis=1)  # the same count throughout is no Poisson noise
    return Noise.from_variances(variances, samples.lengths, counted / samples.scale)


@kernel
def _smooth(
    x: Array, lengths: Array, unit: Array, centre: Array, padded: Array, out: Array
) -> None:
    """Write the Gaussian means of the counts. Beyond a series' ends, nothing was counted."""
    for r in range(len(x)):
        row = x[r]
        variances = out[r]
        n = lengths[r]
        for i in range(0, n, VECTOR):
            counts = load_upto(row, i, n, 0) * unit[r] + centre[r]
            store(padded, REACH + i, maximum(counts, 0))
        for i in range(REACH):
            padded[REACH + n + i] = 0
        for i in range(0, n, VECTOR):
            store_upto(variances, i, n, correlate(TAPS, padded, i, 1) + LEAST)


def check(values: Array) -> None:
    """Refuse values that are no counts. Gaps pass."""
    with np.errstate(invalid="ignore"):  # an infinite value is a gap too
        if values.min(initial=0) >= 0 and (values == np.rint(values)).all():
            return
        faults = (values < -SLACK) & (values > -np.inf), abs(values - np.rint(values)) > SLACK
    for wrong, (why, way_out) in zip(faults, WAYS_OUT.items(), strict=True):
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
