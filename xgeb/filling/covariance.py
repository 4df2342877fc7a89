"""A series' covariance, learned from its variogram as a sum of damped oscillations.

The candidates are rough and smooth terms of every timescale, and a wandering part of each cycle.
Least squares gives each a variance that is not negative, and most get none. Any such sum is a valid
covariance, and is Markov, so that `kalman.py` can krige with it in linear time.
"""

import dataclasses
import math

import numpy as np
from scipy.optimize import nnls

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.simd import VECTOR

MOST_TERMS = VECTOR  # the filter has a lane for each

# The candidates. More of them would cost time, and follow the variogram's own errors.
TIMESCALE_RATIO = 3  # of one term to the next
SMOOTH_TURN = 0.5  # radians in a timescale: it has died out before it swings back, as Matern's 3/2
COHERENCE = (3, 16)  # periods, for which a cycle's wandering part keeps its phase
HARMONICS = 4  # of the strongest cycle, whose shape may change
MOST_OSCILLATIONS = 6
SIDEBAND = 0.04  # relative distance of two frequencies that one oscillation covers

# The variogram.
LAGS_PER_OCTAVE = 6
LAGS = np.unique(np.rint(2 ** np.arange(0, 62, 1 / LAGS_PER_OCTAVE)))  # in shortest lags
LONGEST_LAG = 0.25  # of the record; longer lags have too few independent pairs
FEWEST_PAIRS = 4  # at a lag
FEWEST_LAGS = 3  # to tell noise, a rise and a plateau apart
# Pairs that start close together say nearly the same, so a long series skips some.
STARTS_PER_LAG = 4
FEWEST_STARTS = 500
CELLS_PER_SAMPLE = 4  # at most, in the index by which a sample's partner is found

ROUND_OFF = 1e-10  # of the variance: the least nugget that keeps the filter's differences exact
WALK_TIMESCALE = 1000  # records; a rough term that is this slow is a random walk


@dataclasses.dataclass(frozen=True)
class Covariance:
    """The sum of variance * exp(-decay h) * (cos(turn h) + skew * sin(turn h)), at a lag of h."""

    variance: Array
    decay: Array
    turn: Array  # in radians a step; 0 in a rough term, which is AR(1)
    nugget: float  # the variance of what is white

    @property
    def skew(self) -> Array:
        return _skew(self.decay, self.turn)

    @classmethod
    def random_walk(cls, times: Array, values: Array) -> "Covariance":
        """Return the covariance under which kriging draws straight lines."""
        span = times[-1] - times[0]
        diffusion = np.sum(np.diff(values) ** 2) / span
        timescale = WALK_TIMESCALE * span
        variance = diffusion * timescale / 2
        return cls(np.array([variance]), np.array([1 / timescale]), np.zeros(1), 0.0)

    @property
    def least_noise(self) -> float:
        """The noise variance that stands for an exact sample."""
        return ROUND_OFF * max(float(self.variance.sum()) + self.nugget, ROUND_OFF)


def learn(times: Array, values: Array, weights: Array, step: float, cycles: Array) -> Covariance:
    """Fit the variogram of the values. `step` is the shortest lag, and `cycles` are frequencies."""
    span = times[-1] - times[0]
    lags, semivariance, pairs = variogram(times, values, weights, step)
    if lags.size < FEWEST_LAGS:
        return Covariance.random_walk(times, values)
    decay, turn = _candidates(step, span, cycles)
    shapes = np.ones((lags.size, decay.size + 1))  # the last is the nugget's
    _write_variograms(lags, decay, turn, _skew(decay, turn), shapes)

    # The error at a lag is in proportion to the variogram there, and falls with the root of the
    # number of pairs that do not overlap.
    independent = pairs / np.maximum(lags / step, 1)
    precision = np.sqrt(independent) / np.maximum(semivariance, ROUND_OFF * semivariance.max())
    variance = _fit(shapes * precision[:, None], semivariance * precision)

    nugget = float(variance[-1])
    largest = np.argsort(-variance[:-1], stable=True)[:MOST_TERMS]
    kept = largest[variance[largest] > 0]
    return Covariance(variance[kept], decay[kept], turn[kept], nugget)


