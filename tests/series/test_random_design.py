import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from signals import signal

import xgeb
from tests import reference
from tests.helpers import mse, noisy

METHOD = "zhang2005-irregular"


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    t = np.r_[1e-13, 1, rng.random(n - 2)]
    truth = signal("HeaviSine", 2048, at=t)
    return xr.DataArray(truth + rng.normal(size=n), {"time": t}), truth


@pytest.mark.parametrize("constants", [{}, {"b0": 0.0}])
@pytest.mark.parametrize("hole", [False, True])
def test_it_equals_the_equations(constants, hole):
    array, _ = sample(1200)
    array = array.where(abs(array.time - 0.4) > 0.07 * hole)  # gaps leave whole cells empty
    kept = array.dropna("time")
    method = xgeb.Zhang2005(irregular=True, j_star=4, **constants)
    expected = reference.random_design(
        kept.time.values, kept.values, 0.9, 8, 4, lambda x: reference.hybrid(x, **constants)
    )
    assert_allclose(array.geb.denoise(method=method, sigma=0.9).dropna("time"), expected, atol=1e-6)


def test_the_error_falls_as_n_grows_and_sigma_is_found():
    errors = []
    for n in (512, 4096, 32768):
        array, truth = sample(n)
        result = array.geb.analyze(method=METHOD)
        errors.append(mse(result.denoised, truth))
    assert errors[2] < errors[1] / 1.5 < errors[0] / 2.25
    assert result.sigma == pytest.approx(1, rel=0.03)
    assert result.risk == pytest.approx(errors[2], abs=0.04)


def test_numbers_dates_and_dask_agree():
    array = noisy(700, 4)
    hours = np.random.default_rng(1).choice(100_003, 700, replace=False)
    expected = array.assign_coords(time=hours).geb.denoise("time", method=METHOD)
    dates = np.datetime64("2000-01-01", "ns") + hours.astype("m8[h]")
    for time in (dates, cftime.num2date(hours, "hours since 0100-01-01", "360_day")):
        lazy = array.assign_coords(time=time).chunk(time=100, cell=3)
        assert_allclose(lazy.geb.denoise("time", method=METHOD), expected, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{"wavelet": "sym8"}, {"invariant": True}, {"boundary": "periodic"}, {"noise": "red"}],
)
def test_options_without_a_meaning_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* has no meaning"):
        noisy().geb.denoise(method=METHOD, **options)


def test_it_needs_design_points_and_one_noise_level():
    with pytest.raises(ValueError, match="design points from the coordinate"):
        noisy().drop_vars("time").geb.denoise(method=METHOD)
    with pytest.raises(ValueError, match="sigma varies along 'time'"):
        noisy().geb.denoise(method=METHOD, sigma=abs(noisy()))
