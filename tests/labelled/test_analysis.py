import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from signals import SHAPES, signal

import xgeb
from tests.helpers import METHODS, mse, noisy, read_masked, rows
from xgeb import chunked


@pytest.mark.parametrize("method", [*METHODS, "zhang2005-irregular"])
def test_it_reports_the_same_estimate_and_what_was_removed(method):
    array = noisy(1024, 3).assign_attrs(units="K")
    result = array.geb.analyze("time", method=method)
    xr.testing.assert_identical(result, xgeb.analyze(array, "time", method=method))
    xr.testing.assert_identical(
        result.denoised.rename("x"), array.geb.denoise("time", method=method)
    )
    assert_allclose(result.denoised + result.residual, array)
    lagged = xr.corr(result.residual, result.residual.shift(time=1), "time")
    assert_allclose(result.residual_autocorrelation, lagged, atol=0.005)
    assert result.kappa.dims == result.branch.dims == ("cell", "wavelet", "level")
    assert_array_equal(result.scale, 2**result.level)
    assert (result.stderr.units, result.risk.units) == ("K", "(K)^2")
    assert "phi" not in result
    assert ("local_sigma" in result) == (method == "geb")


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("n", "snr"), [(2048, 7), (512, 2)])
@pytest.mark.parametrize("method", ["geb", "zhang2005"])
def test_the_band_covers_the_truth_and_is_not_far_too_wide(name, n, snr, method):
    truth = signal(name, n, snr)
    result = rows(truth + np.random.default_rng(0).normal(size=(10, n))).geb.analyze(
        "time", method=method
    )
    assert (abs(result.denoised - truth) <= 1.96 * result.stderr).mean() >= 0.9
    assert (result.stderr**2).mean() <= 4 * mse(result.denoised, truth)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SHAPES)
def test_the_risk_tracks_the_true_error(name, method):
    truth = signal(name, 2048, 14)
    array = rows(truth + 2 * np.random.default_rng(1).normal(size=(200, 2048)))
    known = array.geb.analyze("time", method=method, sigma=2)
    error = mse(known.denoised, truth)
    # SureShrink picks the threshold that minimises this very estimate, which flatters it.
    assert known.risk.mean() == pytest.approx(
        error, rel=0.25 if method == "sureshrink" else 0.15, abs=0.03
    )
    # An estimated sigma is a little too large where the finest level holds signal.
    assert array.geb.analyze("time", method=method).risk.mean() == pytest.approx(
        error, rel=0.25, abs=0.15
    )


def test_the_band_follows_a_varying_noise():
    level, truth = np.geomspace(0.3, 3, 4096), signal("HeaviSine", 4096)
    result = rows(truth + level * np.random.default_rng(2).normal(size=(20, 4096))).geb.analyze(
        "time", noise="varying"
    )
    covered = abs(result.denoised - truth) <= 1.96 * result.stderr
    assert covered.coarsen(time=1024).mean().mean("draw").min() >= 0.9
    assert result.stderr[:, -500:].mean() > 3 * result.stderr[:, :500].mean()


def test_status_is_a_cf_flag_and_the_dataset_can_be_written(tmp_path):
    array = noisy(200, 4)
    array[:, 1], array[10:, 2], array[:, 3] = np.nan, np.nan, 0
    result = array.geb.analyze("time", noise="red")
    meanings = dict(
        zip(result.status.flag_values, result.status.flag_meanings.split(), strict=True)
    )
    assert [meanings[s] for s in result.status.values] == [
        "denoised",
        "all_missing",
        "too_short",
        "no_measurable_noise",
    ]
    assert (result.branch[1:] == 0).all()
    result.to_netcdf(tmp_path / "analysis.nc")
    assert_array_equal(read_masked(tmp_path / "analysis.nc", "stderr"), result.stderr)


def test_every_field_comes_from_one_pass(monkeypatch):
    calls, process = [], chunked.denoise_block
    monkeypatch.setattr(
        chunked, "denoise_block", lambda *a, **k: calls.append(1) or process(*a, **k)
    )
    noisy(200, 4).chunk(cell=2).geb.analyze("time").compute()
    assert len(calls) == 2


def test_names_that_the_data_use():
    array = noisy(100, 2)
    assert array.rename(cell="level").geb.analyze("time").kappa.dims == (
        "level",
        "wavelet",
        "wavelet_level",
    )
    with pytest.raises(ValueError, match="dimension 'sigma'"):
        array.rename(cell="sigma").geb.analyze("time")
    with pytest.raises(TypeError, match="Unknown option 'sigmas'"):
        array.geb.analyze("time", sigmas=1)
    with pytest.raises(TypeError, match="Pick one variable"):
        xgeb.analyze(array.to_dataset())
