"""`isel`: the same as cutting the joined input first."""

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import xgeb
from tests.helpers import noisy, write_raw
from xgeb.cli import app


@pytest.mark.parametrize(
    ("inputs", "flags", "isel"),
    [
        ("year*.nc", "time=140:300 lat=-5:", {"time": slice(140, 300), "lat": slice(-5, None)}),
        ("year1.nc", "time=7: lon=:3", {"time": slice(7, None), "lon": slice(3)}),
    ],
)
def test_a_part_of_the_record(years, inputs, flags, isel):
    arguments = ["denoise", inputs, "-o", "out.nc", *(f"--isel={f}" for f in flags.split())]
    assert CliRunner().invoke(app, [*arguments, "--memory", "2MiB"]).exit_code == 0
    with xr.open_mfdataset(inputs, data_vars="minimal", compat="equals") as whole:
        part = whole.isel(isel).load()
    result = xr.load_dataset("out.nc")
    xr.testing.assert_equal(result, part.assign(x=part.x.geb.denoise()))
    assert "Only a part of the input: time=" in result.history


def test_times_since_another_epoch_and_a_noise_level_are_cut_alike():
    for name, year in (("a.nc", 2001), ("b.nc", 2002)):
        variables = {"x": (("time",), noisy(365, seed=year).values, {})}
        write_raw(name, variables, time_units=f"days since {year}-01-01")
    sigma = xr.DataArray(np.linspace(1, 2, 730), dims="time")
    xgeb.denoise_files("?.nc", "out.nc", isel={"time": slice(400, None)}, sigma=sigma)
    result = xr.load_dataset("out.nc").x
    xr.testing.assert_equal(result, xr.load_dataset("b.nc").x[35:].geb.denoise(sigma=sigma[400:]))


@pytest.mark.parametrize(
    ("isel", "message"),
    [
        ({"depth": slice(3)}, "dimensions are: lat, lon, time"),
        ({"lat": slice(30, 40)}, "leaves nothing of lat"),
        ({"lat": slice(0, 9, 2)}, "range of indexes"),
        ({"lat": 3}, "range of indexes"),
    ],
)
def test_bad_ranges_are_refused(years, isel, message):
    with pytest.raises(ValueError, match=message):
        xgeb.denoise_files("year*.nc", "out.nc", isel=isel)


def test_a_ragged_array_is_not_cut():
    counts = ("station",), np.array([100, 200]), {"sample_dimension": "time"}
    write_raw("in.nc", {"x": (("time",), noisy(300).values, {}), "size": counts})
    with pytest.raises(ValueError, match="cannot cut station"):
        xgeb.denoise_files("in.nc", "out.nc", isel={"station": slice(1)})
