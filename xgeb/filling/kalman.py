"""Kriging in linear time: a Kalman filter and a disturbance smoother, at any times.

Each term of the covariance is a pair of states, x and y, that turns and decays. The signal is the
sum of the terms' x. The filter tracks the covariance that the samples have explained, which evolves
as the states do, so the terms' driving noise never has to be written down.
"""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.filling.covariance import MOST_TERMS, Covariance

# A vector of states is [part, term], and a matrix is [term, pair of parts, term].
X = 0
Y = 1
XX = 0
XY = 1
YX = 2
YY = 3


def krige(
    times: Array, values: Array, noise: Array, covariance: Covariance, with_variance: bool
) -> tuple[Array, Array | None]:
    """Return the signal's conditional mean at every time, and perhaps its variance.

    `noise` is the variance of each value's noise. In a gap it is infinite, and the value is 0.
    """
    terms = covariance.variance.size
    prior = np.zeros((2, MOST_TERMS))  # the covariance of each state with the signal
    prior[X, :terms] = covariance.variance
    prior[Y, :terms] = -covariance.variance * covariance.skew
    model = (times, covariance.decay, covariance.turn)

    # What the filter finds at each time, from the samples before it.
    mean = np.empty(times.size)
    variance = np.empty(times.size)
    precision = np.empty(times.size)  # of the value, given those samples
    gains = np.empty((times.size, 2, terms))  # the covariance of the states with the signal
    _filter(*model, prior, values, noise, gains, precision, mean, variance)

    _smooth_mean(*model, values, gains, precision, variance, mean)
    if not with_variance:
        return mean, None
    _smooth_variance(*model, gains, precision, variance)
    return mean, variance


@kernel
def _filter(
    times: Array,
    decay: Array,
    turn: Array,
    prior: Array,
    values: Array,
    noise: Array,
    gains: Array,
    precision: Array,
    mean: Array,
    variance: Array,
) -> None:
    terms = decay.size
    state = np.zeros((2, MOST_TERMS))
    gain = np.zeros((2, MOST_TERMS))
    transition = np.zeros((2, MOST_TERMS))
    explained = np.zeros((terms, 4, MOST_TERMS))
    interval = math.inf
    for i in range(times.size):
        if i > 0:
            interval = _set_transition(transition, decay, turn, times[i] - times[i - 1], interval)
            _advance_vector(state, transition)
            _advance_matrix(explained, transition)
        for k in range(MOST_TERMS):
            gain[X, k] = prior[X, k]
            gain[Y, k] = prior[Y, k]
        for j in range(terms):
            for k in range(MOST_TERMS):
                gain[X, k] -= explained[j, XX, k]
                gain[Y, k] -= explained[j, XY, k]
        predicted = 0.0
        spread = 0.0
        for k in range(terms):
            predicted += state[X, k]
            spread += gain[X, k]
            gains[i, X, k] = gain[X, k]
            gains[i, Y, k] = gain[Y, k]
        mean[i] = predicted
        variance[i] = max(spread, 0.0)
        precision[i] = 1 / (variance[i] + noise[i])
        if precision[i] > 0:
            surprise = precision[i] * (values[i] - predicted)
            for k in range(MOST_TERMS):
                state[X, k] += surprise * gain[X, k]
                state[Y, k] += surprise * gain[Y, k]
            _add_square(explained, gain, precision[i])


@kernel
def _smooth_mean(
    times: Array,
    decay: Array,
    turn: Array,
    values: Array,
    gains: Array,
    precision: Array,
    variance: Array,
    mean: Array,
) -> None:
    """Add to each predicted mean what its own sample and the later ones say."""
    score = np.zeros((2, MOST_TERMS))  # the slope of their log-likelihood in the states
    transition = np.zeros((2, MOST_TERMS))
    interval = math.inf
    for i in range(times.size - 1, -1, -1):
        if i < times.size - 1:
            interval = _set_transition(transition, decay, turn, times[i] - times[i + 1], interval)
            _advance_vector(score, transition)
        later = 0.0
        for k in range(decay.size):
            later += gains[i, X, k] * score[X, k] + gains[i, Y, k] * score[Y, k]
        surprise = precision[i] * (values[i] - mean[i] - later)
        mean[i] += later + variance[i] * surprise
        for k in range(MOST_TERMS):
            score[X, k] += surprise


