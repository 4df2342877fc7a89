"""Poisson noise, whose variance is the signal itself.

The counts, slightly smoothed, stand for that variance. Feeding the estimate back in did worse:
where it dips, so does the variance, and the dip is kept.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.rows import row_sums
from xgeb.compiled.simd import VECTOR, correlate, load_upto, maximum, store, store_upto
from xgeb.noise.model import Model, Noise, NoiseInputs

# The standard deviation of the Gaussian smoother, in samples. A wider one gives steadier variances,
# and blurs those of a sharp peak.
SMOOTHING = 1.5
RADIUS = 5  # samples; over three standard deviations
_GAUSSIAN = np.exp(-0.5 * (np.arange(-RADIUS, RADIUS + 1) / SMOOTHING) ** 2)
TAPS = tuple((_GAUSSIAN / _GAUSSIAN.sum()).tolist())
SMALLEST_VARIANCE = 0.004  # where nothing was counted; a variance of 0 could not be divided by
PACKING_TOLERANCE = 0.05  # packing may move a whole number this far


def fit(inputs: NoiseInputs) -> Noise:
    """Return the variance of each sample."""
    samples = inputs.samples
    x = samples.with_cycles().x
    variances = np.zeros_like(x)
    padded = np.zeros(x.shape[1] + 2 * RADIUS + VECTOR, x.dtype)
    _smooth(x, samples.lengths, samples.scale, samples.offset, padded, variances)
    is_noisy = x.any(axis=1)  # the same count throughout is no Poisson noise
    return Noise.from_variances(
        variances, samples.lengths, np.where(is_noisy, 1 / samples.scale, 0)
    )


@kernel
def _smooth(
    x: Array, lengths: Array, scale: Array, offset: Array, padded: Array, out: Array
) -> None:
    """Write the Gaussian means of the counts. Beyond a series' ends, nothing was counted."""
    for r in range(len(x)):
        row = x[r]
        variances = out[r]
        n = lengths[r]
        for i in range(0, n, VECTOR):
            counts = load_upto(row, i, n, 0) * scale[r] + offset[r]
            store(padded, RADIUS + i, maximum(counts, 0))
        for i in range(RADIUS):
            padded[RADIUS + n + i] = 0
        for i in range(0, n, VECTOR):
            store_upto(variances, i, n, correlate(TAPS, padded, i, 1) + SMALLEST_VARIANCE)


def check(values: Array) -> None:
    """Refuse values that are no counts. Gaps pass."""
    with np.errstate(invalid="ignore"):  # an infinite value is a gap too
        if values.min(initial=0) >= 0 and (values == np.rint(values)).all():
            return
        negative = values[(values < -PACKING_TOLERANCE) & (values > -np.inf)]
        fractional = values[abs(values - np.rint(values)) > PACKING_TOLERANCE]
    if negative.size:
        raise ValueError(
            f"noise='counts' is for counts, and {negative[0]:g} is negative. "
            "Denoise before subtracting a background, or mask them; or use noise='auto'."
        )
    if fractional.size:
        raise ValueError(
            f"noise='counts' is for counts, and {fractional[0]:g} is not whole. "
            "Multiply rates or scaled counts back to the numbers counted; or use noise='auto'."
        )


def keep_total(estimate: Array, total: Array) -> None:
    """Raise negative values to 0, and scale each row back to its total. NaN is a gap."""
    np.maximum(estimate, 0, out=estimate)
    lengths = np.full(len(estimate), estimate.shape[1])
    current = row_sums(np.fmax(estimate, 0), lengths)
    factor = total / np.where(current > 0, current, 1)
    estimate *= factor[:, None].astype(estimate.dtype)


MODEL = Model(fit, shortest=16, weights_samples=False)
