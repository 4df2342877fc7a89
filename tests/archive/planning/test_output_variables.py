"""The output is the input, denoised."""

import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import xgeb
from tests.helpers import noisy, read_masked, write_raw
from tests.labelled.test_selection import ragged
from xgeb.archive.formats.data_model import keys
from xgeb.archive.formats.inputs import open_file

T = ("time",)


def plain(attrs):
    """Zarr has one kind of text."""
    return {name: str(v) if isinstance(v, str) else v for name, v in attrs.items()}


def assert_carried_over(source, output):
    """Compare the stored values and attributes of all that was not denoised."""
    before, after = open_file(str(source)), open_file(str(output))
    assert set(keys(before.tree)) == set(keys(after.tree))
    for path, group in before.tree.items():
        assert_equal(*(plain(g.attrs) | {"history": 0} for g in (after.tree[path], group)))
    for key in keys(before.tree):
        old, new = before.variable(key), after.variable(key)
        assert (new.dims, new.shape) == (old.dims, old.shape)
        if "xgeb" not in new.attrs:
            assert new.dtype == old.dtype
            assert_equal(new.attrs, old.attrs)
            assert_equal(after.values(key).tolist(), before.values(key).tolist())


def odd_file():
    with netCDF4.Dataset(
        write_raw(
            "odd.nc", {"x": (("time", "c"), noisy(99, 2).values, {})}, zlib=True, complevel=3
        ),
        "a",
    ) as file:
        file.setncatts({"history": "made", "title": "Zürich", "sizes": np.int16([1, 2])})
        file["time"].calendar = "360_day"
        file.createDimension("chars", 4)
        file.createDimension("none", None)
        file.createVariable("name", "S1", ("c", "chars"), fill_value=b" ")[0, :2] = [b"a", b"b"]
        file.createVariable("label", str, ("c",))[:] = np.array(["é", ""], object)
        file.createVariable("one", str)[...] = np.array("word", object)
        file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        file.createVariable("empty", "f4", ("none", "c"))
        file.createVariable("matrix", np.dtype(">i8"), ("chars",), endian="big")[:] = 2**62 + 1
        file.createGroup("notes").author = "none"
        file.createGroup("a/b").createVariable("y", "f4", T)[:] = noisy(99).values
    return "odd.nc"


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_everything_else_is_carried_over_and_the_output_is_an_input(output):
    xgeb.denoise_files(odd_file(), output)
    assert_carried_over("odd.nc", output)
    tree = xr.open_datatree(output).load()
    assert_array_equal(tree["a/b/y"], noisy(99, dtype="f4").geb.denoise())
    assert tree.history.startswith("made\n")
    tree.close()
    xgeb.denoise_files(output, "again.nc")
    with netCDF4.Dataset("again.nc") as again:
        assert len(again.history.splitlines()) == 3
        assert again["x"].filters()["zlib"]
        assert again["name"][0, :2].tobytes() == b"ab"


def test_netcdf_keeps_compression_unlimited_dimensions_and_its_own_types():
    with netCDF4.Dataset(odd_file(), "a") as file:
        kind = file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1, "unknown": 255})
        file.createVariable("weather", kind, T, fill_value=255)[:] = np.arange(99) % 2
        pair = np.dtype([("a", "f4"), ("b", "i4")])
        file.createVariable("pairs", file.createCompoundType(pair, "pair"), ("c",))[:] = np.ones(
            2, pair
        )
        lists = file.createVariable("lists", file.createVLType("i4", "list"), ("c",))
        lists[0], lists[1] = np.arange(3, dtype="i4"), np.arange(1, dtype="i4")
        file.createVariable("square", "f4", ("c", "c"))[:] = np.eye(2)
    xgeb.denoise_files("odd.nc", "out.nc")
    assert_carried_over("odd.nc", "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file["x"].filters()["complevel"] == 3
        assert file.dimensions["time"].isunlimited()
        assert file["weather"].datatype.enum_dict["cloudy"] == 1
    with pytest.raises(TypeError, match=r"pairs\. Write to a \.nc"):
        xgeb.denoise_files("odd.nc", "out.zarr")


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_the_same_values():
    stored = noisy(50).values
    stored[3] = -9999
    xgeb.denoise_files(write_raw("in.nc", {"x": (T, stored, {"missing_value": -9999.0})}), "out.nc")
    dump = subprocess.run(
        ["ncdump", "-v", "x", "out.nc"], capture_output=True, text=True, check=True
    ).stdout
    numbers = dump.rpartition(" x = ")[2].partition(";")[0].replace("_", "nan").split(",")
    assert_allclose(np.array(numbers, float), xr.load_dataset("out.nc").x)
    assert_allclose(np.array(numbers, float), read_masked("out.nc", "x"))


@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr (V3|format 3) spec)")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_zarr_inputs(version, output):
    x = noisy(200, 3).where(lambda v: v < 8).assign_attrs(valid_min=-50)
    source = xr.Dataset(
        {
            "x": x,
            "packed": x,
            "on": x > 0,
            "zeros": ("cell", [0, 0, 0]),
            "lat": x[0].drop_vars("time"),
        },
        {"cell": ["a", "bb", "é"]},
        {"nested": {"a": [1, None]}, "flag": True},
    ).assign_coords(time=xr.date_range("2000", periods=200, calendar="noleap", use_cftime=True))
    source["packed"].attrs = {}
    encoding = {
        "x": {"chunks": (7, 3), "_FillValue": -9999.0},
        "packed": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768},
    }
    source.to_zarr("in.zarr", zarr_format=version, encoding=encoding)
    xgeb.denoise_files("in.zarr", output)
    result = xr.load_dataset(output)
    xr.testing.assert_allclose(result, xr.load_dataset("in.zarr").geb.denoise(), atol=1e-4)
    if output == "out.zarr":
        assert result.attrs["nested"] == source.attrs["nested"]
        old, new = (zarr.open_array(f"{store}/x") for store in ("in.zarr", output))
        assert (new.metadata.zarr_format, new.compressors) == (version, old.compressors)
    else:
        assert_array_equal(read_masked(output, "x"), result.x)


