import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import coverage, mse, normal, rows, timed

T = np.arange(2000)
TIDE = 3 * np.sin(2 * np.pi * T / 12.42 + 1) + 2 * np.sin(2 * np.pi * T / 23.93)
POOR = {
    "scattered": normal(T.size, seed=3) > 0.5,
    "spells": T % 170 < 45,
    "end": T > 1200,
    "most": T < 1600,
}


def along_time(values):
    return xr.DataArray(values, dims="time")


def test_the_fit_is_that_of_weighted_least_squares():
    sigma = np.where(POOR["scattered"], 20.0, 1.0)
    values = TIDE + T / 2000 + sigma * normal(T.size)
    report = rows(values).geb.analyze("time", sigma=along_time(sigma)).isel(draw=0).dropna("cycle")
    assert_allclose(report.cycle_period, [12.42, 23.93], rtol=5e-4)
    angles = 2 * np.pi * T[:, None] / report.cycle_period.values
    design = np.c_[np.cos(angles), np.sin(angles), T, T**0]
    fitted = np.linalg.lstsq(design / sigma[:, None], values / sigma)[0]
    assert_allclose(report.cycle_amplitude, np.hypot(fitted[:2], fitted[2:4]), rtol=5e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", POOR)
def test_a_huge_sigma_acts_as_a_gap(name, dtype):
    poor = POOR[name]
    values = (TIDE + normal(6, T.size)).astype(dtype)
    gapped = timed(np.where(poor, np.nan, values)).geb.denoise("time", sigma=1)
    spoilt = timed(np.where(poor, 8 * np.sin(T / 5), values).astype(dtype))
    weighted = spoilt.geb.denoise("time", sigma=along_time(np.where(poor, 1e15, 1)))
    assert mse(weighted[:, ~poor], TIDE[~poor]) < 1.5 * mse(gapped, TIDE)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("name", ["spells", "end"])
def test_cycles_cross_noisy_stretches_with_honest_errors(name, known):
    poor = POOR[name]
    sigma = np.where(poor, 50.0, 1.0)
    given = along_time(sigma) if known else None
    report = rows(TIDE + sigma * normal(12, T.size)).geb.analyze("time", sigma=given)
    assert_allclose(report.cycle_period[:, :2], [[12.42, 23.93]] * 12, rtol=2e-3)
    assert mse(report.denoised[:, ~poor], TIDE[~poor]) < 0.03
    assert coverage(report, TIDE, poor) > 0.9
    assert coverage(report, TIDE, ~poor) > 0.9


def test_a_few_exact_samples_do_not_decide_the_fit():
    sigma = np.where(T % 400 == 7, 1e-6, 1.0)
    truth = TIDE + np.cumsum(normal(T.size, seed=4)) / 10
    report = rows(truth + sigma * normal(6, T.size)).geb.analyze("time", sigma=along_time(sigma))
    assert_allclose(report.cycle_amplitude[:, :2], [[3, 2]] * 6, rtol=0.08)


def test_sunlight_has_its_cycle_though_the_nights_are_the_most_precise():
    declination = 0.41 * np.sin(2 * np.pi * T / 1000)
    height = 0.97 * np.sin(declination) + 0.22 * np.cos(declination) * np.sin(2 * np.pi * T / 24)
    truth = 600 * np.maximum(height, 0)
    sigma = 2 + truth / 10
    report = rows(truth + sigma * normal(3, T.size)).geb.analyze("time", sigma=along_time(sigma))
    assert (abs(report.cycle_period - 24) < 0.1).any("cycle").all()
    polar_night = np.convolve(truth, np.ones(48), "same") == 0
    assert mse(report.denoised[:, polar_night], 0) < 0.5


def test_the_papers_method_fits_cycles_without_weights():
    array = rows(TIDE + normal(2, T.size))
    sigma = along_time(np.where(POOR["spells"], 3.0, 1.0))
    varying = array.geb.analyze("time", method="zhang2005", cycles=True, sigma=sigma)
    constant = array.geb.analyze("time", method="zhang2005", cycles=True, sigma=1)
    assert_array_equal(varying.cycle_amplitude, constant.cycle_amplitude)


def test_weighted_and_calm_series_do_not_change_their_neighbours():
    noise = normal(4, T.size)
    noise[1, POOR["spells"]] *= 30
    values = TIDE * np.array([T >= 0, T >= 0, abs(T - 900) > 100, T < 0]) + noise
    together = rows(values).geb.denoise("time")
    for k, row in enumerate(values):
        assert_allclose(rows(row).geb.denoise("time")[0], together[k], atol=1e-9)
