import types

import netCDF4
import numpy as np
import pandas as pd
import pint_xarray
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import noisy, write_raw
from xgeb.labelled.duck_arrays import plain_variable

UNITS = pint_xarray.unit_registry


def weather():
    x = noisy(200)
    variables = {
        "temp": x.assign_attrs(units="degC"),
        "wind_dir": (10 * x % 360).assign_attrs(units="degree"),
        "dwell": x.assign_attrs(units="s"),
    }
    return xr.Dataset(variables).assign_coords(time=("time", np.arange(200), {"units": "s"}))


def test_quantities_keep_their_units_and_stay_lazy(nothing_computes):
    expected = weather().geb.denoise()
    for data in (weather(), weather().chunk(time=50)):
        quantities = data.pint.quantify()
        with nothing_computes():
            result, array = quantities.geb.denoise(), quantities.wind_dir.geb.denoise()
        assert (array.chunks is None) == (data.temp.chunks is None)
        assert [result[n].pint.units for n in result] == [UNITS.degC, UNITS.degree, UNITS.s]
        xr.testing.assert_equal(result.pint.dequantify(), expected)
        assert_array_equal(array.pint.dequantify(), expected.wind_dir)


def test_an_analysis_has_units_of_differences_and_a_plot_works():
    temp = weather().temp.pint.quantify()
    found = temp.geb.analyze()
    step = UNITS.delta_degC
    got = [found[name].pint.units for name in ("denoised", "stderr", "risk", "status")]
    assert got == [UNITS.degC, step, step**2, None]
    assert "degree_Celsius" in temp.geb.plot().axes[0].get_ylabel()


def test_a_quantity_is_found_without_xarrays_private_name():
    variable = types.SimpleNamespace(data=np.ones(3) * UNITS.K, dims=("t",), attrs={}, encoding={})
    expected = xr.Variable("t", np.ones(3), {"units": "kelvin"})
    xr.testing.assert_identical(plain_variable(variable), expected)


def test_sigma_may_be_a_quantity():
    temp = weather().temp
    expected = temp.geb.denoise(sigma=1.5)
    for sigma in (1500 * UNITS.mK, xr.DataArray(2.7).pint.quantify("delta_degF")):
        assert_allclose(temp.geb.denoise(sigma=sigma), expected)
        assert_allclose(temp.pint.quantify().geb.denoise(sigma=sigma).pint.magnitude, expected)


def test_nullable_numbers_are_denoised_and_other_columns_pass():
    x = noisy(200).values.round(3)
    x[7] = np.nan
    time = pd.date_range("2000", periods=200, name="time")
    columns = {
        "x": pd.array(x, "Float64"),
        "grams": pd.array(np.round(1000 * x), "Int32"),
        "visits": pd.array(np.round(x), "Int64"),
        "on": pd.array(x > 0, "boolean"),
        "site": pd.Categorical(np.arange(200) % 3),
        "note": pd.array(["a"] * 200, "string"),
        "sent": time.tz_localize("UTC"),
        "month": time.to_period("M"),
    }
    dataset = pd.DataFrame(columns, time).to_xarray()
    dataset.grams.attrs["units"] = "g"
    result, expected = dataset.geb.denoise(), xr.DataArray(x).geb.denoise()
    assert_array_equal(result.x, expected)
    assert_array_equal(dataset.x.geb.denoise(), expected)
    assert_allclose(result.grams, 1000 * expected)
    xr.testing.assert_identical(*(d.drop_vars(["x", "grams"]) for d in (result, dataset)))


def test_lists_of_numbers_pass(tmp_path):
    path = write_raw(tmp_path / "in.nc", {"x": (("time",), noisy(20).values, {})})
    with netCDF4.Dataset(path, "a") as file:
        lists = file.createVariable("lists", file.createVLType("f8", "list"), ("time",))
        for k in range(20):
            lists[k] = np.ones(k % 3 + 1)
    with xr.open_dataset(path) as dataset:
        assert list(dataset.geb.denoise().filter_by_attrs(xgeb=bool)) == ["x"]


@pytest.mark.parametrize("inner", [np.arange(12), pd.date_range("2000", periods=12)])
def test_a_multiindex_is_put_in_order(inner):
    x = noisy(240)
    grid = xr.DataArray(x.values.reshape(20, 12), {"year": np.arange(20), "part": inner})
    order = np.random.default_rng(0).permutation(240)
    assert_array_equal(grid.stack(t=["year", "part"])[order].geb.denoise(), x.geb.denoise()[order])
