"""`fill` as a user meets it: the limit on gaps, the flag, and every route."""

import datetime

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import xgeb
from tests.helpers import noisy
from xgeb.cli import app

HOURS = pd.date_range("2020-01-01", periods=400, freq="h")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gappy(series=3):
    array = noisy(400, series).assign_coords(time=HOURS).assign_attrs(units="K")
    for start, stop in [(0, 3), (50, 52), (100, 103), (200, 240), (398, 400)]:
        array[start:stop, 0] = np.nan
    array[300:305, 1:] = np.nan
    return array


@given(st.integers(0, 100), st.floats(1, 12), st.booleans())
def test_a_gap_reaches_from_the_sample_before_it_to_the_one_after(seed, max_gap, backwards):
    rng = np.random.default_rng(seed)
    array = noisy(200, 2).assign_coords(time=np.cumsum(rng.integers(1, 4, 200)))
    array = array.where(rng.random(array.shape) > 0.4)
    times = array.time.where(array.notnull()).to_pandas()
    expected = array.isnull() & (times.bfill() - times.ffill() <= max_gap).values
    given = array[::-1] if backwards else array
    report = given.geb.analyze("time", fill=True, max_gap=max_gap).sortby("time")
    assert_array_equal(report.filled, expected)
    assert_array_equal(report.denoised.notnull(), expected | array.notnull())
    assert_array_equal(report.stderr.notnull(), report.denoised.notnull())


@pytest.mark.parametrize(
    "max_gap",
    [
        "3h",
        "180min",
        "0.125d",
        pd.Timedelta("3h"),
        datetime.timedelta(hours=3),
        np.timedelta64(3, "h"),
    ],
    ids=str,
)
@pytest.mark.parametrize("calendar", ["standard", "noleap", "undecoded"])
def test_a_duration_in_any_form(max_gap, calendar):
    array = gappy()
    if calendar == "undecoded":
        array["time"] = "time", np.arange(400) / 24, {"units": "days since 2020-01-01"}
    else:
        array = array.convert_calendar(calendar)
    filled = array.geb.analyze("time", fill=True, max_gap=max_gap).filled
    assert np.argwhere(filled.values).tolist() == [[50, 0], [51, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gap": "3h"}, "Add fill=True"),
        ({"fill": True, "max_gap": 5}, "max_gap='5D'"),
        ({"fill": True, "max_gap": "5"}, "duration such as"),
        ({"fill": True, "max_gap": "soon"}, "max_gap='soon'"),
        ({"fill": True, "max_gap": "-1h"}, "above 0"),
        ({"fill": True, "max_gap": 0}, "above 0"),
        ({"fill": "yes"}, "must be True"),
        ({"fill": True, "method": "zhang2005"}, "Use method='geb'"),
    ],
    ids=str,
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        gappy().geb.denoise("time", **options)


def test_a_duration_needs_a_coordinate_of_time():
    with pytest.raises(ValueError, match="coordinate's own units"):
        noisy().geb.denoise(fill=True, max_gap="3h")


def test_untrusted_samples_are_filled_or_else_come_back():
    array = noisy(400)
    trusted = (abs(array.time - 50) > 1) & (abs(array.time - 200) > 20)
    report = array.where(trusted, 99).geb.analyze(where=trusted, fill=True, max_gap=10)
    as_gaps = array.where(trusted).geb.denoise(fill=True, max_gap=10)
    assert_array_equal(report.denoised, as_gaps.fillna(99))
    assert np.flatnonzero(report.filled).tolist() == [49, 50, 51]


def test_each_series_of_a_table_has_its_own_gaps():
    table = gappy().stack(row=("cell", "time")).reset_index("row")
    expected = gappy().geb.denoise("time", fill=True, max_gap="6h")
    result = table.geb.denoise("row", by="cell", fill=True, max_gap="6h")
    assert_allclose(result.values.reshape(3, -1).T, expected)


@pytest.mark.parametrize("across", [None, "cell"])
@pytest.mark.parametrize(
    ("output", "options"),
    [
        ("out.nc", {}),
        ("out.zarr", {"stderr": True}),
        ("out.nc", {"chunks": {"time": 7}, "resume": True}),
    ],
)
def test_every_route_gives_the_same_values_and_flag(output, options, across, nothing_computes):
    dataset = gappy(8).to_dataset()
    dataset.to_netcdf("in.nc")
    fill = {"fill": True, "max_gap": "6h", "across": across}
    report = dataset.x.geb.analyze("time", **fill)
    assert report.filled[300:305, 1:].all()
    assert_array_equal(
        report.denoised.where(~report.filled), dataset.x.geb.denoise("time", across=across)
    )
    with nothing_computes():
        lazy = dataset.chunk(time=90, cell=3).geb.denoise(**fill)
    written = xr.load_dataset(xgeb.denoise_files("in.nc", output, quiet=True, **fill, **options))
    for result in (dataset.geb.denoise(**fill), lazy, written):
        assert_allclose(result.x, report.denoised, atol=1e-9)
        assert_array_equal(result.x_filled, report.filled)
        assert result.x_filled.dtype == np.int8
        assert result.x_filled.flag_meanings == "not_filled filled"
        assert result.x_filled.flag_values[1] == 1
        assert "x_filled" in result.x.ancillary_variables.split()
        assert "fill=True, max_gap='0 days 06:00:00'" in result.x.xgeb


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"where": "x < 1000"}, {"fill": True, "max_gap": "4h"}], ids=str
)
def test_a_second_run_takes_no_filled_value_for_a_measurement(options, in_file):
    first = gappy().to_dataset().geb.denoise(fill=True)
    filled = first.x_filled == 1
    first["x"] = first.x.copy(data=gappy().fillna(500).where(first.x.notnull()).values)
    if in_file:
        first.to_netcdf("in.nc")
        second = xr.load_dataset(xgeb.denoise_files("in.nc", "out.nc", quiet=True, **options))
    else:
        second = first.geb.denoise(**options)
    assert_allclose(second.x.where(~filled), gappy().geb.denoise("time"), atol=1e-9)
    assert_array_equal(second.x_filled, first.x_filled)
    assert (second.x[200:240, 0] == 500).all()
    assert (second.x[50:52, 0] == 500).all() != ("fill" in options)


