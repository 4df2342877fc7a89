"""Several files as one record."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.helpers import noisy, read_masked, write_raw

T = ("time",)
X = noisy(200).values


def halves(first=None, second=None, **keywords):
    write_raw("a.nc", {"x": (T, X[:100], {})} | (first or {}))
    write_raw("b.nc", {"x": (T, X[100:], {})} | (second or {}), **{"start": 100} | keywords)
    return ["b.nc", "a.nc"]


def test_each_files_own_packing_and_marker_count():
    def part(values, scale, fill):
        stored = np.round(values / scale).astype("i2")
        stored[0] = fill
        marked = {"_FillValue": np.int16(fill)}
        packed = (T, stored, marked | {"scale_factor": scale})
        return {"x": packed, "lat": packed, "qc": (T, np.int16([fill] + [1] * 99), marked)}

    files = halves(part(X[:100], 0.0003, -32767), part(X[100:], 0.001, 32000))
    xgeb.denoise_files(files, "out.nc")
    joined = np.r_[read_masked("a.nc", "x"), read_masked("b.nc", "x")]
    assert_allclose(read_masked("out.nc", "lat"), joined, atol=1e-6)
    assert_allclose(read_masked("out.nc", "x"), xr.DataArray(joined).geb.denoise(), atol=1e-4)
    assert np.flatnonzero(np.isnan(read_masked("out.nc", "qc"))).tolist() == [0, 100]
    assert xr.load_dataset("out.nc").qc.encoding["dtype"] == np.int16


def test_times_and_their_bounds_move_to_the_first_files_epoch(capsys):
    days = np.arange(100.0)
    bounds = [
        {"time_bnds": (("time", "two"), unit * np.c_[days, days + 1], {})} for unit in (1, 24)
    ]
    hours = {"time": (T, 24 * days, {"units": "hours since 2000-04-10 00:00:00 0:00"})}
    files = halves(bounds[0] | {"run": ((), 1, {})}, bounds[1] | hours | {"run": ((), 2, {})})
    xgeb.denoise_files(files, "out.nc")
    assert_allclose(read_masked("out.nc", "time"), np.arange(200))
    assert_allclose(read_masked("out.nc", "time_bnds")[:, 1], np.arange(1, 201))
    assert read_masked("out.nc", "run") == 1
    assert "run differs between files; kept that of a.nc" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("repeats", "kept"), [("first", np.r_[:100, 102:200]), ("last", np.r_[:98, 100:200])]
)
def test_repeated_steps_are_named_and_one_can_be_kept(repeats, kept):
    files = halves(start=98)
    with pytest.raises(
        ValueError, match=r"a.nc and b.nc repeat 2 time steps: 2000-04-08.*2000-04-09.*'last'"
    ):
        xgeb.denoise_files(files, "out.nc")
    xgeb.denoise_files(files, "out.nc", repeats=repeats)
    assert_array_equal(read_masked("out.nc", "time"), np.arange(198))
    assert_array_equal(read_masked("out.nc", "x"), xr.DataArray(X[kept]).geb.denoise())


def test_files_join_along_time_whatever_is_denoised():
    for k in range(2):
        write_raw(
            f"{k}.nc", {"x": (("time", "range"), noisy(200, 4).values.T[2 * k :][:2], {})}, 2 * k
        )
    xgeb.denoise_files("?.nc", "out.nc", dim="range")
    assert_array_equal(read_masked("out.nc", "x").T, noisy(200, 4).geb.denoise("time"))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            {"lat": (("lat",), [1.0, 2], {})},
            {"lat": (("lat",), [1.0, 3], {})},
            "grids: the values of lat",
        ),
        (
            {"lat": (("lat",), [1.0, 2], {})},
            {"lat": (("lat",), [1.0], {})},
            "different grids: lat is",
        ),
        ({"lon": ((), 5.0, {})}, {"lon": ((), 6.0, {})}, "different grids"),
        ({}, {"y": (T, X[:100], {})}, r"different variables \(y\)"),
        ({}, {"x": (T, X[:100], {"units": "K"})}, "x is in 'K' in b.nc, and in ''"),
        (
            {},
            {"time": (T, X[:100], {"units": "days since 2001-1-1", "calendar": "noleap"})},
            "calendars",
        ),
    ],
)
def test_files_that_do_not_belong_together_are_named(first, second, message):
    with pytest.raises(ValueError, match=message) as caught:
        xgeb.denoise_files(halves(first, second), "out.nc")
    assert all(name in str(caught.value) for name in ("a.nc", "b.nc"))


@pytest.mark.slow
def test_a_model_run_whose_files_share_a_step(real_data):
    whole = xr.load_dataset(real_data / "A1B_north_america.nc").isel(latitude=slice(3))
    whole.isel(time=slice(140)).to_netcdf("part1.nc")
    whole.isel(time=slice(139, None)).to_netcdf("part2.nc")
    with pytest.raises(ValueError, match=r"part1.nc and part2.nc repeat 1 time step: 1999-06-01"):
        xgeb.denoise_files("part?.nc", "out.nc")
    xgeb.denoise_files("part?.nc", "out.nc", repeats="last")
    result = xr.load_dataset("out.nc")
    assert_array_equal(result.time, whole.time)  # in a calendar of 360 days
    assert_array_equal(result.air_temperature, whole.air_temperature.geb.denoise())


def test_a_second_clock_that_restarts_each_day_moves_to_one_epoch():
    for day, values in enumerate((X[:100], X[100:]), start=1):
        units = f"seconds since 2019-01-0{day} 00:00:00 0:00"
        clock = (T, 864.0 * np.arange(100), {"units": units})
        write_raw(f"{day}.nc", {"time": clock, "time_offset": clock, "x": (T, values, {})})
    xgeb.denoise_files("?.nc", "out.nc")
    joined = xr.concat([xr.load_dataset(f"{day}.nc") for day in (1, 2)], "time")
    result = xr.load_dataset("out.nc")
    assert_array_equal(result.time_offset, joined.time_offset)
    assert_array_equal(result.x, joined.x.geb.denoise())


def test_sample_numbers_and_other_times_do_not_order_the_record():
    for k in range(2):
        time = xr.date_range("2000", periods=200)[100 * k :][:100]
        variables = {"issued": ("obs", [time[0]] * 100), "x": ("obs", X[100 * k :][:100])}
        xr.Dataset(variables, {"time": ("obs", time), "obs": np.arange(100)}).to_netcdf(f"{k}.nc")
    xgeb.denoise_files("?.nc", "out.nc", repeats="first")
    assert_array_equal(read_masked("out.nc", "x"), noisy(200).geb.denoise())


def test_second_records_wider_types_and_longer_texts_are_joined():
    for k, (text, dtype) in enumerate([("ab", "i4"), ("cdef", "i8")]):
        time = xr.date_range("2000", periods=200)[100 * k :][:100]
        variables = {
            "x": ("time", X[100 * k :][:100]),
            "note": ("time", np.array([text] * 100, "S")),
            "serial": ("time", np.full(100, 2 ** (55 * k) + 1, dtype)),
            "event": ("events", time[: 2 + k]),
            "volts": ("log", [k + 0.5] * 2),
            "gain": ("fixed", [1.0, 2.0]),
        }
        xr.Dataset(variables, {"time": time}).to_netcdf(f"{k}.nc", unlimited_dims=["log", "fixed"])
    xgeb.denoise_files(["1.nc", "0.nc"], "out.nc")
    result = xr.load_dataset("out.nc")
    assert result.note[99:101].values.tolist() == [b"ab", b"cdef"]
    assert result.serial[99:101].values.tolist() == [2, 2**55 + 1]
    assert result.volts.values.tolist() == [0.5, 0.5, 1.5, 1.5]
    assert (result.event.dt.dayofyear.values.tolist(), result.gain.size) == (
        [1, 2, 101, 102, 103],
        2,
    )


def test_unlike_flags_are_refused():
    flags = [
        {"qc": (T, np.zeros(100, "i1"), {"flag_meanings": m})} for m in ("good bad", "bad good")
    ]
    with pytest.raises(ValueError, match="flags of qc mean different things"):
        xgeb.denoise_files(halves(*flags), "out.nc")


def test_a_grid_is_compared_to_its_last_value_however_large(monkeypatch):
    monkeypatch.setattr("xgeb.archive.joining.static_variables.COMPARED", 4)
    lat = np.arange(35.0).reshape(5, 7)
    same, moved = ({"lat": (("row", "column"), v, {})} for v in (lat, lat + (lat == 34)))
    with pytest.raises(ValueError, match="different grids: the values of lat"):
        xgeb.denoise_files(halves(same, moved), "out.nc")
    xgeb.denoise_files(halves(same, same), "out.nc")
    assert_array_equal(read_masked("out.nc", "lat"), lat)


def test_one_files_marker_may_be_anothers_data():
    def part(values, fill):
        return {"n": (T, np.resize(values, 100).astype("i1"), {"_FillValue": np.int8(fill)})}

    xgeb.denoise_files(halves(part([0, -1], 0), part([0, -1], -1)), "out.nc")
    assert_array_equal(read_masked("out.nc", "n")[98:102], [np.nan, -1, 0, np.nan])
    with pytest.raises(ValueError, match=r"n in b.nc holds -127 as data"):
        xgeb.denoise_files(halves(part([0], 0), part([-127], -1)), "other.nc")


def mooring(name, steps, latitude, **others):
    """Write a position for each step, along a dimension of its own."""
    hours = np.arange(steps.start, steps.stop)
    coords = {
        "TIME": ("TIME", hours, {"units": "hours since 2000-01-01"}),
        "LATITUDE": ("LATITUDE", latitude(hours), {"units": "degree_north"}),
    }
    variables = {"x": ("TIME", X[steps]), "POSITION_QC": ("POSITION", hours % 7)}
    xr.Dataset(variables | others, coords).to_netcdf(name)
    return name


@pytest.mark.parametrize(
    "latitude", [lambda hours: 60 + hours / 1e3, lambda hours: 60.0 + 0 * hours]
)
@pytest.mark.parametrize(("end", "start"), [(80, 80), (100, 100), (120, 90)])
def test_positions_along_their_own_dimensions_stay_with_their_times(end, start, latitude):
    files = [mooring("b.nc", slice(start, 200), latitude), mooring("a.nc", slice(0, end), latitude)]
    xgeb.denoise_files(files, "out.nc", variables="x", repeats="last")
    assert_array_equal(read_masked("out.nc", "LATITUDE"), latitude(np.arange(200)))
    assert_array_equal(read_masked("out.nc", "POSITION_QC"), np.arange(200) % 7)
    assert_allclose(read_masked("out.nc", "x"), xr.DataArray(X).geb.denoise())


def test_a_table_beside_the_grid_may_change_its_size():
    files = halves({"gain": (("step",), [1.0, 2.0], {})}, {"gain": (("step",), [3.0] * 3, {})})
    xgeb.denoise_files(files, "out.nc", variables="x")
    written = xr.load_dataset("out.nc")
    assert_array_equal(written.gain, [1, 2])
    assert "gain differs between files; kept that of a.nc" in written.history


def test_positions_that_follow_no_time_may_not():
    north = {"units": "degrees_north"}
    files = halves({"lat": (("p",), [1.0, 2.0], north)}, {"lat": (("p",), [3.0] * 3, north)})
    with pytest.raises(ValueError, match="different grids: lat is"):
        xgeb.denoise_files(files, "out.nc")


def test_maps_of_one_time_each_must_have_one_size():
    for day, size in enumerate((4, 5)):
        time = ((), day, {"units": "days since 2000-01-01"})
        xr.Dataset({"x": (("y", "z"), np.ones((size, 3))), "time": time}).to_netcdf(f"{day}.nc")
    with pytest.raises(ValueError, match="different grids: x is"):
        xgeb.denoise_files(["0.nc", "1.nc"], "out.nc")
