import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xgeb
from tests.helpers import noisy, read_masked
from xgeb.labelled import layout

SINCE = {"units": "hours since 2000-01-01"}
A, B = np.arange(40.0), np.arange(20.0)
NORTH = {"units": "degrees_north"}


def table(dims=("a", "b"), kind=None, **others):
    attrs = {} if kind is None else {"featureType": kind}
    return xr.Dataset({"x": (dims, noisy(40, 20).values)} | others, attrs=attrs)


CASTS = {"when": ("a", A, SINCE), "lat": ("a", A, NORTH)}
EACH = (("a", "b"), A[:, None] + B, SINCE)


@pytest.mark.parametrize(
    ("dataset", "dim"),
    [
        (table(kind="Profile", **CASTS), "b"),
        (table(kind="trajectoryProfile", **CASTS, p=(("a", "b"), EACH[1], {"axis": "Z"})), "b"),
        (table(**CASTS, id=("a", A, {"cf_role": "profile_id"})), "b"),
        (table(kind="profile", when=CASTS["when"], lat=((), 5.0, NORTH)), "a"),
        (table(kind="timeSeriesProfile", when=CASTS["when"]), "a"),
        (table(kind="trajectory", **CASTS), "a"),
        (table(when=EACH, lat=CASTS["lat"]), "b"),
        (table(when=EACH, launch=CASTS["when"], id=("a", A, {"cf_role": "trajectory_id"})), "b"),
        *[(table(("a", name)), name) for name in ("t", "TSTEP", "ocean_time", "Date", "year")],
        (table(("station", "date"), opened=("station", A, SINCE)), "date"),
        (xr.Dataset({"x": ("b", noisy(20).values), "time_bnds": ("nv", [0, 1], SINCE)}), "b"),
    ],
)
def test_the_default_dimension(dataset, dim, tmp_path):
    dataset.to_netcdf(tmp_path / "in.nc")
    written = xr.load_dataset(xgeb.denoise_files(tmp_path / "in.nc", tmp_path / "out.nc"))
    for result in (written, dataset.geb.denoise(), xr.decode_cf(dataset).geb.denoise()):
        assert f"dim={dim!r}" in result.x.attrs["xgeb"]


@pytest.mark.parametrize("variables", [None, "x"])
def test_points_are_no_series_unless_the_user_says_so(variables):
    points = table(kind="point", **CASTS).isel(b=0)
    with pytest.raises(ValueError, match=r"unrelated.*dim='a'"):
        points.geb.denoise(variables=variables)
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=points.attrs), "/g": points.drop_attrs(deep=False)}
    )
    with pytest.raises(ValueError, match="unrelated"):
        tree.geb.denoise(variables=variables)
    assert "xgeb" in points.geb.denoise("a", variables=variables).x.attrs


@pytest.mark.parametrize(
    ("dataset", "dim"),
    [
        (table(("station", "b")), None),
        (table(lat=CASTS["lat"]), None),
        (table(("lon", "b"), edges=("bnds", [0, 1])), None),
        (table(when=("b", B, SINCE)), "typo"),
    ],
)
def test_a_hint_passes_over_stations_and_places(dataset, dim):
    with pytest.raises(ValueError, match="as in dim='b'"):
        dataset.geb.denoise(dim)


def test_series_that_are_too_short_are_not_passed_over_in_silence(tmp_path, capsys):
    x = ("time", "layer", "gate"), noisy(12, 300).values.reshape(12, 3, 100)
    dataset = xr.Dataset({"x": x})
    with pytest.warns(UserWarning, match=r"12 samples.*across=\('layer', 'gate'\).*dim='gate'"):
        dataset.x.geb.denoise("time")
    dataset.to_netcdf(tmp_path / "in.nc")
    with pytest.raises(ValueError, match="dim='gate'"):
        xgeb.denoise_files(tmp_path / "in.nc", tmp_path / "out.nc")
    dataset.rename(gate="lon").to_netcdf(tmp_path / "maps.nc")
    xgeb.denoise_files(tmp_path / "maps.nc", tmp_path / "out.nc")
    assert re.match(r"Nothing is denoised.*--across layer,lon", capsys.readouterr().out)


@pytest.mark.parametrize(("steps", "other"), [(1, "gate"), (5, "height")])
def test_a_dimension_that_is_too_short_gives_way(steps, other):
    array = xr.DataArray(noisy(100, steps).values.T, dims=("time", other))
    for data in (array, array.to_dataset(name="x")):
        assert data.geb.inspect().action.item() == f"denoise along {other}"


@pytest.mark.parametrize("other", ["ncells", "gauge_id", "channel"])
def test_one_step_is_not_smoothed_along_a_mere_list(other, tmp_path, capsys):
    array = xr.DataArray(noisy(100, 1).values.T, {other: np.arange(100)}, ("time", other), "x")
    with pytest.warns(UserWarning, match="Nothing is denoised"):
        assert_array_equal(array.geb.denoise(), array)
    array.to_netcdf(tmp_path / "in.nc")
    xgeb.denoise_files(tmp_path / "in.nc", tmp_path / "out.nc")
    assert capsys.readouterr().out.startswith("Nothing is denoised")
    array[other].attrs["units"] = "nm"
    assert array.geb.inspect().action.item() == f"denoise along {other}"


def test_the_stations_of_a_flat_table_are_not_mixed(tmp_path):
    each = noisy(100, 2) + np.array([0, 50])
    names = ("row", np.tile([b"one", b"two"], 100), {"cf_role": "timeseries_id"})
    flat = xr.Dataset({"x": ("row", each.values.ravel()), "name": names})
    flat.to_netcdf(tmp_path / "in.nc")
    expected = each.geb.denoise().values.ravel()
    assert_array_equal(flat.geb.denoise().x, expected)
    written = xgeb.denoise_files(tmp_path / "in.nc", tmp_path / "out.nc")
    assert_array_equal(read_masked(written, "x"), expected)


def test_dates_written_as_digits_are_evenly_spaced():
    days = xr.date_range("1999-12-01", periods=90)
    dataset = xr.Dataset(coords={"date": days.strftime("%Y%m%d").astype(int)})
    assert_array_equal(layout.find(dataset, "date").coordinate, days)
