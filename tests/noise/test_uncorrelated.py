import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from signals import SHAPES, signal

from tests.helpers import coverage, mse, normal, rows, wave
from xgeb.diagnostics.advice import Advice

T = np.arange(3000)
PROFILES = {
    "one loud stretch": np.where(abs(T - 2000) < 200, 8, 1.0),
    "short bursts": np.where((T + 100) % 400 < 40, 8, 1.0),
    "three hundredfold": np.geomspace(0.01, 3, T.size),
    "daily": np.exp(np.sin(T / 60)),
    "doubling": np.where(T > 1500, 2, 1.0),
}


@pytest.mark.parametrize("name", PROFILES)
def test_a_changing_sigma_is_followed(name):
    profile = PROFILES[name]
    truth = wave(T.size)
    array = rows(truth + profile * normal(12, T.size))
    report = array.geb.analyze("time")
    told = array.geb.denoise("time", noise="white", sigma=array[0].copy(data=profile))
    # Told where short bursts lie, it bridges them. Left to find them, it cannot be so sure.
    most = 0.04 if name == "short bursts" else 1.5 * mse(told, truth)
    assert mse(report.denoised, truth) < most
    assert mse(report.denoised, truth) < 0.4 * mse(array.geb.denoise("time", noise="white"), truth)
    assert np.median(abs(np.log(report.local_sigma / profile))) < 0.15
    middle = np.sqrt(profile.min() * profile.max())
    assert coverage(report, truth, profile > middle) > 0.9
    assert coverage(report, truth, profile < middle) > 0.9


@pytest.mark.parametrize("snr", [3, 30, 300])
@pytest.mark.parametrize("n", [512, 2048])
@pytest.mark.parametrize("name", SHAPES)
def test_sharp_signal_is_not_taken_for_a_burst_of_noise(name, n, snr):
    truth = signal(name, n, snr)
    array = rows(truth + normal(6, n))
    white = array.geb.denoise("time", noise="white", cycles=False)
    assert mse(array.geb.denoise("time"), truth) < 1.1 * mse(white, truth)


def test_bursts_of_turbulence_are_signal():
    shocks = normal(6, T.size, seed=1) * (T % 300 < 60)
    truth = 2 * np.cumsum(shocks, axis=1)
    report = rows(truth + normal(6, T.size)).geb.analyze("time")
    assert_allclose(report.local_sigma, 1, rtol=0.3)


def test_a_changing_sigma_is_followed_through_gaps():
    profile = PROFILES["one loud stretch"]
    truth = 10 * wave(T.size)
    array = rows(truth + profile * normal(6, T.size)).where(normal(6, T.size, seed=1) > 0)
    told = array.geb.denoise("time", sigma=array[0].copy(data=profile))
    assert mse(array.geb.denoise("time"), truth) < 1.5 * mse(told, truth)


@pytest.mark.parametrize(("step", "most"), [(1, 0.04), (3, 0.06), (6, 0.3), (15, 8)])
@pytest.mark.parametrize(("scale", "offset", "dtype"), [(1, 0, "f8"), (0.01, 1000, "f4")])
def test_rounded_noise_is_removed(step, most, scale, offset, dtype):
    truth = 25 * np.sin(T / 500) + T / 100
    stored = step * np.round((truth + normal(6, T.size)) / step)
    report = rows((offset + scale * stored).astype(dtype)).geb.analyze("time")
    assert (report.status == 0).all()
    assert_allclose(report.rounding_step, scale * step, rtol=0.01)
    assert mse((report.denoised.astype(float) - offset) / scale, truth) < most
    assert coverage(report, offset + scale * truth) > 0.9


def test_rounded_noise_may_change_its_sigma_too():
    profile = PROFILES["one loud stretch"]
    truth = 25 * np.sin(T / 500)
    array = rows(4 * np.round((truth + profile * normal(6, T.size)) / 4))
    assert mse(array.geb.denoise("time"), truth) < 0.4


RNG = np.random.default_rng(0)
HELD = {
    "set point": np.repeat([20.0, 21, 22, 21, 20, 19, 20, 22, 21, 20], 100),
    "switch": (np.cumsum(RNG.random(1000) < 0.2) % 2).astype(float),
    "three positions": (np.cumsum(RNG.random(1000) < 0.03) % 3).astype(float),
    "sample and hold": np.repeat(np.round(np.cumsum(RNG.normal(size=250))), 4),
    "counter": np.cumsum(RNG.random(1000) < 0.1).astype(float),
    "tipping bucket": 0.2 * RNG.poisson(0.3 * (np.arange(1000) % 200 < 50)),
    "dry more often than not": RNG.exponential(size=1000) * (RNG.random(1000) < 0.45),
    "rain in a wet place": np.round(RNG.gamma(0.7, 8, 1000), 1) * (RNG.random(1000) < 0.6),
}


@pytest.mark.parametrize("options", [{}, {"noise": "varying"}, {"noise": "red"}, {"despike": True}])
@pytest.mark.parametrize("name", HELD)
def test_what_is_not_rounded_noise_comes_back_unchanged(name, options):
    report = rows(HELD[name]).geb.analyze("time", **options)
    assert_array_equal(report.denoised[0], HELD[name])
    assert (report.status.item(), report.spikes.item()) == (3, 0)


def test_a_barometer_that_rounds_is_denoised():
    kilopascals = 99 + 0.3 * np.sin(T / 700) + 0.002 * normal(T.size)
    report = rows(kilopascals.round(2).astype("f4")).geb.analyze("time")
    assert report.rounding_step.item() == pytest.approx(0.01, rel=0.01)
    assert 0.001 < report.residual.std() < 0.005


def test_the_swings_of_a_thermistor_are_not_taken_for_noise():
    # Internal waves come and go, and move the water by degrees within a few samples.
    activity = np.exp(1.5 * np.sin(T / 100) + np.sin(T / 37) - 3)
    swings = lfilter([1], [1, -0.9], activity * normal(T.size))
    report = rows(18 + swings + 0.002 * normal(T.size, seed=1)).geb.analyze("time")
    assert abs(report.residual).max() < 0.1 * abs(np.diff(swings)).max()
    assert report.advice != Advice.DESPIKE


def test_a_series_that_is_rough_throughout_has_one_sigma():
    truth = np.cumsum(PROFILES["daily"] ** 2 * normal(4, T.size), axis=1)
    report = rows(truth).geb.analyze("time")
    assert (report.local_sigma.std("time") < 1e-9).all()


def test_noise_that_comes_and_goes_with_a_strong_signal():
    sun = np.maximum(0, 800 * np.sin(2 * np.pi * T / 144) + 200)
    report = rows(sun + np.where(sun > 0, 20, 0.5) * normal(6, T.size)).geb.analyze("time")
    assert mse(report.denoised, sun) < 25
    assert coverage(report, sun, sun > 0) > 0.9


def test_a_few_interpolated_values_do_not_hide_the_rounding():
    truth = 4 * np.sin(np.arange(700) / 60)
    readings = np.round(truth + 0.3 * normal(1, truth.size))
    readings[0, 50::100] += np.arange(1, 8) / 20
    report = rows(readings).geb.analyze("time")
    assert report.rounding_step.item() == pytest.approx(1, rel=0.02)
    assert mse(report.denoised, truth) < mse(rows(readings), truth) / 4
