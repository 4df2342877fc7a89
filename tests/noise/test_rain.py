import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from tests.helpers import mse, normal, rows
from xgeb.series.outputs import Status

SHAPE = (6, 1461)
T = np.arange(SHAPE[1])
SEASON = np.cos(2 * np.pi * T / 365.25)
RNG = np.random.default_rng(0)
WEATHER = lfilter([0.8], [1, -0.6], normal(*SHAPE, seed=1))
DRIZZLE = 1e-3 * RNG.random(SHAPE)
RAIN = 6 * np.maximum(WEATHER + 0.3, 0) ** 2 + DRIZZLE
ONE_SIDED = {
    "gamma": RNG.gamma(0.25, 12, SHAPE),
    "wet spells": RAIN,
    "with gaps": np.where(RNG.random(SHAPE) < 0.3, np.nan, RAIN),
    "dry days of either sign": RAIN + 1e-3 * normal(*SHAPE),
    "one negative sample": np.where(T == 700, -3, RAIN),
    "monsoon": RAIN * np.exp(2 * SEASON),
    "sunshine": np.clip(0.4 + 0.5 * WEATHER, 0, 1) * (11 + 4 * SEASON) + DRIZZLE,
    "cloud cover": 100 - 20 * np.maximum(WEATHER + 0.5, 0) - DRIZZLE,
    "far from zero": (1000 + RAIN).astype("f4"),
}


@pytest.mark.parametrize("despike", [False, True])
@pytest.mark.parametrize("name", ONE_SIDED)
def test_scatter_on_one_side_of_a_limit_is_signal(name, despike):
    report = rows(ONE_SIDED[name]).geb.analyze("time", despike=despike)
    assert_array_equal(report.status, Status.NO_MEASURABLE_NOISE)
    assert_array_equal(report.denoised, ONE_SIDED[name])


def test_snow_loses_no_more_than_the_drizzle_of_its_summers():
    snow = RAIN * np.maximum(SEASON - 0.3, 0) + DRIZZLE
    assert abs(rows(snow).geb.denoise("time") - snow).max() < 10 * DRIZZLE.max()


FADING = np.exp(-T / 150)
SUN = np.maximum(np.sin(2 * np.pi * T / 144) + 0.3, 0)
NOISY = {
    "speckle": (2 + SEASON, (2 + SEASON) * RNG.exponential(size=SHAPE)),
    "speckle that fades": (FADING, FADING * RNG.exponential(size=SHAPE)),
    "skewed noise": (3 * SEASON + 1, 3 * SEASON + RNG.exponential(size=SHAPE)),
    "dark nights": (SUN, SUN * (1 + 0.1 * normal(*SHAPE)) + 1e-6 * DRIZZLE),
    "low counts": (2 + SEASON, RNG.poisson(2 + SEASON, SHAPE)),
}


@pytest.mark.parametrize("name", NOISY)
def test_noise_near_a_limit_is_still_removed(name):
    truth, values = NOISY[name]
    report = rows(values).geb.analyze("time")
    assert_array_equal(report.status, Status.DENOISED)
    assert mse(report.denoised, truth) < 0.5 * mse(values, truth)


def test_clear_air_beside_clouds_is_denoised():
    cloud = 1000.0 * (T % 300 < 80)
    values = cloud + (1 + 0.1 * cloud) * normal(*SHAPE)
    result = rows(values).geb.denoise("time").values
    assert mse(result[:, abs(T % 300 - 190) < 90], 0) < 0.2


@pytest.mark.parametrize("n", [16, 30, 60])
def test_short_noise_is_not_taken_for_rain(n):
    assert_array_equal(rows(normal(500, n)).geb.analyze("time").status, Status.DENOISED)


def test_a_known_sigma_says_that_there_is_noise():
    assert (rows(RAIN).geb.analyze("time", sigma=1).status == Status.DENOISED).all()
