import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter, sawtooth, square

from tests.helpers import coverage, mse, normal, rows, timed
from xgeb.cycles.periodogram import BAND
from xgeb.cycles.segments import SEGMENT, Segments

T = np.arange(3000)


def sine(period, t=T):
    return np.sin(2 * np.pi * t / period + 1)


def gain(truth, draws=8, **options):
    array = rows(truth + normal(draws, truth.size))
    with_cycles, without = (array.geb.denoise("time", cycles=c, **options) for c in (True, False))
    return mse(with_cycles, truth) / mse(without, truth)


@pytest.mark.parametrize(
    ("n", "period"),
    [
        (50, 12),
        (200, 2),
        (200, 4),
        (1461, 365.25),
        (3000, 2.7),
        pytest.param(200_000, 24, marks=pytest.mark.slow),
    ],
)
def test_a_cycle_is_found_and_fitted(n, period):
    truth = 4 * sine(period, np.arange(n))
    report = rows(truth + normal(6, n)).geb.analyze("time")
    assert_allclose(report.cycle_period[:, 0], period, rtol=0.02)
    assert_allclose(report.cycle_amplitude[:, 0], np.ptp(truth) / 2 if period == 2 else 4, rtol=0.2)
    assert mse(report.denoised, truth) < 5 * np.log(n) / n
    assert coverage(report, truth) > 0.9


@pytest.mark.parametrize("period", [8.05, 7.2, 4.03, 31.9, 32.1])
def test_a_fast_cycle_is_not_mistaken_for_its_alias_on_the_coarse_grid(period):
    truth = 50 * sine(period) + 3 * sine(365)
    report = rows(truth + normal(6, T.size)).geb.analyze("time")
    assert_allclose(report.cycle_period[:, :2], [[period, 365]] * 6, rtol=0.01)
    assert mse(report.denoised, truth) < 0.01


def test_the_fit_is_that_of_least_squares():
    values = 30 * sine(12.42) + 9 * sine(12) + 5 * sine(25.8) + T / 500 + normal(T.size)
    report = rows(values).geb.analyze("time").isel(draw=0).dropna("cycle")
    assert_allclose(report.cycle_period, [12.42, 12, 25.8], rtol=2e-4)
    angles = 2 * np.pi * T[:, None] / report.cycle_period.values
    fitted = np.linalg.lstsq(np.c_[np.cos(angles), np.sin(angles), T, T**0], values)[0]
    assert_allclose(report.cycle_amplitude, np.hypot(fitted[:3], fitted[3:6]), rtol=2e-3)


HARMLESS = {
    "absent": np.sqrt(T) / 10,
    "stops": sine(50) * (T < 1200),
    "burst": sine(30) * (abs(T - 1500) < 150),
    "drifts": np.sin(T / 10 + 6 * np.sin(T / 900)),
    "changes size": sine(40) * T / T.size,
    "chirp": np.sin(T**2 / 20000),
    "square": square(T / 60),
    "few squares": square(T / 170, 0.3),
    "sawtooth": sawtooth(T / 40),
    "pulses": 3.0 * (T % 250 < 8),
    "walk": np.cumsum(normal(T.size, seed=5)) / 30,
}


@pytest.mark.parametrize("size", [1, 5, 50])
@pytest.mark.parametrize("name", HARMLESS)
def test_what_is_no_steady_sinusoid_comes_to_no_harm(name, size):
    assert gain(size * HARMLESS[name]) < 1.12


def test_noise_and_walks_seldom_have_cycles():
    noise = normal(300, 500)
    for values in (noise, np.cumsum(noise, axis=1) + normal(300, 500, seed=1)):
        assert rows(values).geb.analyze("time").cycle_period[:, 0].notnull().mean() < 0.03


@pytest.mark.parametrize("period", [12, 12.42])
def test_red_noise_leaves_seasons_and_tides(period):
    truth = 8 * sine(period) + 2 * sine(period / 2)
    report = rows(truth + lfilter([0.8], [1, -0.6], normal(8, T.size))).geb.analyze(
        "time", noise="red"
    )
    assert mse(report.denoised, truth) < 0.04
    assert coverage(report, truth) > 0.9


def test_cycles_help_counts_and_other_methods():
    truth = 6 + 5 * sine(24)
    array = rows(np.random.default_rng(0).poisson(truth, (4, T.size)))
    assert mse(array.geb.denoise("time", noise="counts"), truth) < 0.05
    assert gain(truth, method="sureshrink") < 0.3


def test_the_risk_includes_the_fit():
    truth = sum(3 * sine(period, T[:400]) for period in (7, 11.3, 30))
    report = rows(truth + normal(400, 400)).geb.analyze("time", sigma=1)
    assert report.risk.mean() == pytest.approx(mse(report.denoised, truth), rel=0.25)
    assert (report.stderr**2).mean() > 0.9 * mse(report.denoised, truth)


