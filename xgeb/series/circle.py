"""Directions: off the circle onto a line, and back."""

import numpy as np
from scipy.ndimage import convolve1d

from xgeb.arrays import Array, Bounds
from xgeb.series.tile import Tile

# A triangle's response is never negative, so a fast steady turn cannot reverse the mean.
WINDOW = np.array([1.0, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1])


def difference(angles: Array, period: float) -> Array:
    """Return the angles as the shorter way round, within half a period of 0."""
    return np.asarray(angles - period * np.round(angles / period))


def unwrap(tile: Tile, period: float) -> None:
    """Move each sample by whole turns to lie near the running vector mean.

    Unwrapping from sample to sample would add a false turn at every wild value.
    """
    radians = (2 * np.pi / period * tile.unit)[:, None]
    angles = np.where(tile.filled, tile.x, 0) * radians
    sin, cos = (
        convolve1d(f(angles) * tile.filled, WINDOW, mode="constant") for f in (np.sin, np.cos)
    )
    mean = np.unwrap(np.arctan2(sin, cos))
    tile.x[:] = (mean + difference(angles - mean, 2 * np.pi)) / radians


def wrap(result: Array, tile: Tile, active: Array, period: float, bounds: Bounds) -> None:
    """Bring results into the turn that the series uses, from 0 or around it, within the bounds."""
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    samples = np.where(tile.present, tile.raw, 0)
    signed = (samples.min(axis=1, initial=0) < 0) & (samples.max(axis=1, initial=0) <= period / 2)
    start = np.where(signed, -period / 2, 0)[:, None]
    if high - low < period:
        start[:] = (low + high - period) / 2
    else:
        start = np.clip(start, low, high - period)
    wrapped = (start + (result - start) % period).astype(result.dtype)
    wrapped = np.where(wrapped >= start + period, start, wrapped)  # rounding can reach the end
    np.copyto(result, wrapped, where=active[:, None] | (result < low) | (result > high))
