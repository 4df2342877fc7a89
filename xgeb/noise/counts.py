"""Poisson noise, whose variance is the signal itself.

The counts, slightly smoothed, stand for that variance. Feeding the estimate back in did worse:
where it dips, so does the variance, and the dip is kept.
"""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import row_sums
from xgeb.compiled.simd import VECTOR, correlate, load_upto, maximum, store, store_upto
from xgeb.noise.model import Model, Noise, NoiseInputs, Samples

# The standard deviation of the Gaussian smoother, in samples. A wider one gives steadier variances,
# and blurs those of a sharp peak.
SMOOTHING = 1.5
RADIUS = 5  # samples; over three standard deviations
_GAUSSIAN = np.exp(-0.5 * (np.arange(-RADIUS, RADIUS + 1) / SMOOTHING) ** 2)
TAPS = tuple((_GAUSSIAN / _GAUSSIAN.sum()).tolist())
SMALLEST_VARIANCE = 0.004  # where nothing was counted; a variance of 0 could not be divided by
PACKING_TOLERANCE = 0.05  # packing may move a whole number this far

# Whether whole numbers scatter as sparse counts do. Given their sum, two Poisson counts of one rate
# are binomial, so (a - b)^2 / (a + b) has a mean of 1: that is their dispersion. A bucket tips more
# regularly than that, a switch stays, and showers differ more, the further apart the samples are.
ZEROS = 0.1  # of the samples, at least; with fewer, the default's own noise models serve
LAGS = (1, 2, 4)
FEWEST_PAIRS = 8  # with a sum of 2 or more; the others have the same dispersion under any law
LARGEST_DISPERSION = 12.0  # of one pair, so that a few edges do not decide
# The mean may miss 1 by a tolerance and some standard errors, but never by more than a limit.
DISPERSION_TOLERANCE = 0.1
STANDARD_ERRORS = 3.0
DISPERSION_LIMIT = 0.6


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


def are_sparse_counts(samples: Samples) -> Array:
    """Return the series of whole numbers that are often 0, and whose scatter is Poisson."""
    found = np.zeros(len(samples.x), bool)
    # The offset is one of the samples, and shows at once that most series are no counts.
    is_whole = abs(samples.offset - np.rint(samples.offset)) <= PACKING_TOLERANCE
    repeats_often = (samples.rounding.step > 0) | ~samples.rounding.noisy
    rows = np.flatnonzero(is_whole & repeats_often)
    if rows.size:
        _test_dispersion(samples.x, samples.lengths, rows, samples.scale, samples.offset, found)
    return found


@kernel
def _test_dispersion(
    x: Array, lengths: Array, rows: Array, scale: Array, offset: Array, found: Array
) -> None:
    buffer = np.empty(x.shape[1])
    for r in rows:
        counts = buffer[: lengths[r]]
        others = 0
        zeros = 0
        for i in range(counts.size):
            value = x[r, i] * scale[r] + offset[r]
            counts[i] = np.rint(value)
            others += (abs(value - counts[i]) > PACKING_TOLERANCE) | (counts[i] < 0)
            zeros += counts[i] == 0
        found[r] = others == 0 and zeros >= ZEROS * counts.size and not _comes_in_showers(counts)
        for lag in LAGS:
            if found[r]:
                found[r] = _is_poisson(counts, lag)


@inlined
def _comes_in_showers(counts: Array) -> bool:
    """Return whether a count is followed by another at once more often than a little later."""
    lag = LAGS[-1]
    at_once = 0
    later = 0
    for i in range(counts.size - lag):
        at_once += (counts[i] > 0) & (counts[i + 1] > 0) & (counts[i + lag] == 0)
        later += (counts[i] > 0) & (counts[i + 1] == 0) & (counts[i + lag] > 0)
    return at_once - later > STANDARD_ERRORS * math.sqrt(at_once + later)  # McNemar's test


@inlined
def _is_poisson(counts: Array, lag: int) -> bool:
    """Return whether the pairs of counts that lie `lag` apart have a dispersion near 1."""
    later = counts[lag:]
    pairs = 0
    dispersion = 0.0
    variance = 0.0
    for i in range(later.size):
        total = counts[i] + later[i]
        if total >= 2:
            pairs += 1
            dispersion += min((counts[i] - later[i]) ** 2 / total, LARGEST_DISPERSION)
            variance += 2 - 2 / total
    if pairs < FEWEST_PAIRS:
        return False
    allowed = DISPERSION_TOLERANCE + STANDARD_ERRORS * math.sqrt(variance) / pairs
    return abs(dispersion / pairs - 1) < min(allowed, DISPERSION_LIMIT)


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
