"""How much of the finest wavelet level is a floor of white noise, and how much is signal.

White noise has the same variance in every band of frequencies. Weather has a spectrum that goes on
falling to the last band, and then the finest level is no measure of noise. So the robust variances
of the finest bands are compared with a table of hypotheses: a signal's spectrum, over a floor of
some height. The floor's share is its posterior mean, with a margin to the safer side.

The priors are empirical. Each trades noise that is left in against weather that is erased.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import pywt

from xgeb.arrays import Array
from xgeb.compiled import workspace
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    reduce_add,
    store_upto,
)
from xgeb.noise import scale
from xgeb.noise.model import FLOOR, Noise, Samples
from xgeb.wavelets.transform import Transform

# The bands are the upper and lower halves of level 1, where a floor shows best, and levels 2 to 5.
LEVELS = 5
BANDS = LEVELS + 1
BANDWIDTHS = (1 / 4, 1 / 4, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # independent coefficients to a sample
FEWEST_COEFFICIENTS = 4  # independent ones, for a level to be measured
SPACING = 4  # in every band, coefficients this far apart have independent noise
SILENT = 1e-6  # of the mean variance; below it lies a night or a stuck sensor, with no noise
# A band that plainly holds no jumps or peaks is measured by its root mean square, which is quicker
# and more efficient than a robust sigma. Its mean magnitude must be near a Gaussian's. A few small
# peaks pass that test, so the band must also be about as low as level 1.
STANDARD_ERRORS = 2.0  # by which the mean magnitude may fall short
PLAIN_RISE = 1.1  # at most, of the root mean square over that of level 1
GAUSSIAN_MAGNITUDE = math.sqrt(2 / math.pi)  # the mean of |N(0, 1)|
MAGNITUDE_ERROR = math.sqrt(1 - 3 / math.pi)  # of Geary's ratio of the two, times the root of n

# The signals: AR(1), AR(1) applied twice, and power laws. Flatter ones than these pass for noise.
PHIS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
EXPONENTS = (1.5, 2, 3, 4, 6, 8)
FREQUENCIES = 2048  # at which their spectra are summed
HEIGHTS = np.geomspace(3e-4, 3, 16)  # of the floor, over the signal's variance in all the bands
ALL_FLOOR = 0.5  # the prior probability that there is no signal in any band

# No spectrum is exact. These are the errors in each band's log variance, beside those of sampling.
MODEL_ERRORS = (0.03, 0.03, 0.04, 0.06, 0.08, 0.11)
PROFILE_ERROR = 0.05  # in every band, after dividing by a noise level that was itself fitted
# Jumps and peaks raise even a robust variance, but leave a floor between them. They show as a mean
# magnitude far above the robust sigma, which weights the prior by up to this power of the share.
SPARSE_POWER = 2.0
NEGLIGIBLE = 30.0  # no log probability counts as further below the best, lest it underflow
COMPOUNDINGS = 4096  # (1 + x / n)^n is near exp(x) for this n, and it vectorises as exp does not
# Under a high floor, noise that passes for signal costs more than the reverse. So the share is
# raised by this times its square, and from 0.83 on the whole level counts as noise.
MARGIN = 0.25
# Under a low floor there is little to gain, and much to lose if it is lower still. So the share is
# lowered by up to a posterior standard deviation: by all of it at 0, and by none from here on.
LOW_SHARE = 0.3
SHORT = 64  # samples: four lengths of the filter
LOOSE = 1.5  # the median of so few steps is often a third too low
BY_CHANCE = 3.0  # standard errors of a band's sigma
WAVES = 1.1  # beyond chance, and beyond what the fit of cycles takes from a band
UNSEEN_SHARE = 0.07  # may lie under a spectrum that falls faster than any in the table


@dataclasses.dataclass
class Floor:
    """Each series' floor of white noise."""

    share: Array  # of the finest level's variance
    upper: Array  # what the share may well be, for the standard error

    @classmethod
    def whole(cls, series: int) -> "Floor":
        """Return the classical assumption, that the finest level is all noise."""
        return cls(np.ones(series), np.ones(series))

    def of(self, noise: Noise) -> Noise:
        """Return the floor's part of a noise that was measured in the whole finest level."""
        return dataclasses.replace(noise, sigma=noise.sigma * np.sqrt(self.share))


