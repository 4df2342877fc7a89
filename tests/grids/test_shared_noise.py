"""Noise that adjacent cells share."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import convolve1d, gaussian_filter

from tests.grids.fields import GRID, analyze_across, coverage, weather
from tests.helpers import mse
from xgeb.grids.shared_noise import sub_grids

SHAPE = (120, 20, 20)


def overlapping(along_y, along_x):
    noise = np.random.default_rng(1).normal(size=SHAPE)
    for axis, taps in ((1, along_y), (2, along_x)):
        noise = convolve1d(noise, np.divide(taps, np.linalg.norm(taps)), axis, mode="wrap")
    return noise


def strides(data, variance=1.0, known=False):
    x = np.moveaxis(data, 0, -1)
    first, *_ = sub_grids(x, np.ones(x.shape, bool), np.full(x.shape, variance), known)
    return tuple(each.step for each in first)


@pytest.mark.parametrize(
    ("along_y", "along_x"), [([1], [1]), ([1], [3, 1]), ([1, 1], [2, 1]), ([1, 1, 1], [1])]
)
def test_the_stride_is_the_reach_of_the_noise_along_each_axis(along_y, along_x):
    data = weather(SHAPE, size=1) + overlapping(along_y, along_x)
    assert strides(data) == (len(along_y), len(along_x))


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("sigma", [0, 0.1, 1])
def test_weather_is_not_taken_for_shared_noise(width, sigma):
    field = gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), (0, width, width))
    assert strides(field / field.std() + sigma * overlapping([1], [1])) == (1, 1)


def test_a_known_sigma_tells_fine_weather_from_shared_noise():
    fine = overlapping([1], [1, 1])
    assert strides(fine, 1, known=True) == (1, 2)
    assert strides(fine, 0.01, known=True) == (1, 1)


@pytest.mark.parametrize("options", [{}, {"sigma": 1}])
@pytest.mark.parametrize("taps", [([1], [3, 1]), ([3, 2], [3, 2]), ([1, 2, 1], [1, 2, 1])])
def test_neighbours_help_all_the_same(taps, options):
    t, y, x = np.ogrid[:120, :20, :20]
    truth = 2 * np.sin(t / 12 + y / 9) * np.cos(x / 8)
    noisy = xr.DataArray(truth + overlapping(*taps), dims=GRID)
    result = analyze_across(noisy, **options)
    assert mse(result.denoised, truth) < mse(noisy.geb.denoise("time", **options), truth)
    assert result.sigma.median() == pytest.approx(1, rel=0.15)
    assert coverage(result, truth) > 0.9
