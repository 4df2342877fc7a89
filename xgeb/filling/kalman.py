"""Kriging in linear time: a Kalman filter and a disturbance smoother, at any times.

Each term of the covariance is a pair of states, x and y, that turns and decays. The signal is the
sum of the terms' x. The filter tracks the covariance that the samples have explained, which evolves
as the states do, so the terms' driving noise never has to be written down.

The terms lie side by side in the lanes of a SIMD vector.
"""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import VECTOR, broadcast, load, load_upto, reduce_add, store
from xgeb.filling.covariance import Covariance

# Where the parts start in a flat array: of a transition, and of one term's block of a matrix.
COS = 0
SIN = VECTOR
XX = 0
XY = VECTOR
YX = 2 * VECTOR
YY = 3 * VECTOR
BLOCK = 4 * VECTOR


def krige(
    times: Array, values: Array, noise: Array, covariance: Covariance, with_variance: bool
) -> tuple[Array, Array | None]:
    """Return the signal's conditional mean at every time, and perhaps its variance.

    `noise` is the variance of each value's noise. In a gap it is infinite, and the value is 0.
    """
    terms = covariance.variance.size
    # The covariance of each state with the signal.
    prior = (covariance.variance, -covariance.variance * covariance.skew)
    model = (times, covariance.decay, covariance.turn)

    # What the filter finds at each time, from the samples before it.
    mean = np.empty(times.size)
    variance = np.empty(times.size)
    precision = np.empty(times.size)  # of the value
    gains = np.empty(times.size * 2 * terms + VECTOR)  # what is left of `prior`
    _filter(*model, *prior, values, noise, gains, precision, mean, variance)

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
    prior_x: Array,
    prior_y: Array,
    values: Array,
    noise: Array,
    gains: Array,
    precision: Array,
    mean: Array,
    variance: Array,
) -> None:
    terms = decay.size
    x = broadcast(0.0)
    y = broadcast(0.0)
    explained = np.zeros(terms * BLOCK)
    transition = np.zeros(2 * VECTOR)
    interval = math.inf
    for i in range(times.size):
        if i > 0:
            interval = _set_transition(transition, decay, turn, times[i] - times[i - 1], interval)
            x, y = _rotate(x, y, load(transition, COS), load(transition, SIN))
            _advance(explained, transition, terms)
        gain_x = load_upto(prior_x, 0, terms, 0.0)
        gain_y = load_upto(prior_y, 0, terms, 0.0)
        for j in range(terms):
            gain_x -= load(explained, j * BLOCK + XX)
            gain_y -= load(explained, j * BLOCK + XY)
        at = 2 * terms * i
        store(gains, at, gain_x)  # the spare lanes are overwritten in their turn
        store(gains, at + terms, gain_y)
        mean[i] = reduce_add(x)
        variance[i] = max(reduce_add(gain_x), 0.0)
        precision[i] = 1 / (variance[i] + noise[i])
        surprise = precision[i] * (values[i] - mean[i])
        x += gain_x * surprise
        y += gain_y * surprise
        for j in range(terms):
            own_x = precision[i] * gains[at + j]
            own_y = precision[i] * gains[at + terms + j]
            _add(explained, j * BLOCK + XX, gain_x * own_x)
            _add(explained, j * BLOCK + XY, gain_y * own_x)
            _add(explained, j * BLOCK + YX, gain_x * own_y)
            _add(explained, j * BLOCK + YY, gain_y * own_y)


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
    x = broadcast(0.0)  # the score: the slope of their log-likelihood in the states
    y = broadcast(0.0)
    transition = np.zeros(2 * VECTOR)
    interval = math.inf
    for i in range(times.size - 1, -1, -1):
        if i < times.size - 1:
            interval = _set_transition(transition, decay, turn, times[i] - times[i + 1], interval)
            x, y = _rotate(x, y, load(transition, COS), load(transition, SIN))
        gain_x, gain_y = _gains_at(gains, i, decay.size)
        later = reduce_add(gain_x * x + gain_y * y)
        surprise = precision[i] * (values[i] - mean[i] - later)
        mean[i] += later + variance[i] * surprise
        x += surprise


@kernel
def _smooth_variance(
    times: Array, decay: Array, turn: Array, gains: Array, precision: Array, variance: Array
) -> None:
    """Take from each predicted variance what its own sample and the later ones explain."""
    terms = decay.size
    information = np.zeros(terms * BLOCK)  # the covariance of the score
    products = np.zeros(2 * VECTOR)
    transition = np.zeros(2 * VECTOR)
    interval = math.inf
    for i in range(times.size - 1, -1, -1):
        if i < times.size - 1:
            interval = _set_transition(transition, decay, turn, times[i] - times[i + 1], interval)
            _advance(information, transition, terms)
        x = broadcast(0.0)  # the information times the gains
        y = broadcast(0.0)
        for j in range(terms):
            own_x = gains[2 * terms * i + j]
            own_y = gains[2 * terms * i + terms + j]
            block = j * BLOCK
            x += load(information, block + XX) * own_x + load(information, block + YX) * own_y
            y += load(information, block + XY) * own_x + load(information, block + YY) * own_y
        gain_x, gain_y = _gains_at(gains, i, terms)
        later = reduce_add(gain_x * x + gain_y * y)
        p = precision[i]
        left = 1 - p * variance[i]  # the share that the sample itself leaves
        variance[i] = max(left * variance[i] - left * left * later, 0.0)
        store(products, 0, x)
        store(products, VECTOR, y)
        for j in range(terms):
            _add(information, j * BLOCK + XX, (x + (products[j] - 1 - p * later)) * -p)
            _add(information, j * BLOCK + XY, y * -p)
            _add(information, j * BLOCK + YX, broadcast(-p * products[VECTOR + j]))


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
            transition[COS + k] = damping * math.cos(turn[k] * interval)
            transition[SIN + k] = damping * math.sin(turn[k] * interval)
    return interval


@helper
def _rotate(x: Any, y: Any, cos: Any, sin: Any) -> tuple[Any, Any]:
    return x * cos - y * sin, x * sin + y * cos


@helper
def _advance(matrix: Array, transition: Array, terms: int) -> None:
    """Apply the transition to the matrix's rows, and to its columns."""
    cos = load(transition, COS)
    sin = load(transition, SIN)
    for j in range(terms):
        block = j * BLOCK
        xx, xy = _rotate(load(matrix, block + XX), load(matrix, block + XY), cos, sin)
        yx, yy = _rotate(load(matrix, block + YX), load(matrix, block + YY), cos, sin)
        xx, yx = _rotate(xx, yx, transition[COS + j], transition[SIN + j])
        xy, yy = _rotate(xy, yy, transition[COS + j], transition[SIN + j])
        store(matrix, block + XX, xx)
        store(matrix, block + XY, xy)
        store(matrix, block + YX, yx)
        store(matrix, block + YY, yy)


@helper
def _add(array: Array, start: int, vector: Any) -> None:
    store(array, start, load(array, start) + vector)


@helper
def _gains_at(gains: Array, i: int, terms: int) -> tuple[Any, Any]:
    at = 2 * terms * i
    return load_upto(gains, at, at + terms, 0.0), load_upto(gains, at + terms, at + 2 * terms, 0.0)
