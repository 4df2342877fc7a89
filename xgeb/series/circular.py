"""Directions and other circular quantities: off the circle onto a line, and back."""

import numpy as np
from scipy.ndimage import convolve1d

from xgeb.arrays import Array, Bounds

# A triangle's response is never negative, so a fast steady turn cannot reverse the mean.
WINDOW = np.array([1.0, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1])


def difference(angles: Array, period: float) -> Array:
    """Return the angles as the shorter way round, within half a period of 0."""
    return np.asarray(angles - period * np.round(angles / period))


def unwrap(x: Array, valid: Array, scale: Array, period: float) -> Array:
    """Return the rows of `x`, each sample moved by whole turns to near the running vector mean.

    Unwrapping from sample to sample would add a false turn at every outlier. Each row is in units
    of its `scale`.
    """
    radians = (2 * np.pi / period * scale)[:, None]
    angles = np.where(valid, x, 0) * radians
    sin = convolve1d(np.sin(angles) * valid, WINDOW, mode="constant")
    cos = convolve1d(np.cos(angles) * valid, WINDOW, mode="constant")
    mean = np.unwrap(np.arctan2(sin, cos))
    return np.asarray((mean + difference(angles - mean, 2 * np.pi)) / radians)


def wrap(result: Array, data: Array, active: Array, period: float, bounds: Bounds) -> None:
    """Bring results into the turn that the series uses, from 0 or around it, within the bounds."""
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    smallest = np.fmin.reduce(data, axis=1, initial=0)
    largest = np.fmax.reduce(data, axis=1, initial=0)
    around_zero = (smallest < 0) & (largest <= period / 2)
    start = np.where(around_zero, -period / 2, 0)[:, None]
    if high - low < period:
        start[:] = (low + high - period) / 2
    else:
        start = np.clip(start, low, high - period)
    wrapped = (start + (result - start) % period).astype(result.dtype)
    wrapped = np.where(wrapped >= start + period, start, wrapped)  # rounding can reach the end
    np.copyto(result, wrapped, where=active[:, None] | (result < low) | (result > high))
