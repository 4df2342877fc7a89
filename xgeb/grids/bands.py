"""Bands of frequency along the record, and the rule that is learned from each."""

import functools
from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array

GROWTH = 0.4  # a band is this share of its frequency wide: spectra are smooth in its logarithm
WIDEST = 128


class Candidate(NamedTuple):
    """An estimate, and the degrees of freedom that it spent on each cell and band or step."""

    values: Array
    dof: Array


@functools.lru_cache(maxsize=64)
def edges(length: int) -> Array:
    """Return where the bands start, and the length. The first holds the mean alone."""
    found = [0]
    while found[-1] < length:
        found.append(min(found[-1] + int(np.clip(GROWTH * found[-1], 1, WIDEST)), length))
    return np.array(found)


def widths(length: int) -> Array:
    return np.diff(edges(length))


def energy(coefficients: Array) -> Array:
    """Return the sum of squares in each band of the last axis."""
    length = coefficients.shape[-1]
    member = np.repeat(np.eye(len(widths(length)), dtype=coefficients.dtype), widths(length), 0)
    squares = np.square(coefficients).reshape(-1, length)
    return (squares @ member).reshape(*coefficients.shape[:-1], member.shape[1])


def scaled(coefficients: Array, gain: Array) -> Array:
    """Multiply each band by its gain, in place."""
    coefficients *= np.repeat(gain.astype(coefficients.dtype), widths(coefficients.shape[-1]), -1)
    return coefficients


def rule(own: Array, pooled: Array, share: Array, floor: Array) -> tuple[Array, Array]:
    """Return the gain of the posterior mean under a normal prior, and the slope that it adds.

    `pooled` estimates the variance of a block's values, in units of the noise's, and takes this
    `share` from the block's `own` mean square. Below `floor` the block passes for noise. The gain
    depends on the values, which adds to the sum of the rule's slopes over the block.
    """
    lost = floor / np.maximum(pooled, floor)
    return 1 - lost, np.where(lost < 1, 2 * share * own * lost * lost / floor, 0)
