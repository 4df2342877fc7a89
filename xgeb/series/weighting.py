"""Samples of unequal precision, made into samples of one noise level for the DWT.

A wavelet coefficient adds its samples with fixed weights, so one poor sample would spoil all its
neighbours. Two estimators can weight each sample by its precision: the Kalman smoother, and the
weighted Haar transform. Their blend is a pilot estimate. Each poor sample is pulled to the pilot
until it is as good as a typical one, which is a step of the EM algorithm. The method then runs as
it does on any series. With equal precisions nothing is pulled, and with none the pilot stands in.
"""

import dataclasses

import numpy as np

from xgeb import sure
from xgeb.arrays import Array, put_rows, take_rows
from xgeb.compiled.jit import kernel
from xgeb.compiled.rows import row_sums
from xgeb.noise.model import Noise, Samples
from xgeb.series import gaps, weighted_haar
from xgeb.series.core import dwt
from xgeb.series.estimate import Estimate, Extras
from xgeb.settings import Settings

ROUGHEST = 100.0  # times the typical variance; more would cost the smoother its stiffest curves
HEAVIEST = 32.0  # times the mean precision; a few exact samples must not set the typical one
LIGHTEST = 1e-20  # of the typical precision; float32 holds the variance of such a sample
# Gaussian noise passes this many noise levels once in 150,000 samples. An estimate that lies
# farther from its sample is all but surely wrong, so it is held at this distance.
FARTHEST = 4.5
# A sample that is this many times as precise as a typical one, or more, trusts the pilot over a
# DWT that knows only the typical noise level.
PRECISE = 2.0
# Signal too weak for the pilot to show adds to its error, and not to its posterior variance.
UNSEEN = 1.2
CAUTION = 1.4  # times the noise's variance, in Wiener's rule: the pilot still holds some of it
PLAUSIBLE = 4.0  # times the pilot's variance: the square of a change that is half believed
MOST_DOUBT = 3.0  # times the posterior variance, which doubles the standard error
DISAGREEMENT = 0.5  # the mean squared distance from one estimate, if either may be the truth

# A fitted noise level rises some samples before a burst does. So it is held to this many times the
# variance of the steps on a sample's quieter side, which noise falls short of once in 3000 times.
SIDE = 12  # steps
LOOSEST = 16.0
TIGHTEST = 1.5


def sharpen(noise: Noise, samples: Samples) -> Noise:
    """Return the fitted noise, with the quiet samples right beside a burst known to be quiet."""
    if noise.profile is None:
        return noise
    rows = np.flatnonzero(noise.varies)
    part = take_rows(samples, rows)
    sigma = noise.sigma[rows]
    variances = noise.profile[rows]
    scratch = np.zeros(variances.shape[1] + 2 * SIDE, variances.dtype)
    step = part.rounding.step
    _hold_to_quieter_side(part.x, part.lengths, sigma, step, scratch, variances)
    if part.cycles is not None:  # where the cycles have stopped, taking them out makes steps
        _hold_to_quieter_side(part.with_cycles().x, part.lengths, sigma, step, scratch, variances)
    held = Noise.from_variances(variances, part.lengths, sigma)
    sharpened = Noise(noise.sigma.copy(), noise.varies, noise.profile.copy())
    put_rows(sharpened, rows, dataclasses.replace(held, varies=noise.varies[rows]))
    return sharpened


@dataclasses.dataclass(frozen=True)
class Weighted:
    """Series with their pilot estimate. The arrays are in units of each typical noise level."""

    sigma: Array  # the typical noise level: the root of the harmonic mean of the variances
    precision: Array  # of each sample; 1 past a series' end
    residual: Array  # of the pilot
    variance: Array  # of the pilot's error

    @classmethod
    def of(cls, samples: Samples, noise: Noise, settings: Settings, margin: float) -> "Weighted":
        """Fit the pilot, which is told noise levels `margin` times as high."""
        x = samples.x
        lengths = samples.lengths
        precision = np.ones_like(x)
        typical = np.empty(len(x))
        _precisions(noise.relative_variance(x), lengths, precision, typical)
        sigma = noise.sigma * np.sqrt(typical)
        scaled = dataclasses.replace(samples, x=x / (margin * sigma[:, None]).astype(x.dtype))
        unit = Noise(np.ones(len(x)), noise.varies, 1 / precision, noise.spectrum)
        residual, variance, doubt = _pilot(scaled, unit, precision, settings)
        if samples.known is None and noise.spectrum is None:
            _wiener_pass(scaled, unit, settings, residual, variance)
        residual *= margin
        return cls(sigma, precision, residual, variance + doubt)

    def equalise(self, samples: Samples, noise: Noise) -> tuple[Samples, Noise]:
        """Return the samples with the poor ones pulled to the pilot, and their one noise level."""
        x = samples.x.copy()
        left = np.empty(len(x))
        _pull(x, samples.lengths, self.sigma, self.precision, self.residual, left)
        rounding = dataclasses.replace(samples.rounding, coarse=np.zeros(len(x), bool))
        steady = Noise.constant(self.sigma * np.sqrt(left))
        steady.spectrum = noise.spectrum
        return dataclasses.replace(samples, x=x, rounding=rounding), steady

    def restore(self, inner: Estimate, lengths: Array, noise: Noise, extras: Extras) -> Estimate:
        """Return the estimate of the samples themselves, given that of the equalised ones."""
        sums = np.empty((2, lengths.size))
        pilot = self.residual, self.variance
        _restore(inner.residual, lengths, self.sigma, self.precision, *pilot, sums)
        dof, total_variance = sums
        estimate = Estimate.of(inner.residual, noise.sigma**2 * (lengths - dof), noise, extras)
        estimate.mean_variance = self.sigma**2 * total_variance / lengths
        estimate.kappa = inner.kappa
        estimate.branch = inner.branch
        if inner.variance is not None:
            own = inner.variance * (inner.noise.sigma / self.sigma)[:, None] ** 2
            own *= np.minimum(PRECISE / self.precision, 1)
            relative = (self.sigma / noise.sigma)[:, None] ** 2
            estimate.variance = np.maximum(UNSEEN * self.variance, own) * relative
        return estimate


