"""What the formats hold beside the values survives, or the run is refused."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import xgeb
from tests.helpers import noisy, write_raw
from xgeb.archive.formats import netcdf_attributes, zarr_store

T = ("time",)


def source(**others):
    return write_raw("in.nc", {"x": (T, noisy(50).values, {})} | others)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_characters_stay_characters_and_strings_strings():
    with netCDF4.Dataset(source(), "a") as file:
        for item in (file, file["x"], file["time"]):
            item.letters = "°C".encode()
            item.setncattr_string("word", "plain")
    xgeb.denoise_files("in.nc", "out.nc")
    dump = subprocess.run(["ncdump", "-h", "out.nc"], capture_output=True, text=True).stdout
    assert [("string " in line) for line in dump.splitlines() if ":letters" in line] == [False] * 3
    assert [("string " in line) for line in dump.splitlines() if ":word" in line] == [True] * 3


def test_flags_regain_their_type_and_enums_get_one_word_each():
    flags = (T, np.zeros(50, "u2"), {"flag_masks": np.uint16([1, 2])})
    with netCDF4.Dataset(source(qc=flags), "a") as file:
        kind = file.createEnumType("u1", "kind", {"clear sky": 0, "fog": 1})
        file.createVariable("sky", kind, T)[:] = np.zeros(50, "u1")
    xgeb.denoise_files(xgeb.denoise_files("in.nc", "out.zarr"), "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert (file["qc"].flag_masks.dtype, file["sky"].flag_values.dtype) == ("u2", "u1")
        assert file["sky"].flag_meanings == "clear_sky fog"


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_shards_and_fill_values(output):
    group, dims = zarr.open_group("in.zarr", mode="w"), ["time", "cell"]
    layout = {"chunks": (10, 4), "shards": (40, 8), "dimension_names": dims}
    group.create_array("x", shape=(50, 6), dtype="f8", **layout)[...] = noisy(50, 6).values
    group.create_array("qc", shape=(50, 6), dtype="i1", fill_value=-1, **layout)[...] = 1
    xgeb.denoise_files("in.zarr", output)
    result = xr.load_dataset(output)
    assert_array_equal(result.x, noisy(50, 6).geb.denoise())
    assert_array_equal(result.qc, 1)
    if output == "out.zarr":
        x, qc = (zarr.open_array(f"out.zarr/{name}") for name in ("x", "qc"))
        assert (qc.chunks, qc.shards, qc.fill_value, x.shards) == ((10, 4), (40, 8), -1, (50, 6))


def test_coordinates_packed_by_a_float32_decode_alike_from_zarr():
    packing = {"scale_factor": np.float32(0.00028), "add_offset": np.float32(-0.07)}
    steps = np.arange(9, dtype="i2")
    source(
        c=(("c",), steps, packing),
        lat=(("c",), steps, packing),
        y=(("c",), steps, {"coordinates": "lat"}),
    )
    xgeb.denoise_files("in.nc", "out.zarr")
    xr.testing.assert_equal(xr.load_dataset("out.zarr").y, xr.load_dataset("in.nc").y)


def test_nczarrs_types_are_applied_and_not_copied():
    noisy(50).to_dataset().assign(lat=noisy(50)).to_zarr("in.zarr", zarr_format=2)
    table = {"gain": 2, "_nczarr_attr": {"types": {"gain": "<i2", "_nczarr_attr": "|J0"}}}
    zarr.open_array("in.zarr/lat").attrs.update(table)
    assert (
        "_nczarr_attr"
        not in zarr.open_array(xgeb.denoise_files("in.zarr", "out.zarr") / "lat").attrs
    )
    assert xr.load_dataset(xgeb.denoise_files("in.zarr", "out.nc")).lat.gain.dtype == "i2"


@pytest.mark.parametrize("what", ["variable", "attribute"])
def test_an_opaque_type_is_refused(what):
    library, kind = ctypes.CDLL(netCDF4._netCDF4.__file__), ctypes.c_int()
    with netCDF4.Dataset(source(), "a") as file:
        library.nc_def_opaque(file._grpid, ctypes.c_size_t(2), b"blob", ctypes.byref(kind))
        if what == "variable":
            library.nc_def_var(file._grpid, b"packet", kind, 0, None, ctypes.byref(ctypes.c_int()))
        else:
            library.nc_put_att(file._grpid, -1, b"packet", kind, ctypes.c_size_t(1), b"ab")
    with pytest.raises(TypeError, match=r"packet.*would be lost"):
        xgeb.denoise_files("in.nc", "out.nc")


@pytest.mark.parametrize(
    ("variables", "message"),
    [({"% cover": ("n", [1.0])}, "variable '% cover'"), ({"v": ("n ", [1.0])}, "dimension 'n '")],
)
def test_an_illegal_name_is_named(variables, message):
    noisy(50).to_dataset().assign(variables).to_zarr("in.zarr", zarr_format=2)
    with pytest.raises(ValueError, match=f"cannot hold the {message}.*Rename it"):
        xgeb.denoise_files("in.zarr", "out.nc")
    assert not Path("out.nc").exists()


def test_zarr_refuses_a_name_that_it_would_split():
    with pytest.raises(ValueError, match="backslash"):
        xgeb.denoise_files(source(**{"a\\b": ((), 1.0, {})}), "out.zarr")


class WithoutNumbers:
    """A file of a netCDF4 that no longer has the private names for the C library's numbers."""

    def __init__(self, file):
        self.ncattrs = file.ncattrs
        self.getncattr = file.getncattr


def test_a_string_is_read_as_text_if_its_type_cannot_be_asked():
    with netCDF4.Dataset("in.nc", "w") as file:
        file.setncattr_string("title", "tides")
        assert type(netcdf_attributes.read(file)["title"]) is netcdf_attributes.String
        title = netcdf_attributes.read(WithoutNumbers(file))["title"]
    assert (title, type(title)) == ("tides", str)


def test_a_store_that_has_gone_is_named():
    writer = zarr_store.Writer(Path("gone", ".xgeb-work", "output"))
    with pytest.raises(OSError, match=r"output in gone \(the job's files there have gone"):
        writer.write(("/", "x"), (slice(0, 1),), np.zeros(1))