def fit(samples: Samples, noise: Noise, ready: Transform | None) -> Floor:
    """Return the floor's share of `noise`. `ready` is a DWT of the samples, and is not changed."""
    rounding = samples.rounding
    floor = Floor.whole(len(samples.x))
    # The error of coarse rounding is not white, and is noise all the same.
    selected = (noise.sigma > 0) & ~rounding.coarse
    if not selected.any():
        return floor
    sigmas, magnitudes = _measure_bands(samples, noise, selected, ready)
    rows = np.flatnonzero(selected)
    log_variances, shares, log_shares, log_priors = _hypotheses()
    _posterior(
        sigmas,
        magnitudes,
        rows,
        samples.lengths,
        noise.varies,
        noise.sigma,
        rounding.step,
        log_variances,
        shares,
        log_shares,
        log_priors,
        floor.share,
        floor.upper,
        np.empty((3, shares.size)),
    )
    _hold_below_waves(floor, sigmas, samples.lengths, noise.sigma, selected)
    _hold_below_steps(floor, samples, noise.sigma, selected)
    return floor


def _hold_below_steps(floor: Floor, samples: Samples, sigma: Array, selected: Array) -> None:
    """Bound the share by the median step of a short series.

    The long filter spreads one sharp peak over most of its coefficients, but over few steps.
    """
    rows = np.flatnonzero(selected & (samples.lengths < SHORT))
    if not rows.size:
        return
    steps = np.diff(samples.x[rows, :SHORT]) * samples.x.dtype.type(math.sqrt(0.5))
    first = np.arange(rows.size) * steps.shape[1]
    own = scale.mad(steps.ravel(), first, first + samples.lengths[rows] - 1)
    bound = (np.maximum(LOOSE * own, samples.rounding.step[rows]) / sigma[rows]) ** 2
    floor.share[rows] = np.minimum(floor.share[rows], np.maximum(bound, FLOOR))


def _hold_below_waves(
    floor: Floor, sigmas: Array, lengths: Array, sigma: Array, selected: Array
) -> None:
    """Bound the share by the quietest band, where a fine band holds waves. No hypothesis has those.

    Such a band is louder than both the finest one and a coarser one. White noise is in all of them.
    """
    errors = 1 / np.sqrt(2 * np.maximum(lengths, 1)[:, None] * np.array(BANDWIDTHS))
    highest = np.where(sigmas > 0, sigmas * (1 + BY_CHANCE * errors), np.inf)
    peak = (sigmas * (1 - BY_CHANCE * errors))[:, 1:3].max(axis=1)
    quietest = highest[:, 3:].min(axis=1)
    rows = np.flatnonzero(selected & (peak > WAVES * np.maximum(highest[:, 0], quietest)))
    bound = (highest[rows].min(axis=1) / sigma[rows]) ** 2
    floor.share[rows] = np.minimum(floor.share[rows], bound)
    floor.upper[rows] = np.minimum(floor.upper[rows], bound)