@kernel
def _smooth_variance(
    times: Array, decay: Array, turn: Array, gains: Array, precision: Array, variance: Array
) -> None:
    """Take from each predicted variance what its own sample and the later ones explain."""
    terms = decay.size
    information = np.zeros((terms, 4, MOST_TERMS))  # the covariance of the score
    product = np.zeros((2, MOST_TERMS))  # of that and the gain
    transition = np.zeros((2, MOST_TERMS))
    interval = math.inf
    for i in range(times.size - 1, -1, -1):
        if i < times.size - 1:
            interval = _set_transition(transition, decay, turn, times[i] - times[i + 1], interval)
            _advance_matrix(information, transition)
        for k in range(MOST_TERMS):
            product[X, k] = 0
            product[Y, k] = 0
        for j in range(terms):
            x = gains[i, X, j]
            y = gains[i, Y, j]
            for k in range(MOST_TERMS):
                product[X, k] += x * information[j, XX, k] + y * information[j, YX, k]
                product[Y, k] += x * information[j, XY, k] + y * information[j, YY, k]
        later = 0.0
        for k in range(terms):
            later += gains[i, X, k] * product[X, k] + gains[i, Y, k] * product[Y, k]
        p = precision[i]
        left = 1 - p * variance[i]  # the share that the sample itself leaves
        variance[i] = max(left * variance[i] - left * left * later, 0.0)
        if p > 0:
            for j in range(terms):
                x = p * (1 + p * later - product[X, j])
                y = p * product[Y, j]
                for k in range(MOST_TERMS):
                    information[j, XX, k] += x - p * product[X, k]
                    information[j, XY, k] -= p * product[Y, k]
                    information[j, YX, k] -= y


@helper
def _set_transition(
    transition: Array, decay: Array, turn: Array, interval: float, previous: float
) -> float:
    """Write each term's damped cosine and sine, unless they are there. Return the interval.

    A negative interval gives the transpose, which the smoother needs.
    """
    if interval != previous:
        for k in range(decay.size):
            damping = math.exp(-decay[k] * abs(interval))
            transition[X, k] = damping * math.cos(turn[k] * interval)
            transition[Y, k] = damping * math.sin(turn[k] * interval)
    return interval


@helper
def _rotate(x: float, y: float, transition: Array, k: int) -> tuple[float, float]:
    cos = transition[X, k]
    sin = transition[Y, k]
    return cos * x - sin * y, sin * x + cos * y


@helper
def _advance_vector(vector: Array, transition: Array) -> None:
    for k in range(MOST_TERMS):
        vector[X, k], vector[Y, k] = _rotate(vector[X, k], vector[Y, k], transition, k)


@helper
def _advance_matrix(matrix: Array, transition: Array) -> None:
    for j in range(len(matrix)):
        for k in range(MOST_TERMS):
            xx, yx = _rotate(matrix[j, XX, k], matrix[j, YX, k], transition, j)
            xy, yy = _rotate(matrix[j, XY, k], matrix[j, YY, k], transition, j)
            matrix[j, XX, k], matrix[j, XY, k] = _rotate(xx, xy, transition, k)
            matrix[j, YX, k], matrix[j, YY, k] = _rotate(yx, yy, transition, k)


@helper
def _add_square(matrix: Array, vector: Array, factor: float) -> None:
    for j in range(len(matrix)):
        x = factor * vector[X, j]
        y = factor * vector[Y, j]
        for k in range(MOST_TERMS):
            matrix[j, XX, k] += x * vector[X, k]
            matrix[j, XY, k] += x * vector[Y, k]
            matrix[j, YX, k] += y * vector[X, k]
            matrix[j, YY, k] += y * vector[Y, k]
