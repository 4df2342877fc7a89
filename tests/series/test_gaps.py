import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_smoothing_spline
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar
from signals import signal

from tests.helpers import coverage, mse, normal, rows, timed, wave
from xgeb.noise.model import Noise, Samples
from xgeb.series import kalman

T = np.arange(3000)
CLEAR = gaussian_filter1d(normal(8, T.size, seed=9), 2) > 0  # half the samples, in short runs


def by_order(array):
    """Denoise the samples as if they had been taken at even steps."""
    result = array.values.copy()
    for row in result:
        row[np.isfinite(row)] = rows(row[np.isfinite(row)]).geb.denoise("time", cycles=False)[0]
    return result


def test_the_curve_is_a_smoothing_spline():
    t = np.cumsum(np.random.default_rng(0).exponential(size=300) + 0.05)
    y = 10 * np.sin(t / 20) + normal(300)
    samples = Samples(y[None], np.array([300]), t[None], *[None] * 5)
    curve = kalman.smooth(samples, Noise.constant(np.ones(1)), np.zeros((1, 300), bool), True)

    def distance(log_stiffness):
        return mse(make_smoothing_spline(t, y, lam=np.exp(log_stiffness))(t), y - curve.residual[0])

    best = minimize_scalar(distance, bounds=(0, 15), options={"xatol": 1e-8})
    assert best.fun < 1e-9
    nudged = make_smoothing_spline(t, 1.0 * (np.arange(300) == 100), lam=np.exp(best.x))
    assert curve.variance[0, 100] == pytest.approx(nudged(t[100]), rel=1e-3)


@pytest.mark.parametrize(
    ("truth", "most"),
    [
        (30 * np.sin(T**1.5 / 3000), 0.35),
        (5 * np.sin(T / 4), 0.05),
        (signal("Blocks", T.size, 5), 1.1),
        (signal("HeaviSine", T.size, 30), 0.9),
        (np.cumsum(normal(T.size, seed=2)) / 2, 1),
    ],
    ids=["smooth", "cycle", "blocks", "smooth with jumps", "walk"],
)
def test_time_helps_through_clouds(truth, most):
    array = timed(truth + normal(8, T.size)).where(CLEAR)
    report = array.geb.analyze("time")
    assert mse(report.denoised, truth) < most * mse(by_order(array), truth)
    assert coverage(report, truth) > 0.9
    assert_array_equal(report.denoised.notnull(), CLEAR)


CLOCKS = {
    "numbers": 0.1 * T[:900],
    "months": pd.date_range("1900", periods=900, freq="MS"),
    "cftime months": xr.date_range("1900", periods=900, freq="ME", calendar="noleap"),
    "jitter": pd.date_range("2000", periods=900, freq="10min")
    + pd.to_timedelta(np.random.default_rng(0).integers(-9, 9, 900), "us"),
    "days as floats": 24000 + T[:900] / 144,
}


@pytest.mark.parametrize("name", CLOCKS)
def test_even_steps_and_missing_rows_are_the_same_on_any_clock(name):
    values = 3 * np.sin(T[:900] / 1.9) + wave(900) + normal(900)
    assert_array_equal(timed(values, CLOCKS[name]).geb.denoise(), rows(values).geb.denoise("time"))
    values[~CLEAR[0, :900]] = values[400:520] = np.nan
    expected = timed(values).geb.denoise().dropna("time")
    assert_array_equal(timed(values, CLOCKS[name]).dropna("time").geb.denoise(), expected)


@pytest.mark.parametrize("offset", [1, 3, 100])
@pytest.mark.parametrize(("length", "every"), [(400, 500), (60, 900), (10, 100)])
def test_bursts_do_not_lean_towards_each_other(length, every, offset):
    burst = np.arange(1200) // length
    time = np.arange(1200) % length + every * burst
    truth = offset * normal(burst.max() + 1, seed=1)[burst]
    report = timed(truth + normal(60, 1200), time).geb.analyze("time")
    assert abs((report.denoised - truth).mean("draw")).max() < 0.25
    assert mse(report.denoised, truth) < 3 / length + 0.01
    assert coverage(report, truth) > 0.9


