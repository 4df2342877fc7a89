import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from signals import SHAPES, signal

from tests.helpers import METHODS, mse, noisy, rows, wave

DAYS = np.arange(7305)
SEASON = np.sin(2 * np.pi * DAYS / 365.25)
CLIMATE = 10 * SEASON + DAYS / 3000 + 3 * (DAYS > 4000)


def ar1(phi, shape, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 100))
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[:, 100:]


def amplitude(values):
    design = np.c_[SEASON, np.ones(DAYS.size), DAYS, DAYS > 4000]
    return np.linalg.lstsq(design, np.asarray(values).T)[0][0]


def ratio(array, truth, **options):
    white = array.geb.denoise("time", method=options.get("method", "geb"), noise="white")
    return mse(array.geb.denoise("time", **options), truth) / mse(white, truth)


def test_red_noise_is_removed_and_the_season_kept():
    array = rows(CLIMATE + 2 * ar1(0.7, (8, DAYS.size)))
    result = array.geb.analyze("time", noise="red")
    assert ratio(array, CLIMATE, noise="red") <= 0.2
    assert_allclose(amplitude(result.denoised), 10, rtol=0.02)
    assert_allclose([result.phi.mean(), result.sigma.mean()], [0.7, 2], rtol=0.04)


def test_the_red_model_costs_little_on_white_noise():
    assert ratio(rows(CLIMATE + 2 * ar1(0, (8, DAYS.size))), CLIMATE, noise="red") <= 1.2


def test_weather_smoother_than_ar1_does_not_swallow_the_season():
    weather = lfilter([1, 0.8], [1], ar1(0.6, (8, DAYS.size)))
    result = rows(CLIMATE + 2.5 * weather).geb.analyze("time", noise="red")
    assert result.phi.max() < 0.88
    assert amplitude(result.denoised).mean() == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_both_models_help_every_method_with_gaps_too(method):
    gaps = np.where(np.random.default_rng(1).random((4, DAYS.size)) < 0.1, np.nan, 0)
    red = rows(CLIMATE + gaps + 2 * ar1(0.7, gaps.shape))
    growing = rows(CLIMATE + gaps + np.geomspace(0.5, 5, DAYS.size) * ar1(0, gaps.shape))
    assert red.geb.analyze("time", noise="red", method=method).residual_autocorrelation.min() > 0.6
    if method != "universal":  # at the true sigma, its threshold takes the season too
        assert ratio(red, CLIMATE, noise="red", method=method) < 0.7
        assert ratio(growing, CLIMATE, noise="varying", method=method) < 0.8


@pytest.mark.parametrize(
    ("profile", "most"),
    [(np.linspace(0.3, 3, 2048), 0.25), (np.geomspace(0.3, 3, 2048), 0.25), (1, 1.3)],
)
def test_varying_noise_on_the_standard_signals(profile, most):
    truths = [signal(name, 2048) for name in SHAPES]
    ratios = [ratio(rows(t + profile * ar1(0, (8, 2048))), t, noise="varying") for t in truths]
    assert np.exp(np.log(ratios).mean()) <= most


def test_the_local_sigma_follows_a_daily_rhythm():
    profile = np.exp(np.sin(2 * np.pi * np.arange(14400) / 1440))
    result = rows(profile * ar1(0, (2, 14400))).geb.analyze("time", noise="varying")
    assert np.abs(np.log(result.local_sigma / profile)).mean() < 0.1
    assert_allclose(result.sigma, np.sqrt(np.mean(profile**2)), rtol=0.1)


def test_a_stuck_stretch_does_not_hide_the_noise_elsewhere():
    array = noisy(4096)
    array[:1200] = 2.0
    result = array.geb.denoise(noise="varying")
    assert_allclose(result[:900], 2, atol=0.02)
    assert mse(result[1400:], wave(4096)[1400:]) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_a_known_sigma_is_the_same_however_it_is_given(method):
    array = noisy(600, 3)
    expected = array.geb.denoise("time", sigma=1.5, method=method)
    for like in (array, array.T, array[0], array[:, 0]):
        result = array.geb.denoise("time", sigma=xr.full_like(like, 1.5), method=method)
        assert_allclose(result, expected, atol=1e-8)
    assert_array_equal(array.geb.denoise("time", sigma=0, method=method), array)


def test_each_samples_own_uncertainty_helps_and_follows_the_order():
    rng = np.random.default_rng(2)
    sigma = noisy(4096).copy(data=np.repeat(rng.choice([0.2, 3], 64), 64))
    array = (wave(4096) + sigma * rng.normal(size=4096)).where(rng.random(4096) > 0.1)
    assert ratio(array, wave(4096), sigma=sigma) < 0.1
    order = rng.permutation(4096)
    shuffled = array[order].geb.denoise(sigma=sigma.where(array.notnull())[order])
    assert_array_equal(shuffled, array.geb.denoise(sigma=sigma)[order])


def test_a_missing_sigma_is_refused_only_where_there_are_data():
    array = noisy(100, 2)
    sigma = xr.DataArray([1, np.nan], dims="cell")
    with pytest.raises(ValueError, match="sigma is nan where the data have a value"):
        array.geb.denoise("time", sigma=sigma)
    assert array.where(sigma.notnull()).geb.denoise("time", sigma=sigma)[:, 0].notnull().all()
