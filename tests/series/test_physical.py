import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import METHODS, noisy, rows


def apart(a, b):
    return np.abs((np.asarray(a) - b + 180) % 360 - 180)


def wind(spread=15):
    truth = 12 * np.sin(np.arange(2000) / 90)
    return truth, (truth + np.random.default_rng(0).normal(0, spread, 2000)) % 360


@pytest.mark.parametrize("method", METHODS)
def test_a_north_wind_stays_north(method):
    truth, measured = wind()
    result = rows(measured).geb.analyze("time", period=360, method=method)
    assert apart(result.denoised, truth).max() < 25
    assert ((result.denoised >= 0) & (result.denoised < 360)).all()
    assert_allclose(result.sigma, 15, rtol=0.08)
    assert abs(result.residual).max() < 90


def test_the_origin_and_the_unit_of_angle_do_not_matter():
    _, measured = wind(40)
    expected = rows(measured).geb.denoise("time", period=360).values
    turned = rows((measured + 123) % 360).geb.denoise("time", period=360)
    radians = rows(np.radians(measured)).geb.denoise("time", period=2 * np.pi)
    assert apart(turned - 123, expected).max() < 1e-7
    assert apart(np.degrees(radians), expected).max() < 1e-7


def test_steady_turning_wild_values_and_gaps():
    rng = np.random.default_rng(1)
    truth = 3.0 * np.arange(3000)
    measured = truth + rng.normal(0, 10, 3000)
    measured[::200] += 175
    measured[rng.random(3000) < 0.01] = np.nan
    result = rows(measured % 360).geb.denoise("time", period=360)
    assert np.nanmedian(apart(result, truth)) < 2


@pytest.mark.parametrize(
    ("shift", "bounds", "low", "high"),
    [
        (180, None, -180, 180),
        (0, (-180, 180), -180, 180),
        (0, (0, 999), 0, 360),
        (0, (1, 360), 1, 360),
    ],
)
def test_the_result_keeps_the_inputs_turn_or_the_bounds(shift, bounds, low, high):
    truth, measured = wind()
    result = rows((measured + shift) % 360 - shift).geb.denoise("time", period=360, bounds=bounds)
    assert low <= result.min() <= result.max() <= high
    assert apart(result, truth).max() < 25


def test_bounds_clip_and_hold_in_float32():
    array = noisy(dtype="f4")
    result = array.geb.denoise(bounds=(-0.1, 0.1))
    assert -0.1 <= float(result.min()) < float(result.max()) <= 0.1
    assert_allclose(result, array.geb.denoise().clip(-0.1, 0.1), atol=1e-7)
    assert rows([-5e-10] + [0.0] * 99).geb.denoise("time", bounds=(0, None)).min() == 0
