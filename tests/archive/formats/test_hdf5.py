"""Chunks that bypass the NetCDF library, against what that library reads and writes."""

import errno
import gc
import subprocess
import sys
import threading
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

import xgeb
from tests.helpers import need_filter, normal, read_masked, write_raw
from xgeb.archive.formats import deflate, hdf5, hdf5_lock, netcdf, netcdf_errors
from xgeb.archive.formats.filters import FilterPipeline
from xgeb.archive.running import writing

KEY, REGION = ("/", "x"), (slice(3, 90), slice(10, 150))
VALUES = (100 * normal(90, 150)).round()


def write(dtype="f4", rows=90, **storage):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("time", 90)
        file.createDimension("cell", 150)
        storage = {"compression": "zlib", "chunksizes": (40, 128)} | storage
        file.createVariable("x", dtype, ("time", "cell"), **storage)[:rows] = VALUES[:rows]
    return Path("in.nc").resolve()


def read_directly(path, key, region):
    values, _ = hdf5.read(path, key, region)
    return values


@pytest.mark.parametrize("library", [deflate.fast_zlib, zlib])
@pytest.mark.parametrize(
    ("dtype", "storage"), [("f4", {}), ("i2", {"shuffle": False}), (">f8", {"endian": "big"})]
)
def test_chunks_are_read_directly(dtype, storage, library, monkeypatch):
    monkeypatch.setattr(deflate, "fast_zlib", library)
    assert_array_equal(read_directly(write(dtype, **storage), KEY, REGION), VALUES[REGION])


def test_a_chunk_that_skipped_a_filter():
    with h5py.File(write(), "r+") as file:
        unshuffled = zlib.compress(VALUES[:40, :128].astype("f4").tobytes())
        file["x"].id.write_direct_chunk((0, 0), unshuffled, filter_mask=1)
    assert_array_equal(read_directly(Path("in.nc"), KEY, REGION), VALUES[REGION])


@pytest.mark.parametrize("storage", [{"fletcher32": True}, {"rows": 40}, {"chunksizes": (2, 9)}])
def test_anything_else_is_left_to_the_library(storage):
    path = write(fill_value=np.nan, **storage)
    assert hdf5.read(path, KEY, REGION) is None
    assert_array_equal(netcdf.read(path, KEY, REGION), read_masked(path, "x")[REGION])


def test_a_few_values_in_small_chunks():
    path, corner = write(">f8", 5, chunksizes=(2, 9), endian="big", fill_value=-9), np.s_[3:9, 0:20]
    assert_array_equal(
        read_directly(path, KEY, corner), np.nan_to_num(read_masked(path, "x"), nan=-9)[corner]
    )


def test_few_written_among_many_declared_chunks():
    path = write(rows=5, chunksizes=(1, 1), fill_value=np.nan)
    assert_array_equal(read_directly(path, KEY, REGION), read_masked(path, "x")[REGION])


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"compression": "zlib", "complevel": 1},
        {"compression": "zlib", "complevel": 6, "fletcher32": True},
        {"compression": "zstd"},
        {"compression": "bzip2"},
    ],
)
def test_the_library_reads_what_was_written_directly(storage, monkeypatch):
    need_filter(storage.get("compression"))
    monkeypatch.setattr(writing, "SMALLEST_COPY", 1)
    dims, values = ("time", "cell"), normal(90, 150)
    variables = {"x": (dims, values, {}), "q": (dims, VALUES.astype("i2"), {})}
    write_raw("in.nc", variables, chunksizes=(40, 128), **storage)
    xgeb.denoise_files("in.nc", "out.nc", variables="x", chunks={"time": 32, "cell": 64})
    with netCDF4.Dataset("in.nc") as given, netCDF4.Dataset("out.nc") as written:
        assert written["x"].filters() == given["x"].filters()
        assert written.dimensions["time"].isunlimited()
        assert_array_equal(written["q"][:], VALUES)
        assert_array_equal(written["time"][:], np.arange(90))
        assert_array_equal(written["x"][:], xgeb.denoise(xr.DataArray(values, dims=dims)))


class WithoutPlugins(netCDF4.Dataset):
    def has_zstd_filter(self):
        return False


def test_a_compression_that_the_library_lacks_is_named(monkeypatch):
    path = write()
    monkeypatch.setattr(netCDF4, "Dataset", WithoutPlugins)
    with pytest.raises(ValueError, match=r"no zstd filter to write x with.*compress='zlib'"):
        xgeb.denoise_files(path, "out.nc", compress="zstd")


def test_a_variable_with_the_name_of_a_dimension():
    with netCDF4.Dataset(write(), "a") as file:
        file.createDimension("y", 2)
        file.createVariable("y", "f4", ("time", "cell"), zlib=True)[:] = VALUES
    assert_array_equal(read_directly(Path("in.nc"), ("/", "y"), REGION), VALUES[REGION])