def _pilot(
    samples: Samples, noise: Noise, precision: Array, settings: Settings
) -> tuple[Array, Array, Array | float]:
    """Return the blend's residual and posterior variance, and what the choice adds to that."""
    lengths = samples.lengths
    variance = noise.relative_variance(samples.x)
    # A fitted noise level often rises with the signal, so precisions would favour low values.
    # Their roots are the mildest weights under which a burst leaves its quiet neighbours alone.
    weight = np.sqrt(precision) if samples.known is None else precision
    levels = settings.depth(lengths), noise.by_level("haar", weighted_haar.DEEPEST) ** 2
    no_guide = np.zeros_like(samples.x), variance
    if settings.levels is not None:  # coarser levels are to stay, and the smoother knows none
        return *weighted_haar.denoise(samples.x, lengths, weight, variance, *levels, no_guide), 0.0
    # The smoother tries curves as rough as the noise. What poor samples hide may be rougher.
    roughest = 1 if samples.known is None else ROUGHEST  # a fitted level changes slowly
    unit = np.minimum(row_sums(variance, lengths) / lengths, roughest)[:, None].astype(weight.dtype)
    rough = Noise(np.sqrt(unit[:, 0], dtype=float), noise.varies, variance / unit, noise.spectrum)
    smoother = gaps.Smoother.of(samples, rough, with_variance=True)
    assert smoother.estimate.variance is not None
    curve = smoother.estimate.residual, smoother.estimate.variance * unit
    # Only a known sigma can be so large that a whole window says nothing.
    guide = no_guide if samples.known is None else curve
    x = smoother.close_breaks(samples).x
    haar = weighted_haar.denoise(x, lengths, weight, variance, *levels, guide)
    gram = np.empty((len(x), 2, 2))
    penalty = np.empty((len(x), 2))
    _weighted_risks((haar[0], curve[0]), (haar[1], curve[1]), precision, lengths, gram, penalty)
    share = sure.simplex_weights(gram, penalty, sweeps=1)[:, 1:].astype(x.dtype)
    residual = _between(haar[0], curve[0], share)
    variance = _between(haar[1], curve[1], share)
    if samples.known is not None:
        # Where every coefficient of a level holds a poor sample, the Haar transform sees no signal
        # there. The smoother infers it from the slower levels, and so knows what poor samples hide.
        variance = np.maximum(variance, curve[1] * (1 - precision))
    # Each is sure of its own model. How far they lie apart tells what the choice adds to the error,
    # unless that is so far that one of them is plainly wrong.
    doubt = np.minimum(DISAGREEMENT * (haar[0] - curve[0]) ** 2, MOST_DOUBT * variance)
    return residual, variance, doubt


def _between(first: Array, second: Array, share: Array) -> Array:
    return first + share * (second - first)


def _wiener_pass(
    samples: Samples, noise: Noise, settings: Settings, residual: Array, variance: Array
) -> None:
    """Improve the pilot's residual by Wiener's rule, with the pilot for the signal.

    A fitted noise level changes slowly, so a smooth wavelet can round off the Haar transform's
    corners in the noisy stretches. It knows no weights, so only small changes are believed.
    """
    wavelet = settings.longest_wavelet
    noisy = dwt(samples, wavelet, settings)
    signal = dwt(dataclasses.replace(samples, x=samples.x - residual), wavelet, settings)
    variances = noisy.collect_variance(noise.relative_variance(samples.x))
    _wiener(noisy.blocks.values, signal.blocks.values, variances, noisy.spans.ravel())
    _take_small_changes(noisy.inverse(), variance, samples.lengths, residual)


@kernel
def _wiener(values: Array, signal: Array, variances: Array, spans: Array) -> None:
    """Replace each value by the part to remove."""
    for span in spans:
        x = values[span.start : span.stop]
        pilot = signal[span.start : span.stop]
        variance = variances[span.start : span.stop]
        for i in range(x.size):
            noise = values.dtype.type(CAUTION) * variance[i]
            x[i] *= noise / (noise + pilot[i] * pilot[i])