def test_an_array_that_has_lost_its_flag_is_warned_of():
    first = gappy().to_dataset().geb.denoise(fill=True)
    with pytest.warns(UserWarning, match="x_filled"):
        first.x.geb.denoise("time")


def test_another_variable_of_the_flags_name_is_not_overwritten():
    dataset = gappy().to_dataset().assign(x_filled=1)
    dataset.to_netcdf("in.nc")
    with pytest.raises(ValueError, match="already have a variable x_filled"):
        dataset.geb.denoise(fill=True)
    with pytest.raises(ValueError, match="already have a variable x_filled"):
        xgeb.denoise_files("in.nc", "out.nc", fill=True, quiet=True)


def test_the_command_line_counts_and_draws_them():
    gappy().to_netcdf("in.nc")
    command = "denoise in.nc -o out.nc --fill --max-gap 6h --plot out.png --plot-at cell=0"
    result = CliRunner().invoke(app, command.split())
    assert "15 values filled" in result.output
    with netCDF4.Dataset("out.nc") as file:
        assert file["x_filled"][:].sum() == 15
    assert "--fill" in CliRunner().invoke(app, ["inspect", "in.nc", "--max-gap", "6"]).output


def test_plots_show_them_as_filled():
    figure = gappy().geb.plot("time", isel={"cell": 0}, fill=True)
    lines = {line.get_label(): np.isfinite(line.get_ydata()) for line in figure.axes[0].lines}
    assert lines["filled"][200:240].all()
    assert not lines["filled"][10:45].any()
    assert not lines["estimate"][200:240].any()
    plt.close(figure)
    figure = gappy(8).geb.plot("time", across="cell", fill=True)
    assert "is filled" in figure.axes[1].get_title("left")
    plt.close(figure)
