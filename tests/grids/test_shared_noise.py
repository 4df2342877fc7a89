"""Noise that nearby cells share."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import convolve1d, gaussian_filter
from scipy.signal import lfilter

from tests.grids.fields import GRID, analyze_across, clouded, coverage, denoise_across, weather
from tests.helpers import mse
from xgeb.grids.shared_noise import sub_grids

SHAPE = (120, 20, 20)


def overlapping(along_y, along_x):
    noise = np.random.default_rng(1).normal(size=SHAPE)
    for axis, taps in ((1, along_y), (2, along_x)):
        noise = convolve1d(noise, np.divide(taps, np.linalg.norm(taps)), axis, mode="wrap")
    return noise


def filtered(gates, taps=(1,), memory=0.0, seed=1):
    """Return 600 profiles of unit variance, each a moving average or an AR(1) along the gates."""
    white = np.random.default_rng(seed).normal(size=(600, gates + 50))
    values = lfilter(taps, [1, -memory], white)[:, 50:]
    return values / values.std()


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


@pytest.mark.parametrize(
    ("steps", "memory", "width"), [(200, 0, 1.3), (200, 0.3, 1), (30, 0.6, 1), (30, 0.8, 1)]
)
def test_small_eddies_are_no_worse_for_across(steps, memory, width):
    rng = np.random.default_rng(0)
    maps = gaussian_filter(rng.normal(size=(steps, 24, 24)), (0, width, width))
    truth = lfilter([1], [1, -memory], maps, axis=0)
    truth /= truth.std()
    noisy = xr.DataArray(truth + 0.1 * rng.normal(size=truth.shape), dims=GRID)
    assert mse(denoise_across(noisy), truth) < 1.2 * mse(noisy, truth)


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


@pytest.mark.parametrize("memory", [-0.5, 0.5, 0.7, 0.8])
def test_little_correlation_is_left_at_the_stride(memory):
    (stride,) = strides(filtered(64, memory=memory))
    assert 0.01 < abs(memory) ** stride < 0.1


@pytest.mark.parametrize("taps", [[1, -1], [1, 0, -1], [1, -2, 1], [1] * 5, [1] * 8])
def test_the_stride_is_the_length_of_a_filter(taps):
    assert strides(filtered(64, taps)) == (len(taps),)


def test_what_fades_like_noise_is_weather_if_it_lasts():
    white = filtered(64, memory=0.8)
    assert strides(white) > (1,)
    assert strides(lfilter([1], [1, -0.6], white, axis=0)) == (1,)


@pytest.mark.parametrize("gates", [3, 4, 8, 64])
def test_what_reaches_far_is_weather(gates):
    assert strides(filtered(gates, memory=0.95) + 0.3 * filtered(gates, seed=2)) == (1,)


@pytest.mark.parametrize("gates", [4, 64])
def test_smooth_weather_with_little_noise_is_kept_though_it_fades(gates):
    smooth = filtered(gates, np.exp(-0.5 * np.square(np.arange(-6, 7) / 1.5)))
    assert strides(smooth + 0.05 * filtered(gates, seed=2)) == (1,)


def test_a_known_sigma_decides_what_the_data_cannot():
    assert strides(filtered(24, memory=0.95), 1, known=True) == (24,)
    fine_weather = filtered(24, memory=0.7) + 0.3 * filtered(24, seed=2)
    assert strides(fine_weather, 0.3**2, known=True) == (1,)


@pytest.mark.parametrize("gates", [1, 2, 3, 4, 6, 24])
def test_independent_noise_is_not_split(gates):
    assert {strides(filtered(gates, seed=seed)) for seed in range(10)} == {(1,)}


@pytest.mark.parametrize("options", [{}, {"sigma": 0.5}])
@pytest.mark.parametrize(
    ("gates", "taps", "memory"),
    [
        (24, [1], 0.5),
        (24, [1], 0.7),
        (24, [1], -0.5),
        (24, [1] * 5, 0),
        (24, [1, -1], 0),
        (8, [1] * 3, 0),
        (4, [1, 1], 0),
        (4, [1], 0.5),
        (3, [1, -1], 0),
    ],
)
def test_across_is_not_much_worse_than_its_absence(gates, taps, memory, options):
    t, z = np.ogrid[:600, :gates]
    truth = 3 * np.sin(t / 30 + z / 8)
    noisy = xr.DataArray(truth + 0.5 * filtered(gates, taps, memory), dims=("time", "z"))
    result = analyze_across(noisy, **options)
    assert mse(result.denoised, truth) < 1.3 * mse(noisy.geb.denoise("time", **options), truth)
    assert result.sigma.median() == pytest.approx(0.5, rel=0.15)
    assert coverage(result, truth) > 0.9


@pytest.mark.slow
def test_fading_noise_on_a_clouded_map_in_any_chunks():
    t, y, x = np.ogrid[:200, :12, :16]
    truth = 2 * np.sin(t / 20 + y / 9) * np.cos(x / 8)
    noise = np.random.default_rng(1).normal(size=truth.shape)
    for axis in (1, 2):
        noise = lfilter([0.8], [1, -0.6], noise, axis=axis)
    noisy = clouded(xr.DataArray(truth + noise, dims=GRID), share=0.2)
    noisy[:, :3, :4] = np.nan
    result = denoise_across(noisy)
    assert mse(result, truth) < 1.3 * mse(noisy.geb.denoise("time"), truth)
    xr.testing.assert_equal(denoise_across(noisy.chunk(y=5, x=7)).compute(), result)