def _measure_bands(
    samples: Samples, noise: Noise, selected: Array, ready: Transform | None
) -> Array:
    """Return each band's robust sigma and mean magnitude, as [2, series, band]."""
    _, possible = np.frexp(samples.lengths // (2 * FEWEST_COEFFICIENTS))  # the binary digits
    depths = np.minimum(possible, LEVELS, dtype=np.int64) * selected
    measures = np.zeros((2, depths.size, BANDS))
    if ready is not None and ready.is_plain("sym8"):
        is_deep_enough = (ready.spans["last"] > ready.spans["first"]).sum(axis=1) >= depths
        shared = is_deep_enough & ~noise.varies
        measures += _measure(ready, np.where(shared, depths, 0), noise.varies, samples.x)
        depths[shared] = 0
    if depths.any():
        own = Transform(samples.x, samples.lengths, "sym8", depths)
        if noise.profile is not None:
            own.equalise(noise.profile, noise.varies & selected)
            _drop_silent(own.blocks.values, own.variances, own.spans, noise.varies & selected)
        measures += _measure(own, depths, noise.varies, samples.x)
    return measures


@kernel
def _drop_silent(values: Array, variances: Any, spans: Array, varies: Array) -> None:
    """Drop the silent coefficients. Finer levels have more, so the spectrum would seem to fall."""
    for r in range(varies.size):
        if not varies[r]:
            continue
        for span in spans[r]:
            kept = span.first
            for i in range(span.first, span.last):
                values[kept] = values[i]
                kept += variances[i] > SILENT
            span.last = kept


def _measure(transform: Transform, depths: Array, varies: Array, like: Array) -> Array:
    """Return the same for the first `depths` levels of one transform, and 0 for the others."""
    measures = np.zeros((2, depths.size, BANDS))
    half = workspace.empty(like.shape[1:], like.dtype)
    _measure_each(transform.blocks.values, transform.spans, depths, varies, half, measures)
    return measures


@kernel
def _measure_each(
    values: Array, spans: Array, depths: Array, varies: Array, half: Array, measures: Array
) -> None:
    """Write each band's sigma and its mean magnitude. `half` is scratch."""
    for r in range(depths.size):
        if depths[r] == 0:
            continue
        finest_rms = 0.0
        for band in range(depths[r] + 1):
            span = spans[r, maximum(band - 1, 0)]
            coefficients = values[span.first : span.last]
            if band < 2:
                coefficients = _haar_step(coefficients, band == 0, half)
            magnitude, rms = _magnitude_and_rms(coefficients)
            # Oversampled, the coefficients count for fewer independent ones.
            error = MAGNITUDE_ERROR * math.sqrt(SPACING / maximum(coefficients.size, 1))
            is_gaussian = magnitude > (GAUSSIAN_MAGNITUDE - STANDARD_ERRORS * error) * rms
            if band < 2:
                finest_rms += rms / 2
            is_low = band < 2 or rms < PLAIN_RISE * finest_rms
            sigma = rms
            # A fitted profile errs, and that moves a mean square and a robust sigma apart.
            if varies[r] or not (is_gaussian and is_low):
                # A short band cannot spare its ends, which have no neighbour on one side.
                gap = SPACING if coefficients.size > 4 * SPACING else 0
                sigma = scale.m_estimate(coefficients, gap)
            measures[0, r, band] = sigma
            measures[1, r, band] = magnitude


@inlined
def _haar_step(finest: Array, upper: bool, out: Array) -> Array:
    """Return the upper or the lower half of the frequencies of level 1, written to `out`."""
    sign = 1.0 if upper else -1.0
    n = maximum(finest.size - 2, 0)
    for i in range(0, n, VECTOR):
        following = load_upto(finest, i + 2, n + 2, 0)
        store_upto(out, i, n, (load_upto(finest, i, n, 0) + sign * following) * math.sqrt(0.5))
    return out[:n]


@inlined
def _magnitude_and_rms(x: Array) -> tuple[float, float]:
    """Return the mean magnitude and the root mean square."""
    total = 0.0
    squares = 0.0
    for start in range(0, x.size, SUM_LENGTH):
        lanes_total = lanes_squares = broadcast(x.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, x.size), VECTOR):
            values = load_upto(x, i, x.size, 0)
            lanes_total += abs(values)
            lanes_squares += values * values
        total += reduce_add(lanes_total)
        squares += reduce_add(lanes_squares)
    count = maximum(x.size, 1)
    return total / count, math.sqrt(squares / count)


@functools.cache
def _hypotheses() -> tuple[Array, Array, Array, Array]:
    """Return the log variances as [band, hypothesis], the shares, their logs, and log priors."""
    frequency = (np.arange(FREQUENCIES) + 0.5) * np.pi / FREQUENCIES
    ar1 = [1 / (1 + phi**2 - 2 * phi * np.cos(frequency)) for phi in PHIS]
    twice = [spectrum**2 for spectrum in ar1]
    power_laws = [frequency**-exponent for exponent in EXPONENTS]
    signals = np.einsum("sf,bf->sb", ar1 + twice + power_laws, _responses(frequency))
    signals /= np.vecdot(signals, BANDWIDTHS)[:, None]

    with_signal = (signals[:, None, :] + HEIGHTS[:, None]).reshape(-1, BANDS)
    variances = np.vstack([with_signal, np.ones(BANDS)])
    heights = np.append(np.tile(HEIGHTS, len(signals)), 1)
    shares = heights / variances[:, :2].mean(axis=1)
    priors = np.full(shares.size, (1 - ALL_FLOOR) / len(with_signal))
    priors[-1] = ALL_FLOOR
    priors /= 1 + shares  # a wrong share does more harm, for its noise, to a cleaner record
    return np.log(variances).T.copy(), shares, np.log(shares), np.log(priors)


