"""Generated fields, with the axes (time, y, x)."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

GRID = ("time", "y", "x")
ACROSS = GRID[1:]


def weather(shape=(96, 24, 24), seed=0, size=3.0):
    """Return a field that is smooth from cell to cell, and new at every step."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (0, 4, 4))
    return field * size / field.std()


def with_noise(truth, sigma=1.0, seed=1, dims=GRID):
    noise = np.random.default_rng(seed).standard_normal(truth.shape)
    return xr.DataArray(truth + sigma * noise, dims=dims, name="x")


def clouded(array, share=0.3, seed=2):
    cover = gaussian_filter(np.random.default_rng(seed).standard_normal(array.shape), (0.5, 2, 2))
    return array.where(cover > np.quantile(cover, share))
