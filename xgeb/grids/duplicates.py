"""Series that repeat another in their window. The noise that they share would pass for signal."""

import numpy as np

from xgeb.arrays import Array

SAME = 0.01  # noise levels; series with noise of their own never agree so closely at every step


def exact(data: Array, valid: Array) -> dict[tuple[int, ...], tuple[int, ...]]:
    """Map each cell that repeats an earlier one to that one, as for a station listed twice."""
    samples = np.where(valid, data, np.nan)
    first_with: dict[bytes, tuple[int, ...]] = {}
    duplicates = {}
    for cell in map(tuple, np.argwhere(valid.any(axis=-1)).tolist()):
        original = first_with.setdefault(samples[cell].tobytes(), cell)
        if original != cell:
            duplicates[cell] = original
    return duplicates


def rescaled(data: Array, valid: Array, sigma: Array) -> Array:
    """Mark each cell that repeats another but for a factor and an offset, as in other units.

    `sigma` is each cell's noise level.
    """
    is_copy = np.zeros(valid.shape[:-1], bool)
    used = np.flatnonzero(valid.sum(axis=-1) > 2)  # any two samples fit a factor and an offset
    present = valid.reshape(is_copy.size, -1)[used]
    z = np.where(present, data.reshape(is_copy.size, -1)[used], 0).astype(float)
    z -= present * (z.sum(axis=1) / present.sum(axis=1))[:, None]
    scale = np.maximum(abs(z).max(axis=1, initial=0), np.finfo(float).tiny)
    z /= scale[:, None]
    tolerance = SAME * np.minimum(sigma.ravel()[used], scale) / scale

    # Copies have the same projection on any vector, so sorting by one puts them side by side.
    projection = z @ np.random.default_rng(0).normal(size=z.shape[1])
    z *= np.sign(projection)[:, None]
    order = np.argsort(abs(projection), kind="stable")
    agree = abs(np.diff(z[order], axis=0)).max(axis=1, initial=0) < tolerance[order[1:]]
    is_copy.flat[used[order[1:][agree]]] = True
    return is_copy
