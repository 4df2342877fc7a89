"""One file a step."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xgeb
from tests.helpers import noisy

TIMES = xr.date_range("2020-01-01", periods=18, freq="10min", unit="ns")


def whole():
    variables = {
        "x": noisy(18, 3).variable,
        "mean": noisy(18, seed=1).variable,
        "height": ("cell", [1.0, 2, 3]),
        "time_bnds": (("time", "nv"), np.c_[TIMES, TIMES.shift(1)]),
    }
    return xr.Dataset(variables, {"time": TIMES, "lat": ("cell", [5.0, 6, 7])})


def write(step, suffix="nc"):
    for k, number in enumerate(np.random.default_rng(0).permutation(18)):
        dataset, name = step(whole().isel(time=k), k), f"step{number:02}.{suffix}"
        dataset.to_netcdf(name) if suffix == "nc" else dataset.to_zarr(name, zarr_format=2)
    return f"step*.{suffix}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "suffix"),
    [
        (lambda d, k: d, "nc"),
        (lambda d, k: d, "zarr"),
        (lambda d, k: d.assign_coords(time=TIMES[k : k + 1]), "nc"),
    ],
    ids=["scalar", "zarr", "a dimension that the data lack"],
)
def test_what_changes_gets_the_dimension_and_the_rest_stays(step, suffix):
    xgeb.denoise_files(write(step, suffix), "out.nc")
    xr.testing.assert_equal(xr.load_dataset("out.nc"), whole().geb.denoise())


@pytest.mark.slow
def test_a_forecast_follows_its_valid_time():
    def step(dataset, k):
        dataset = dataset.drop_vars("time_bnds").rename(time="valid_time")
        start = ((), TIMES[k // 6 * 6], {"standard_name": "forecast_reference_time"})
        return dataset.assign_coords(time=start, step=TIMES[k % 6] - TIMES[0])

    xgeb.denoise_files(write(step), "out.nc")
    result = xr.load_dataset("out.nc")
    assert_array_equal(result.x, whole().x.geb.denoise())
    assert_array_equal(result.time + result.step, TIMES)


def test_a_time_may_be_text():
    def step(dataset, k):
        return dataset[["x"]].drop_vars("time").assign(date=np.bytes_(TIMES[k].isoformat()))

    xgeb.denoise_files(write(step), "out.nc")
    assert_array_equal(xr.load_dataset("out.nc").x, whole().x.geb.denoise())


@pytest.mark.slow
def test_a_moving_grid_and_a_step_given_twice_are_refused():
    with pytest.raises(ValueError, match="different grids: the values of lat"):
        xgeb.denoise_files(write(lambda d, k: d.assign_coords(lat=d.lat + k)), "out.nc")
    with pytest.raises(ValueError, match="repeat 1 time step"):
        xgeb.denoise_files([write(lambda d, k: d), "step03.nc"], "out.nc")