def variogram(
    times: Array, values: Array, weights: Array, step: float
) -> tuple[Array, Array, Array]:
    """Return lags, half the mean squared difference at each, and the weight of their pairs."""
    longest = max(LONGEST_LAG * (times[-1] - times[0]) / step, FEWEST_LAGS)
    steps = LAGS[: LAGS.searchsorted(longest, side="right")]
    targets = step * np.append(0, steps)  # a lag of about 0 shows the noise, where times crowd
    sums = np.zeros((3, targets.size))
    _sum_pairs(times, values, weights, targets, step / 2, sums)
    pairs, lags, squares = sums[:, (sums[0] >= FEWEST_PAIRS) & (sums[2] > 0)]
    return lags / pairs, squares / pairs / 2, pairs


def _candidates(step: float, span: float, cycles: Array) -> tuple[Array, Array]:
    """Return the decay and the turn of each term that may be used."""
    terms = []
    timescale = step
    while timescale < 2 * span:
        terms.append((1 / timescale, 0.0))
        terms.append((1 / timescale, SMOOTH_TURN / timescale))
        timescale *= TIMESCALE_RATIO
    for frequency in _oscillations(cycles.tolist(), nyquist=0.5 / step):
        for periods in COHERENCE:
            terms.append((frequency / periods, 2 * math.pi * frequency))
    decay, turn = np.array(terms).T.copy()
    return decay, turn


def _oscillations(cycles: list[float], nyquist: float) -> list[float]:
    """Return the frequencies at which the cycles, given strongest first, may wander."""
    if not cycles:
        return []
    harmonics = [k * cycles[0] for k in range(1, HARMONICS + 1)]
    chosen: list[float] = []
    for frequency in harmonics + cycles[1:]:
        if frequency < nyquist and all(abs(frequency / other - 1) > SIDEBAND for other in chosen):
            chosen.append(frequency)
    return chosen[:MOST_OSCILLATIONS]


def _skew(decay: Array, turn: Array) -> Array:
    """Return the share of the sine that makes a term flat at a lag of 0, and its curves smooth."""
    return np.divide(decay, turn, out=np.zeros_like(decay), where=turn > 0)


def _fit(design: Array, target: Array) -> Array:
    """Return the least-squares coefficients that are not negative."""
    norms = np.sqrt((design * design).sum(axis=0))
    norms[norms == 0] = 1
    # The columns are much alike, which may take more rounds than SciPy allows by default.
    coefficients, _ = nnls(design / norms, target, maxiter=100 * norms.size)
    return np.asarray(coefficients / norms)


@kernel
def _write_variograms(lags: Array, decay: Array, turn: Array, skew: Array, out: Array) -> None:
    for i in range(lags.size):
        for k in range(decay.size):
            angle = turn[k] * lags[i]
            wave = math.cos(angle) + skew[k] * math.sin(angle)
            out[i, k] = 1 - math.exp(-decay[k] * lags[i]) * wave


@kernel
def _sum_pairs(
    times: Array, values: Array, weights: Array, targets: Array, tolerance: float, sums: Array
) -> None:
    """Pair samples with the first that is about a target later. Sum weights, lags and squares."""
    n = times.size
    span = times[n - 1] - times[0]
    origin = times[0] - tolerance
    per_cell = min(0.5 / tolerance, CELLS_PER_SAMPLE * n / span)
    firsts = np.empty(int((span + tolerance) * per_cell) + 1, np.int64)  # in or after each cell
    j = 0
    for cell in range(firsts.size):
        while j < n - 1 and (times[j] - origin) * per_cell < cell:
            j += 1
        firsts[cell] = j

    for k in range(targets.size):
        stride = 1 + min(int(targets[k] * n / span / STARTS_PER_LAG), n // FEWEST_STARTS)
        pairs = 0.0
        lags = 0.0
        squares = 0.0
        j = 0
        for i in range(0, n - 1, stride):
            earliest = times[i] + targets[k] - tolerance
            if earliest > times[n - 1]:
                break
            cell = min(int((earliest - origin) * per_cell), firsts.size - 1)
            j = max(j, i + 1, firsts[cell])
            while times[j] < earliest:
                j += 1
            is_pair = times[j] < earliest + 2 * tolerance  # no branch: gaps cannot be predicted
            weight = is_pair * stride * weights[i] * weights[j]
            pairs += weight
            lags += weight * (times[j] - times[i])
            squares += weight * (values[j] - values[i]) ** 2
        sums[0, k] = pairs
        sums[1, k] = lags
        sums[2, k] = squares