def _responses(frequency: Array) -> Array:
    """Return the squared gain of each band's filter, as [band, frequency]."""
    low, high = pywt.Wavelet("sym8").filter_bank[:2]

    def gain(taps: list[float], stride: int) -> Array:
        return np.asarray(abs(np.polyval(taps, np.exp(1j * stride * frequency))) ** 2)

    finest = gain(high, 1)
    responses = [finest * (1 + np.cos(2 * frequency)), finest * (1 - np.cos(2 * frequency))]
    approximation = gain(low, 1)
    for j in range(1, LEVELS):
        responses.append(approximation * gain(high, 2**j))
        approximation = approximation * gain(low, 2**j)
    return np.array(responses)


@kernel
def _posterior(
    sigmas: Array,
    magnitudes: Array,
    rows: Array,
    lengths: Array,
    varies: Array,
    noise_sigma: Array,
    step: Array,
    log_variances: Array,
    shares: Array,
    log_shares: Array,
    log_priors: Array,
    share: Array,
    upper: Array,
    scratch: Array,
) -> None:
    """Write the share and its upper value, for the series in `rows`."""
    observed = scratch[0]
    weights = scratch[1]
    scores = scratch[2]
    for r in rows:
        finest = math.hypot(sigmas[r, 0], sigmas[r, 1]) * math.sqrt(0.5)
        if not finest > 0:
            continue
        for band in range(BANDS):
            observed[band] = math.log(maximum((sigmas[r, band] / finest) ** 2, FLOOR))
            # The logarithm of a variance of n values has a variance of 2 / n.
            variance = 2 / (lengths[r] * BANDWIDTHS[band]) + MODEL_ERRORS[band] ** 2
            if varies[r]:
                variance += PROFILE_ERROR**2
            weights[band] = 1 / variance if sigmas[r, band] > 0 else 0
        power = SPARSE_POWER * _sparsity(sigmas[r], magnitudes[r])
        _log_likelihoods(observed, weights, log_variances, scores)
        best = -np.inf
        for h in range(scores.size):
            scores[h] += log_priors[h] + power * log_shares[h]
            best = maximum(best, scores[h])
        mean, deviation = _moments(shares, scores, best)

        # Gaps and wrong cycles put signal in the finest level that the noise's fit has left out.
        left_out = 1.0 if varies[r] else maximum((finest / noise_sigma[r]) ** 2, 1.0)
        of_rounding = (step[r] / noise_sigma[r]) ** 2 / 12
        caution = deviation * maximum(1 - mean / LOW_SHARE, 0.0)
        with_margin = maximum(mean - caution, mean**2) + MARGIN * mean**2
        share[r] = minimum(maximum(with_margin * left_out, of_rounding), 1.0)
        upper[r] = minimum(maximum((mean + deviation + UNSEEN_SHARE) * left_out, share[r]), 1.0)


@inlined
def _sparsity(sigmas: Array, magnitudes: Array) -> float:
    """Return from 0, if levels 2 and 3 are Gaussian, to 1, if a few coefficients dominate them."""
    total = 0.0
    for band in range(2, 4):
        if sigmas[band] > 0:
            total += maximum(math.log(magnitudes[band] / (GAUSSIAN_MAGNITUDE * sigmas[band])), 0.0)
    return minimum(total, 1.0)


@inlined
def _log_likelihoods(observed: Array, weights: Array, log_variances: Array, scores: Array) -> None:
    """Write -chi^2 / 2 of each hypothesis, at the overall scale that suits it best."""
    total_weight = 0.0
    for band in range(BANDS):
        total_weight += weights[band]
    for h in range(scores.size):
        sums = 0.0
        squares = 0.0
        for band in range(BANDS):
            misfit = observed[band] - log_variances[band, h]
            sums += weights[band] * misfit
            squares += weights[band] * misfit * misfit
        scores[h] = (sums * sums / total_weight - squares) / 2


@inlined
def _moments(shares: Array, log_posterior: Array, best: float) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of the share."""
    total = 0.0
    first = 0.0
    second = 0.0
    for h in range(shares.size):
        below_best = maximum(log_posterior[h] - best, -NEGLIGIBLE)
        probability = (1 + below_best / COMPOUNDINGS) ** COMPOUNDINGS
        total += probability
        first += probability * shares[h]
        second += probability * shares[h] ** 2
    mean = first / total
    return mean, math.sqrt(maximum(second / total - mean * mean, 0.0))