@pytest.mark.parametrize(
    ("time", "period", "units"),
    [
        (pd.date_range("2000", periods=600, freq="2h"), 1, "days"),
        (pd.date_range("2000", periods=600, freq="2h", tz="UTC"), 1, "days"),
        (pd.date_range("2000", periods=600, freq="MS"), 365.24, "days"),
        (xr.date_range("2000", periods=600, freq="MS", calendar="360_day"), 360, "days"),
        (pd.to_timedelta(np.arange(600), "D"), 12, "days"),
        (("time", 2.5 * np.arange(600), {"units": "hours since 2000-01-01"}), 30, "hours"),
        (("time", -0.5 * np.arange(600), {"units": "m"}), 6, "m"),
    ],
)
def test_periods_are_in_the_coordinates_units(time, period, units):
    report = timed(5 * sine(12, T[:600]) + normal(600), time).geb.analyze("time")
    assert report.cycle_period[0, 0] == pytest.approx(period, rel=1e-3)
    assert report.cycle_period.units == units


def test_cycles_can_be_turned_off_and_their_names_give_way():
    array = rows(sine(12) + normal(2, T.size)).rename(draw="cycle")
    assert array.geb.analyze("time").cycle_period.dims == ("cycle", "geb_cycle")
    assert "cycle_period" not in array.geb.analyze("time", cycles=False)
    paper = array.geb.denoise("time", method="zhang2005")
    assert_array_equal(paper, array.geb.denoise("time", method="zhang2005", cycles=False))


@pytest.mark.parametrize("n", [365, 720])
def test_a_periodic_series_has_whole_periods_and_can_be_shifted(n):
    array = rows(4 * sine(n / 30, T[:n]) + normal(3, n))
    report = array.geb.analyze("time", boundary="periodic")
    assert_allclose(report.cycle_period[:, 0], n / 30)
    shifted = array.roll(time=37).geb.denoise("time", boundary="periodic")
    assert_allclose(shifted, report.denoised.roll(time=37), atol=1e-7)


def test_the_spectrum_of_a_short_span_holds_a_whole_band():
    records = np.zeros(30, SEGMENT)
    records["full_span"] = np.arange(10, 40)
    records["grid_step"] = 1
    sizes = Segments(records, None, None, None, None).fft_sizes()
    assert (sizes > records["full_span"]).all()
    assert (sizes // 2 + 1 > BAND).all()


def test_a_cycle_sampled_in_bursts_is_not_mistaken_for_an_alias():
    time = (300 * np.arange(40)[:, None] + np.arange(8)).ravel()
    report = timed(5 * sine(1560, time) + normal(20, time.size), time).geb.analyze("time")
    assert_allclose(report.cycle_period[:, 0], 1560, rtol=0.02)


@pytest.mark.parametrize("period", [450, 210, 1560])
def test_slopes_within_bursts_tell_a_cycle_from_its_aliases(period):
    time = (300 * np.arange(40)[:, None] + np.arange(8)).ravel()
    report = timed(30 * sine(period, time) + normal(10, time.size), time).geb.analyze("time")
    assert_allclose(report.cycle_period[:, 0], period, rtol=0.01)


def test_strong_cycles_are_fitted_down_to_the_noise_through_gaps():
    time = np.sort(np.random.default_rng(0).choice(T, 2000, replace=False))
    truth = 1000 * sine(12.57, time) + 300 * sine(13, time)
    denoised = timed(truth + normal(20, time.size), time).geb.denoise("time")
    assert mse(denoised, truth) < 0.01


def test_what_does_not_repeat_is_no_cycle():
    values = 30 * sine(400 / 1.5, T[:400]) + normal(50, 400)
    values[normal(50, 400, seed=1) > 0.5] = np.nan
    periods = rows(values).geb.analyze("time").cycle_period
    assert not (periods > 400 / 1.8).any()


@pytest.mark.parametrize("period", [17, 45, 90])
def test_a_cycle_that_is_found_under_a_local_trend_has_its_whole_amplitude(period):
    t = T[:1500]
    slow = 20 * np.sin(t / 90 + 2 * np.sin(t / 200))
    values = slow + 0.5 * sine(period, t) + 0.4 * normal(40, t.size)
    values[np.random.default_rng(1).random(values.shape) < 0.15] = np.nan
    report = rows(values).geb.analyze("time")
    is_it = abs(report.cycle_period / period - 1) < 0.05
    amplitudes = report.cycle_amplitude.values[is_it.values]
    assert amplitudes.size >= 5
    assert np.median(amplitudes) == pytest.approx(0.5, rel=0.08)