def test_truly_uneven_times():
    t = np.sort(np.random.default_rng(0).uniform(0, 1500, 1500))
    truth = 5 * np.sin(t / 2) + 20 * np.sin(t**1.5 / 2000)
    report = timed(truth + normal(6, t.size), t).geb.analyze("time")
    assert mse(report.denoised, truth) < 0.08
    assert (abs(report.cycle_period / (4 * np.pi) - 1).min("cycle") < 1e-3).all()


@pytest.mark.parametrize("fault", ["absurd stamps", "a hole of years", "missing stamps", "repeats"])
def test_bad_times_do_not_spoil_the_rest(fault):
    truth = 4 * np.sin(T / 5)
    time = np.datetime64("2020-01-01", "ns") + T.astype("m8[s]")
    if fault == "absurd stamps":
        time[[0, 1, 1500, -1]] = np.array(["1700", "1970", "2100", "2260"], "M8[ns]")
    elif fault == "a hole of years":
        time[1500:] += np.timedelta64(3000, "D") + np.timedelta64(300, "ms")
    elif fault == "missing stamps":
        time[5::50] = np.datetime64("NaT")
    else:
        time[5::500] = time[4::500]
    error = (timed(truth + normal(4, T.size), time).geb.denoise("time") - truth) ** 2
    assert error.mean() < 0.02


def test_each_series_of_a_ragged_array_has_its_own_times():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.choice(900, 400, replace=False)) * step for step in (1.0, 60.0)]
    parts = [timed(4 * np.sin(t / t[-1] * 200) + normal(400), t)[0] for t in times]
    ragged = xr.Dataset(
        {
            "x": ("obs", np.concatenate(parts), {"units": "K"}),
            "size": ("site", [400, 400], {"sample_dimension": "obs"}),
        },
        {"time": ("obs", np.concatenate(times), {"units": "seconds since 2000-01-01"})},
    )
    assert_allclose(ragged.geb.denoise().x, np.concatenate([p.geb.denoise() for p in parts]))


def test_the_pace_of_bursts_is_no_cycle():
    time = T % 60 + 900 * (T // 60)
    tide = timed(20 * np.sin(time / 5000) + normal(4, T.size), time).geb.analyze("time")
    assert not (tide.cycle_period < 1800).any()
    waves = timed(3 * np.sin(time / 1.5) + normal(4, T.size), time).geb.analyze("time")
    assert mse(waves.denoised, 3 * np.sin(time / 1.5)) < 0.5


@pytest.mark.parametrize("noise", ["auto", "red"])
@pytest.mark.parametrize(
    "hours",
    [
        np.cumsum(np.where(T < 1800, 1 / 60, 3)),
        np.cumsum(np.where(T < 2400, 0.02, 5)),
        np.geomspace(1e-3, 3000, T.size),
        np.flatnonzero(np.arange(9000) % 24 < 8),
    ],
    ids=["two rates", "two rates far apart", "logarithmic", "by day only"],
)
def test_a_daily_cycle_is_found_however_it_is_sampled(hours, noise):
    truth = 3 * np.sin(2 * np.pi * hours / 24)
    report = timed(truth + 0.5 * normal(4, T.size), hours).geb.analyze("time", noise=noise)
    assert_allclose(report.cycle_period[:, 0], 24, rtol=1e-3)
    assert mse(report.denoised, truth) < 0.02


@pytest.mark.parametrize("seed", range(6))
def test_very_sparse_months_are_still_months(seed):
    values = np.where(
        normal(900, seed=seed) > 1.4, 3 * np.sin(T[:900] * np.pi / 6) + normal(900), np.nan
    )
    array = timed(values, CLOCKS["months"])
    assert_allclose(
        array.dropna("time").geb.denoise(), array.geb.denoise().dropna("time"), atol=1e-9
    )


@pytest.mark.parametrize("numbers", [{}, {"obs": T}])
def test_a_time_beside_the_dimension_gives_the_spacing(numbers, nothing_computes):
    time = np.datetime64("2020") + np.cumsum(
        np.random.default_rng(0).integers(1, 99, T.size)
    ).astype("m8[m]")
    values = np.sin((time - time[0]).astype(float) / 40) + normal(T.size)
    array = xr.DataArray(values, {"time": ("obs", time)} | numbers, "obs")
    with nothing_computes():
        lazy = array.chunk().geb.denoise()
    assert_array_equal(lazy, timed(values, time).geb.denoise()[0])