PACKED = {"scale_factor": 0.01, "add_offset": 280.0}


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("i2", PACKED | {"valid_range": np.int16([-400, 600])}),
        ("i2", PACKED | {"valid_range": [276.0, 286.0]}),
        ("i2", {"scale_factor": -0.01, "add_offset": 280.0, "valid_range": np.int16([-600, 400])}),
        (
            "f4",
            {"valid_min": np.float32(276), "valid_max": np.float32(286), "actual_range": [0, 1]},
        ),
    ],
)
def test_values_outside_the_valid_range_are_gaps_and_results_stay_inside(dtype, attrs, capsys):
    truth = xr.DataArray(280 + noisy(800).values.round(2), dims="time")
    stored = np.round(
        (truth.values - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1), 2
    ).astype(dtype)
    xgeb.denoise_files(write_raw("in.nc", {"x": (T, stored, attrs)}), "out.nc")
    inside = truth.where((truth >= 276) & (truth <= 286))
    assert_allclose(read_masked("out.nc", "x"), inside.geb.denoise(bounds=(276, 286)), atol=1e-3)
    assert (
        f"{inside.isnull().sum().item()} values outside the valid range" in capsys.readouterr().out
    )
    result = xr.load_dataset("out.nc").x
    assert_array_equal(result, read_masked("out.nc", "x"))
    assert not {"actual_range", "scale_factor"} & {*result.attrs, *result.encoding}


@pytest.mark.parametrize(
    ("dtype", "gap", "attrs"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {"units": "m"}),
        ("i2", -32767, PACKED),
        ("f4", 1e20, {"missing_value": 1e20}),
        ("f4", -8, {"_FillValue": np.float32(-999), "missing_value": np.float32([-7, -8])}),
        ("i1", -1, {"_FillValue": np.int8(-1), "_Unsigned": "true", "units": "m"}),
    ],
)
def test_every_kind_of_marker_is_a_gap_and_one_is_written(dtype, gap, attrs):
    values = np.round(128 + 9 * noisy(200).values)
    stored = values.astype(int).astype(dtype)
    stored[4], values[4] = gap, np.nan
    write_raw("in.nc", {"x": (T, stored, attrs), "lat": (T, stored, attrs)}, form="NETCDF3_CLASSIC")
    xgeb.denoise_files("in.nc", "out.nc")
    values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    expected = xr.DataArray(values, dims="time").geb.denoise()
    assert_allclose(read_masked("out.nc", "x"), expected, rtol=1e-5)
    assert_allclose(
        xr.load_dataset("out.nc").x, expected, rtol=1e-5
    )  # it would warn of two markers


def test_a_bound_is_never_the_marker_of_a_gap():
    stored = np.maximum(noisy(400).values, 0.01)
    write_raw("in.nc", {"x": (T, stored, {"_FillValue": 0.0})})
    xgeb.denoise_files("in.nc", "out.nc", bounds=(0, None), sigma=2)
    assert np.isfinite(read_masked("out.nc", "x")).all()


@pytest.mark.parametrize("indexed", [False, True])
def test_ragged_arrays(indexed):
    dataset, expected = ragged(indexed)
    dataset.to_netcdf("in.nc")
    xgeb.denoise_files("in.nc", "out.nc", stderr=True, plot="out.png")
    assert_array_equal(read_masked("out.nc", "x"), expected)
    assert np.isfinite(read_masked("out.nc", "x_stderr")).sum() == 470


