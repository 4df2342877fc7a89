"""Generated fields, with the axes (time, y, x)."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xgeb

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


def denoise_across(array, **options):
    return xgeb.denoise(array, "time", across=array.dims[1:], **options)


def analyze_across(array, **options):
    return xgeb.analyze(array, "time", across=array.dims[1:], **options)


def coverage(result, truth, where=...):
    error = abs(result.denoised.values - truth)[where]
    return np.mean((error < 1.96 * result.stderr.values[where])[np.isfinite(error)])
