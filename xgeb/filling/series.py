"""Fill the gaps of one series: fit its cycles, krige the rest, and join the denoised samples."""

import dataclasses
import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.filling import covariance, kalman, steady
from xgeb.filling.covariance import Covariance

# The shortest lag is an interval that is short, and yet common enough to give a variance.
SHORT_QUANTILE = 0.1
FEWEST_INTERVALS = 30
NEIGHBOURS = 1.5  # times the shortest lag: the farthest that two samples count as adjacent

# A sample counts less in what is learned if its noise is larger than the signal, and its sigma is
# over POOR times that of the good samples. Milder weights would learn only from the calm spells.
POOR = 4
GOOD_QUANTILE = 0.1

# A variance from half of n samples has a relative error of 2 / sqrt(n). This is two such errors.
CHANCE = 4

MOST_PERSISTENCE = 0.999  # of the difference from the denoised samples, over the shortest lag

# The error of a line through a sample's neighbours, where it errs, in standard deviations of the
# series. A switch has at least 1, and a sinusoid with six samples in a period has 0.6.
ABRUPT = 0.75
CLOSE_QUANTILE = 0.25  # of the distances between those neighbours; a line across a gap says nothing


@dataclasses.dataclass(frozen=True)
class Series:
    """The samples of a series, which are not all equal, and the times of its gaps among them."""

    times: Array  # of the samples and the gaps, ascending from 0
    samples: Array  # their places in `times`
    gaps: Array
    # For each sample, in units in which the values have a mean near 0 and a variance near 1.
    values: Array
    denoised: Array
    noise: Array  # the variance of its noise; infinite if the value says nothing


@dataclasses.dataclass(frozen=True)
class Fill:
    """The signal in each gap."""

    mean: Array
    variance: Array | None  # if it was asked for
    # The cycles' range at phases that no sample shows. It widens the range that a fill must keep.
    low: float = np.inf
    high: float = -np.inf


def interpolate(series: Series, with_variance: bool) -> Fill:
    """Return straight lines through the gaps, and the variance of a random walk about them."""
    model = Covariance.random_walk(series.times[series.samples], series.values)
    noise = np.full(series.values.size, model.least_noise)
    mean, variance = _krige(series, series.values, noise, model, with_variance)
    return Fill(mean[series.gaps], None if variance is None else variance[series.gaps])


def estimate(series: Series, frequencies: Array, with_variance: bool) -> Fill:
    """Return the fill of a series that has cycles at these frequencies, strongest first."""
    samples = series.samples
    gaps = series.gaps
    times = series.times[samples]
    step = _shortest_lag(times)
    weights = _learning_weights(series)

    cycles = steady.fit(
        series.times, _spread(series, series.values), _spread(series, weights), frequencies
    )
    rest = series.values - cycles.curve[samples]
    model = covariance.learn(times, rest, weights, step, cycles.frequencies)
    noise, white_signal = _share_nugget(model.nugget, series.noise, weights)
    mean, variance = _krige(series, rest, noise + model.least_noise, model, with_variance)
    mean += cycles.curve

    seam = np.empty(gaps.size)
    _carry_over(times, series.denoised - mean[samples], step, series.times[gaps], seam)
    if variance is not None:
        variance = variance[gaps] + cycles.variance[gaps] + white_signal
    unseen = cycles.curve[cycles.unseen]
    return Fill(
        mean[gaps] + seam, variance, unseen.min(initial=np.inf), unseen.max(initial=-np.inf)
    )


def is_smooth(times: Array, values: Array) -> bool:
    """Return whether a series moves gradually, and not in jumps as rain and switches do."""
    spans = times[2:] - times[:-2]
    close = np.flatnonzero((spans > 0) & (spans <= _quantile(spans, CLOSE_QUANTILE)))
    before = values[close]
    middle = values[close + 1]
    after = values[close + 2]
    if (before == middle).all() and (middle == after).all():  # all its jumps lie in gaps
        return False
    share = (times[close + 1] - times[close]) / spans[close]
    squares = (middle - before - share * (after - before)) ** 2
    # Each error counts by its own square, so that the flat stretches between jumps do not.
    return bool(np.sum(squares**2) <= ABRUPT**2 * values.var() * np.sum(squares))


def _shortest_lag(times: Array) -> float:
    intervals = np.diff(times)
    intervals = intervals[intervals > 0]
    share = max(SHORT_QUANTILE, FEWEST_INTERVALS / intervals.size)
    return _quantile(intervals, min(share, 0.5))


def _learning_weights(series: Series) -> Array:
    """Return how much each sample counts in the cycles and the variogram."""
    weights = np.ones(series.noise.size)
    limit = POOR**2 * _quantile(series.noise, GOOD_QUANTILE)
    if series.noise.max() <= limit:
        return weights
    limit = max(limit, series.denoised.var())
    poor = series.noise > limit
    # The variogram is made of squares, whose precision is the square of the samples' own.
    weights[poor] = (limit / series.noise[poor]) ** 2
    return weights


def _share_nugget(nugget: float, noise: Array, weights: Array) -> tuple[Array, float]:
    """Return the variance of what is white in each sample, and how much of that is signal.

    Where the variogram shows less noise than the denoiser took, the rest is signal that is worth
    carrying into a gap. What makes a sample poorer than the usual one always stays noise.
    """
    total = weights.sum()
    usual = float((weights * np.where(weights > 0, noise, 0)).sum() / total)
    if nugget < usual:
        return noise - (1 - nugget / usual) * np.minimum(noise, usual), 0.0
    excess = nugget - usual
    is_chance = excess < CHANCE * usual / math.sqrt(total)
    return noise + excess, 0.0 if is_chance else excess


def _krige(
    series: Series, values: Array, noise: Array, model: Covariance, with_variance: bool
) -> tuple[Array, Array | None]:
    noise = _spread(series, noise, np.inf)
    return kalman.krige(series.times, _spread(series, values), noise, model, with_variance)


def _spread(series: Series, of_samples: Array, in_gaps: float = 0.0) -> Array:
    out = np.full(series.times.size, in_gaps)
    out[series.samples] = of_samples
    return out


def _quantile(values: Array, share: float) -> float:
    """Return the lower quantile. On a short series, `np.quantile` takes many times as long."""
    rank = int(share * (values.size - 1))
    least = values.min()
    if np.count_nonzero(values == least) > rank:  # as of the intervals of a regular clock
        return float(least)
    return float(np.partition(values, rank)[rank])


@kernel
def _carry_over(times: Array, difference: Array, step: float, gaps: Array, out: Array) -> None:
    """Krige into the gaps what the denoised samples differ by, as AR(1), so that no seam shows."""
    products = 0.0
    squares = 0.0
    for i in range(1, times.size):
        if times[i] - times[i - 1] < NEIGHBOURS * step:
            products += difference[i] * difference[i - 1]
            squares += (difference[i] ** 2 + difference[i - 1] ** 2) / 2
    if products <= 0:
        out[:] = 0
        return
    rate = math.log(min(products / squares, MOST_PERSISTENCE)) / step
    after = 1
    for i in range(gaps.size):
        while times[after] < gaps[i]:
            after += 1
        left = math.exp(rate * (gaps[i] - times[after - 1]))
        right = math.exp(rate * (times[after] - gaps[i]))
        if left * right == 1:  # both samples are at the gap's own time
            out[i] = (difference[after - 1] + difference[after]) / 2
        else:
            from_left = left * (1 - right * right) * difference[after - 1]
            from_right = right * (1 - left * left) * difference[after]
            out[i] = (from_left + from_right) / (1 - (left * right) ** 2)