def test_a_standard_error_is_replaced_but_never_a_users_variable():
    write_raw("in.nc", {"x": (T, noisy().values, {"ancillary_variables": "qc"})})
    xgeb.denoise_files("in.nc", "1.nc", stderr=True)
    xgeb.denoise_files("1.nc", "2.nc", stderr=True)
    result = xr.load_dataset("2.nc")
    assert (list(result), result.x.ancillary_variables) == (["x", "x_stderr"], "qc x_stderr")
    write_raw("own.nc", {name: (T, noisy().values, {}) for name in ("x", "x_stderr")})
    with pytest.raises(ValueError, match="already has a variable x_stderr"):
        xgeb.denoise_files("own.nc", "3.nc", stderr=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "dim"),
    [
        ("A1B_north_america.nc", None),
        ("SOI_Darwin.nc", None),
        ("atlantic_profiles.nc", "depth"),
        ("orca2_votemper.nc", "dim1"),
        ("ostia_monthly.nc", None),
        ("space_weather.nc", "rLon"),
        ("toa_brightness_stereographic.nc", "x"),
    ],
)
def test_real_files(real_data, file, dim):
    path = real_data / file
    xgeb.denoise_files(path, "out.nc", dim=dim)
    assert_carried_over(path, "out.nc")
    results = xr.load_dataset("out.nc", decode_timedelta=False).filter_by_attrs(xgeb=bool)
    assert results
    for name, result in results.items():
        source = read_masked(path, name)
        assert_array_equal(read_masked("out.nc", name), result)
        assert_array_equal(result.isnull(), np.isnan(source))
        assert np.nanstd(result - source) <= np.nanstd(source)


def test_old_encodings_durations_and_unwritten_enums_are_carried_over():
    stored = noisy(99).values
    stored[3] = -9999
    variables = {
        "x": (T, stored, {"missing_value": "-9999", "units": b"\xb0C"}),
        "lead": (T, (10 * stored).astype(int), {"units": "hours", "dtype": "timedelta64[s]"}),
        "datesec": (T, (10 * stored).astype(int), {"units": "s", "note": b"caf\xe9"}),
    }
    with netCDF4.Dataset(write_raw("in.nc", variables), "a") as file:
        file["x"].setncattr_string("ancillary_variables", ["a", "b"])
        file.createVariable("sky", file.createEnumType("u1", "kind", {"clear": 0}), T)[5:9] = (
            np.zeros(4, "u1")
        )
        inner = np.dtype([("a", "f4")])
        file.createCompoundType(inner, "inner")
        outer = file.createCompoundType(np.dtype([("b", "i4"), ("c", inner)]), "outer")
        file.createVariable("nested", outer, T)[:] = np.ones(99, outer.dtype)
    xgeb.denoise_files("in.nc", "out.nc")
    assert_carried_over("in.nc", "out.nc")
    assert list(
        xr.load_dataset("out.nc", decode_cf=False, drop_variables=["nested"]).filter_by_attrs(
            xgeb=bool
        )
    ) == ["x"]
    assert np.flatnonzero(np.isnan(read_masked("out.nc", "x"))).tolist() == [3]
    xgeb.denoise_files("in.nc", "linked.nc", stderr=True)
    attrs = open_file("linked.nc").variable(("/", "x")).attrs
    assert (attrs["units"], attrs["ancillary_variables"]) == (b"\xb0C", "a b x_stderr")


def test_an_attribute_that_netcdf_cannot_hold_is_named():
    noisy().to_dataset().assign_attrs({"m/s": 1}).to_zarr("in.zarr", zarr_format=2)
    with pytest.raises(ValueError, match="attribute 'm/s'"):
        xgeb.denoise_files("in.zarr", "out.nc")


def test_plots_of_a_dimension_called_series_and_of_nothing():
    noisy(99, 3).rename(cell="series").to_netcdf("in.nc")
    xgeb.denoise_files("in.nc", "out.nc", plot="out.svg", plot_at={"series": 1})
    assert "series = 1" in Path("out.svg").read_text()
    noisy(99, 3)[:, :0].to_netcdf("empty.nc")
    with pytest.raises(ValueError, match="which is empty"):
        xgeb.denoise_files("empty.nc", "none.nc", plot="none.png")


def test_every_variable_is_mentioned_and_no_false_claim_is_made(capsys):
    x = np.c_[noisy(2000).values, np.random.default_rng(0).exponential(size=2000) ** 4]
    variables = {
        "x": ((*T, "c"), x, {}),
        "y": (T, x[:, 0], {}),
        "kernel": ((*T, "c", "c"), np.ones((2000, 2, 2)), {}),
    }
    xgeb.denoise_files(write_raw("in.nc", variables), "out.nc", variables="x")
    said = capsys.readouterr().out
    assert "as variables not chosen: y\nTo copy, as matrices: kernel" in said
    assert "unlike the input" not in said
