"""Real noise on a grid: counts, rounding, spikes and markers."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.grids.fields import ACROSS, GRID, weather, with_noise
from tests.helpers import mse

SHAPE = (96, 14, 14)


@pytest.mark.parametrize("mean", [0.5, 100])
def test_counts_stay_positive_and_keep_their_total(mean):
    rate = mean * np.exp(weather(SHAPE, size=0.6))
    counted = xr.DataArray(np.random.default_rng(0).poisson(rate), dims=GRID)
    result = xgeb.analyze(counted, across=ACROSS, noise="counts")
    assert result.denoised.min() >= 0
    assert_allclose(result.denoised.sum(), counted.sum(), rtol=1e-6)
    assert mse(result.denoised, rate) < 0.5 * mse(counted.geb.denoise(noise="counts"), rate)
    assert (abs(result.denoised - rate) < 1.96 * result.stderr).mean() > 0.9


@pytest.mark.parametrize("background", [0.01, 0.3, 20])
def test_an_image_of_counts_has_no_stripes(background):
    y, x = np.ogrid[:96, :96]
    rate = background + 5 * np.exp(-((y - 30) ** 2 + (x - 50) ** 2) / 200)
    counted = xr.DataArray(np.random.default_rng(0).poisson(rate), dims=("y", "x"))
    result = counted.geb.denoise("x", across="y", noise="counts")
    stripes, raw_stripes = (
        np.diff((each.values - rate).mean(axis=1)) for each in (result, counted)
    )
    assert stripes.std() < 0.5 * raw_stripes.std()
    assert stripes[70:].std() < 0.3 * raw_stripes[70:].std()  # where it is dim
    assert result.values.sum() == pytest.approx(counted.values.sum(), rel=1e-6)


def test_rounding_is_removed_with_the_noise():
    truth = weather(SHAPE)
    rounded = 3 * (with_noise(truth) / 3).round()
    assert mse(rounded.geb.denoise(across=ACROSS), truth) < 0.1 * mse(rounded, truth)


def test_spikes_smaller_than_the_weather_go_and_a_shared_event_stays():
    truth = weather(SHAPE, size=6)
    truth[50] += 80
    noisy, bad = with_noise(truth), np.random.default_rng(3).random(SHAPE) < 0.01
    clean = mse(noisy.geb.denoise(across=ACROSS), truth)
    result = xgeb.analyze(noisy + 8 * bad, across=ACROSS, despike=True)
    assert mse(result.denoised, truth) < 1.3 * clean
    assert result.spike.values[bad].mean() > 0.95
    assert result.spike.values[~bad].mean() < 0.001
    assert_array_equal(result.spikes, result.spike.sum("time"))


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_moving_cloud_stays_and_the_spikes_around_it_go(seed):
    rng = np.random.default_rng(seed)
    height = 40 + 15 * np.sin(np.arange(80)[:, None] / 6) + rng.normal(size=(80, 1))
    cloud = 60 * np.exp(-(((np.arange(100) - height) / 2.5) ** 2))
    bad = (rng.random(cloud.shape) < 0.005) & (abs(np.arange(100) - height) > 10)
    noisy = with_noise(cloud, dims=("time", "range")) + 20 * bad
    result = xgeb.analyze(noisy, "time", across="range", despike=True)
    assert mse(result.denoised, cloud) < 1
    assert result.spike.values[bad].mean() > 0.9
    assert result.spike.values[cloud > 5].mean() < 0.01


def test_markers_are_left_as_they_are_and_act_as_gaps():
    noisy = with_noise(weather(SHAPE))
    marked = np.random.default_rng(3).random(SHAPE) < 0.2
    result = noisy.where(~marked, -9999).geb.denoise(across=ACROSS)
    assert_allclose(result, noisy.where(~marked).geb.denoise(across=ACROSS).fillna(-9999))


def test_coarse_rounding_does_not_pass_for_a_shared_signal():
    steps = np.arange(400)[:, None, None]
    truth = 3 * np.sin(steps / 40) + 0.1 * weather((400, 10, 10))[:1]
    result = xgeb.analyze(with_noise(truth, 0.2).round(), across=ACROSS)
    assert result.sigma.median() == pytest.approx(np.hypot(0.2, 12**-0.5), rel=0.15)
    assert mse(result.denoised, truth) < 0.008


def test_a_known_sigma_may_be_zero_in_places():
    truth = weather(SHAPE)
    sigma = xr.DataArray(np.repeat([0.0, 1.0], [40, 56]), dims="time")
    noisy = with_noise(truth, sigma.values[:, None, None]).astype("f4")
    result = noisy.geb.denoise(across=ACROSS, sigma=sigma)
    assert np.isfinite(result).all()
    assert mse(result, truth) < 0.1 * mse(noisy, truth)


def test_spikes_do_not_distort_the_risk_that_chooses_the_blend():
    shape = (96, 12, 12)
    phase = np.random.default_rng(1).uniform(0, 6, shape[1:])
    truth = 3 * np.sin(np.arange(96)[:, None, None] / 9 + phase)
    spiky = with_noise(truth) + 15 * (np.random.default_rng(3).random(shape) < 0.02)
    result = xgeb.analyze(spiky, across=ACROSS, despike=True)
    error = mse(result.denoised, truth)
    assert error < 0.05
    assert 0.6 < result.risk.mean() / error < 1.6