@pytest.mark.parametrize("storage", [{}, {"compression": None}])
def test_no_call_overlaps_one_of_xarrays(storage):
    reader = threading.Thread(target=netcdf.read, args=(write(**storage), KEY, REGION))
    with NETCDF4_PYTHON_LOCK:
        reader.start()
        reader.join(0.2)
        assert reader.is_alive()
    reader.join()


def test_a_direct_read_that_differs_from_the_librarys_is_not_used(monkeypatch):
    path = write()
    monkeypatch.setattr(FilterPipeline, "decode", lambda self, *_: np.zeros(self.chunks, "f4"))
    assert not read_directly(path, KEY, REGION).any()
    for _ in range(3):
        assert_array_equal(netcdf.read(path, KEY, REGION), VALUES[REGION])


def h5py_objects():
    return {id(item) for item in gc.get_objects() if type(item).__module__.startswith("h5py.h5")}


class WatchfulLock:
    """Notes when h5py's objects have come or gone while nobody held it."""

    def __init__(self):
        self.alive = h5py_objects()
        self.changes = 0

    def __enter__(self):
        self.changes += self.alive != h5py_objects()

    def __exit__(self, *error):
        self.alive = h5py_objects()


@pytest.mark.slow
@pytest.mark.parametrize(
    "storage", [{}, {"rows": 40}, {"rows": 5, "chunksizes": (1, 1)}, {"fletcher32": True}]
)
def test_no_object_of_h5py_is_made_or_freed_outside_the_lock(storage, monkeypatch, request):
    path = write(**storage)
    with h5py.File("plain.h5", "w") as file:
        file["half"] = np.ones(3, "f2")
    gc.collect()
    gc.freeze()  # so that only new objects are listed
    request.addfinalizer(gc.unfreeze)
    lock = WatchfulLock()
    monkeypatch.setattr(hdf5_lock, "LOCK", lock)
    netcdf.read(path, KEY, REGION)
    assert hdf5.stored_shape(path, KEY) == VALUES.shape
    assert hdf5.foreign_floats(Path("plain.h5")) == ["half"]
    assert hdf5.read(path, ("/", "absent"), REGION) is None
    with pytest.raises(KeyError):
        hdf5.Writer(path, [KEY, ("/", "absent")])
    writer = hdf5.Writer(path, [KEY])
    writer.write(KEY, np.s_[0:40, 0:128], VALUES[:40, :128])
    writer.close()
    del writer
    gc.collect()
    with lock:
        assert lock.changes == 0


class Watched(netCDF4.Dataset):
    """A file that fails at one step, and notes if netCDF4 has to close it when it is freed."""

    fails_at = None
    freed_open = 0

    def __init__(self, *args):
        super().__init__(*args)
        if Watched.fails_at == "open":
            raise RuntimeError("NetCDF: HDF error")

    def close(self):
        if Watched.fails_at == "close":
            raise RuntimeError("NetCDF: HDF error")
        super().close()

    def __del__(self):
        Watched.freed_open += self.isopen()


@pytest.mark.parametrize("step", ["open", "close"])
def test_no_file_is_left_for_the_garbage_collector_to_close(step, monkeypatch):
    path = write()
    tree = netcdf.describe(path)
    unclosed = []
    monkeypatch.setattr(netcdf, "_UNCLOSED", unclosed)
    monkeypatch.setattr(netCDF4, "Dataset", Watched)
    monkeypatch.setattr(Watched, "fails_at", step)
    with pytest.raises(OSError, match="HDF error"):
        netcdf.describe(path)
    with pytest.raises(OSError, match="HDF error"):
        netcdf.Writer(Path("out.nc"), tree).close()
    gc.collect()
    assert Watched.freed_open == 0
    Watched.fails_at = None
    for dataset in unclosed:
        dataset.close()


@pytest.mark.slow
def test_the_libraries_are_imported_under_the_lock():
    code = """
import sys
from xarray.backends.locks import HDF5_LOCK
held = {}
def note(event, args):
    if event == "import":
        held[args[0]] = HDF5_LOCK.locked()
sys.addaudithook(note)
import xgeb.archive.commands
assert held["h5py"] and held["netCDF4"]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_xarrays_lock_may_lose_its_name(monkeypatch):
    monkeypatch.delattr("xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK")
    own = hdf5_lock._xarrays_lock()
    monkeypatch.setattr(hdf5_lock, "LOCK", own)
    with hdf5_lock.locked():
        assert own.locked()
    assert_array_equal(netcdf.read(write(), KEY, REGION), VALUES[REGION])


def test_a_file_system_without_locks_is_named(monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def refuse(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    path = write()
    denied = PermissionError(errno.EACCES, "Permission denied")
    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    assert "HDF5_USE_FILE_LOCKING=FALSE" in str(netcdf_errors.unreadable(path, RuntimeError("HDF")))
    with pytest.raises(OSError, match="refuses locks"), netcdf_errors.writing(path):
        raise denied
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
    assert "damaged" in str(netcdf_errors.unreadable(path, RuntimeError("HDF")))
