"""Bands of frequency along the record, and the Wiener gain that is learned for each."""

import functools
from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array

RELATIVE_WIDTH = 0.4  # of a band's frequency: spectra are smooth in its logarithm
WIDEST = 128  # coefficients, which give a variance to sqrt(2 / 128), an eighth


class Candidate(NamedTuple):
    """An estimate, and its degrees of freedom for each cell and each band or step."""

    values: Array
    dof: Array


@functools.lru_cache(maxsize=64)
def edges(length: int) -> Array:
    """Return where the bands start, and the length. The first holds the mean alone."""
    found = [0]
    while found[-1] < length:
        width = int(np.clip(RELATIVE_WIDTH * found[-1], 1, WIDEST))
        found.append(min(found[-1] + width, length))
    return np.array(found)


def widths(length: int) -> Array:
    return np.diff(edges(length))


def energy(coefficients: Array) -> Array:
    """Return the sum of squares in each band of the last axis."""
    length = coefficients.shape[-1]
    count = len(widths(length))
    membership = np.repeat(np.eye(count, dtype=coefficients.dtype), widths(length), axis=0)
    squares = np.square(coefficients).reshape(-1, length)
    return (squares @ membership).reshape(*coefficients.shape[:-1], count)


def apply_gain(coefficients: Array, gain: Array) -> Array:
    """Multiply each band by its gain, in place."""
    coefficients *= np.repeat(gain.astype(coefficients.dtype), widths(coefficients.shape[-1]), -1)
    return coefficients


def wiener_gain(
    power: Array, pooled: Array, own_share: Array, floor: Array, width: Array
) -> tuple[Array, Array]:
    """Return each band's gain, 1 - floor / pooled or 0, and its degrees of freedom.

    That is the posterior mean under a normal prior. `pooled` estimates the variance of the band's
    `width` values in units of the noise's, and takes `own_share` from their own mean square,
    `power`. The gain thus depends on the values, which adds a term to the degrees of freedom.
    """
    loss = floor / np.maximum(pooled, floor)
    gain = 1 - loss
    learning_dof = np.where(loss < 1, 2 * own_share * power * loss * loss / floor, 0)
    return gain, width * gain + learning_dof
