import numpy as np
import pytest
import xarray as xr

from tests.helpers import mse, normal, rows, timed
from xgeb.cycles import detect

T = np.arange(3000)


def sine(period):
    return np.sin(2 * np.pi * T / period + 1)


def stretch(length):
    return np.isin(T, 1003 + np.arange(length))


def inside(calm):
    return calm & np.roll(calm, 8) & np.roll(calm, -8)


@pytest.mark.parametrize("amplitude", [3, 30])
@pytest.mark.parametrize(("period", "length"), [(5, 40), (5, 300), (24, 1200), (200, 300)])
def test_a_pump_that_stops_is_not_drawn(period, length, amplitude):
    calm = stretch(length)
    truth = amplitude * sine(period) * ~calm
    denoised = rows(truth + normal(6, T.size)).geb.denoise("time")
    assert mse(denoised[:, inside(calm)], 0) < 0.03
    assert mse(denoised, truth) < 0.04


@pytest.mark.parametrize("known", [False, True])
def test_calm_days_keep_their_low_noise(known):
    calm = T // 72 % 10 == 5
    truth = 40 * sine(3) * ~calm
    sigma = np.where(calm, 3.0, 50.0)
    given = xr.DataArray(sigma, dims="time") if known else None
    report = rows(truth + sigma * normal(6, T.size)).geb.analyze("time", sigma=given)
    assert mse(report.denoised[:, inside(calm)], 0) < 2
    assert report.local_sigma[:, inside(calm)].median() < 4


@pytest.mark.parametrize("noise", [0.05, 1])
def test_a_stuck_gauge_stays_stuck(noise):
    calm = stretch(400)
    tide = 10 * sine(124.2) + 5 * sine(239.3)
    truth = np.where(calm, tide[1003], tide)
    array = timed(truth + np.where(calm, noise, 1) * normal(6, T.size))
    denoised = array.where(normal(T.size, seed=1) < 1.5).geb.denoise("time")
    assert mse(denoised[:, inside(calm)], tide[1003]) < 0.1 * noise**2
    assert mse(denoised, truth) < 0.03


def test_a_gauge_stays_stuck_for_a_small_part_of_a_slow_cycle():
    calm = stretch(160)
    season = 30 * sine(1000)
    truth = np.where(calm, season[1003], season)
    denoised = rows(truth + np.where(calm, 0.05, 1) * normal(6, T.size)).geb.denoise("time")
    assert mse(denoised[:, inside(calm)], season[1003]) < 0.02


def test_a_daily_cycle_stops_while_a_weekly_one_goes_on():
    calm = stretch(500)
    truth = 3 * sine(24) * ~calm + 3 * sine(168)
    denoised = rows(truth + normal(6, T.size)).geb.denoise("time")
    assert mse(denoised[:, inside(calm)], truth[inside(calm)]) < 0.02


def test_a_rounded_cycle_goes_on_where_the_readings_stand_still():
    truth = 4 * sine(365)
    array = rows(3 * np.round((truth + normal(6, T.size)) / 3))
    assert mse(array.geb.denoise("time"), truth) < 0.03


@pytest.mark.parametrize("cause", ["gaps", "sigma"])
def test_a_random_walk_does_not_make_steady_seasons_look_calm(cause, monkeypatch):
    steps = np.arange(14610)
    rng = np.random.default_rng(0)
    shape = (12, steps.size)
    values = 10 * np.sin(steps / 58) + 0.2 * rng.normal(size=shape).cumsum(axis=1)
    sigma = None
    if cause == "gaps":
        values += np.where(rng.random(shape) < 0.5, np.nan, rng.normal(size=shape))
    else:
        sigma = xr.DataArray(np.hypot(1, 3 * np.sin(steps / 58) ** 2), dims="time")
        values += sigma.values * rng.normal(size=shape)
    found = []
    find = detect.find

    def watched(*arguments):
        rest, cycles = find(*arguments)
        found.append(cycles)
        return rest, cycles

    monkeypatch.setattr(detect, "find", watched)
    report = rows(values).geb.analyze("time", sigma=sigma)
    (cycles,) = found
    assert report.cycle_period.isel(cycle=0).values == pytest.approx(2 * np.pi * 58, rel=0.01)
    assert not cycles.calm.any()
