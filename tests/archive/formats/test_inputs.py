import gzip
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xgeb
from tests.helpers import noisy, write_raw
from xgeb.archive.formats.data_model import zarr_version
from xgeb.archive.formats.inputs import expand, open_file


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_a_truncated_file_is_refused_wherever_it_ends(form):
    variables = {
        "odd": (("time", "three"), np.ones((50, 3), "i1"), {"note": "abcde"}),
        "x": (("time",), noisy(50).values, {"sizes": np.int16([1, 2, 3])}),
    }
    data = Path(write_raw("in.nc", variables, form=form)).read_bytes()
    assert open_file("in.nc").variable(("/", "x")).shape == (50,)
    for length in (9, 60, len(data) // 2, len(data) - 1):
        Path("cut.nc").write_bytes(data[:length])
        with pytest.raises(OSError, match=r"cut\.nc is truncated"):
            open_file("cut.nc")


def test_a_damaged_chunk_is_named(years):
    data = bytearray(Path("year1.nc").read_bytes())
    data[len(data) // 2 : len(data) // 2 + 300] = bytes(300)
    Path("year1.nc").write_bytes(data)
    with pytest.raises(OSError, match=r"year1\.nc is truncated or damaged"):
        xgeb.denoise_files("year*.nc", "out.nc")
    assert not Path("out.nc").exists()


def test_a_name_that_exists_is_no_pattern():
    for name in ("a[1].nc", "a1.nc", "a2.nc"):
        Path(name).touch()
    assert expand("a[1].nc") == ["a[1].nc"]
    assert expand([Path("a?.nc")]) == ["a1.nc", "a2.nc"]


def test_a_locked_file_is_not_called_damaged():
    fcntl = pytest.importorskip("fcntl")
    with Path(write_raw("in.nc", {"x": (("time",), noisy(50).values, {})})).open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="is locked by a program"):
            open_file("in.nc")


def test_a_large_user_block_is_passed_over():
    data = Path(write_raw("in.nc", {"x": (("time",), noisy(50).values, {})})).read_bytes()
    Path("block.nc").write_bytes(bytes(1 << 16) + data)
    assert_array_equal(open_file("block.nc").values(("/", "x")), noisy(50))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("version", "folders"), [(2, ("in.zarr",)), (3, (".", "in.zarr"))])
def test_zipped_zarr_is_read_with_or_without_its_folder(version, folders):
    xr.DataTree.from_dict({"/a": noisy(50).to_dataset()}).to_zarr("in.zarr", zarr_format=version)
    xgeb.denoise_files(shutil.make_archive("store", "zip", *folders), "out.zarr")
    assert_array_equal(xr.open_zarr("out.zarr", group="a").x, noisy(50).geb.denoise())
    assert zarr_version(Path("out.zarr")) == version


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (gzip.compress(b"CDF", mtime=0), "compressed. Unpack"),
        (b"GRIB\0\0", "is GRIB"),
        (b"\n<!DOCTYPE html>, sign in", "web page"),
        (None, "zip file, but not of one Zarr store"),
    ],
)
def test_other_formats_are_named(start, message):
    with zipfile.ZipFile("in.nc", "w") as archive:
        archive.writestr("data.nc", "CDF")
    if start is not None:
        Path("in.nc").write_bytes(start)
    with pytest.raises(ValueError, match=message):
        open_file("in.nc")