@kernel
def _take_small_changes(proposed: Array, variance: Array, lengths: Array, residual: Array) -> None:
    real = residual.dtype.type
    for r in range(lengths.size):
        for i in range(lengths[r]):
            change = proposed[r, i] - residual[r, i]
            size = min(
                change * change / (real(PLAUSIBLE) * variance[r, i] + real(1e-30)), real(1e9)
            )
            residual[r, i] += change / (real(1) + size * size)


@kernel
def _hold_to_quieter_side(
    x: Array, lengths: Array, sigma: Array, step: Array, squares: Array, variances: Array
) -> None:
    real = x.dtype.type
    for r in range(lengths.size):
        n = lengths[r]
        if n == 0:
            continue
        row = x[r]
        variance = variances[r]
        inner = squares[SIDE:]
        for i in range(n - 1):
            inner[i] = min(abs(row[i + 1] - row[i]) / real(sigma[r]), real(1e10)) ** 2
        for i in range(SIDE):  # a side that passes an end says nothing
            squares[i] = inner[n - 1 + i] = 1e20
        rounding = real((step[r] / sigma[r]) ** 2 / 12)
        for i in range(n):
            before = after = real(0)
            for k in range(SIDE):
                before += squares[i + k]
                after += inner[i + k]
            quieter = min(before, after) * real(0.5 / SIDE) + rounding
            # The farther the fit is above the limit, the surer it is that the side knows better.
            excess = variance[i] / (real(LOOSEST) * quieter + real(1e-30))
            if excess > 1:
                variance[i] = quieter * (real(TIGHTEST) + real(LOOSEST - TIGHTEST) / excess)


@kernel
def _precisions(variances: Array, lengths: Array, precision: Array, typical: Array) -> None:
    """Write each series' typical variance, and the precisions in units of its inverse."""
    for r in range(lengths.size):
        n = lengths[r]
        row = variances[r]
        mean = np.inf
        for _ in range(32):
            limit = HEAVIEST * mean
            total = heaviest = 0.0
            for i in range(n):
                weight = min(1.0 / row[i], limit)
                total += weight
                heaviest = max(heaviest, weight)
            mean = total / n
            if heaviest < 2 * HEAVIEST * mean:
                break
        typical[r] = 1 / mean
        for i in range(n):
            precision[r, i] = min(max(typical[r] / row[i], LIGHTEST), 1 / LIGHTEST**0.5)


@kernel
def _weighted_risks(
    residuals: tuple[Array, Array],
    variances: tuple[Array, Array],
    precision: Array,
    lengths: Array,
    gram: Array,
    penalty: Array,
) -> None:
    """Write the terms of Stein's estimate, for a loss that weights each error by 1 / sigma.

    Unweighted, the estimate would be all noise of the poorest samples. Weighted by the precision,
    it would ignore the noisy stretches, where most of the error is. A sample whose noise is far
    beyond both estimates' errors says nothing about them, so its weight falls off faster.
    """
    for r in range(lengths.size):
        aa = ab = bb = a_penalty = b_penalty = 0.0
        for i in range(lengths[r]):
            weight = min(np.sqrt(precision[r, i]), 1e3 * precision[r, i])
            a = residuals[0][r, i]
            b = residuals[1][r, i]
            aa += weight * a * np.float64(a)
            ab += weight * a * np.float64(b)
            bb += weight * b * np.float64(b)
            a_penalty += weight * variances[0][r, i]
            b_penalty += weight * variances[1][r, i]
        gram[r, 0, 0] = aa
        gram[r, 0, 1] = gram[r, 1, 0] = ab
        gram[r, 1, 1] = bb
        penalty[r, 0] = a_penalty
        penalty[r, 1] = b_penalty


@kernel
def _pull(
    x: Array, lengths: Array, sigma: Array, precision: Array, residual: Array, left: Array
) -> None:
    """Pull the poor samples to the pilot, and write the mean variance of the noise that is left."""
    real = x.dtype.type
    for r in range(lengths.size):
        total = 0.0
        for i in range(lengths[r]):
            kept = min(precision[r, i], real(1))
            x[r, i] -= (real(1) - kept) * residual[r, i] * real(sigma[r])
            total += kept / precision[r, i]
        left[r] = total / lengths[r]


@kernel
def _restore(
    residual: Array,
    lengths: Array,
    sigma: Array,
    precision: Array,
    pilot: Array,
    variance: Array,
    sums: Array,
) -> None:
    """Add the pull to the residual. Sum the pilot's degrees of freedom, and its variance."""
    real = residual.dtype.type
    for r in range(lengths.size):
        dof = total = 0.0
        for i in range(lengths[r]):
            weight = precision[r, i]
            change = residual[r, i] / real(sigma[r]) - min(weight, real(1)) * pilot[r, i]
            whole = pilot[r, i] + min(real(PRECISE) / weight, real(1)) * change
            limit = real(FARTHEST) / np.sqrt(weight)
            residual[r, i] = min(max(whole, -limit), limit) * real(sigma[r])
            dof += min(variance[r, i] * weight, real(1))
            total += variance[r, i]
        sums[0, r] = dof
        sums[1, r] = total
