"""Whatever the layout on disk, a read gives what was written, as the library does row by row."""

import tempfile
from pathlib import Path
from unittest import mock

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xgeb.archive.formats import hdf5, netcdf

KEY = ("/", "x")
FILL = 99
FILTERS = [
    {},
    {"compression": "gzip"},
    {"compression": "gzip", "shuffle": True},
    {"shuffle": True},
    {"compression": "gzip", "fletcher32": True},
]


def regions(shape):
    def part(size):
        ends = st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True)
        return st.just(slice(0, size)) | ends.map(lambda pair: slice(*sorted(pair)))

    return st.tuples(*map(part, shape))


def write(path, shape, stored, unlimited, libver, **storage):
    """Return an open file, whose variable has the shape `stored` and dimensions of `shape`."""
    file = h5py.File(path, "w", libver=libver)
    most = [None if grows else size for size, grows in zip(shape, unlimited, strict=True)]
    variable = file.create_dataset("x", stored, maxshape=most, fillvalue=FILL, **storage)
    variable.attrs["_FillValue"] = np.array([FILL], variable.dtype)
    for axis, size in enumerate(shape):
        scale = file.create_dataset(f"d{axis}", data=np.arange(size), maxshape=(most[axis],))
        scale.make_scale(f"d{axis}")
        variable.dims[axis].attach_scale(scale)
    return file


def row_by_row(path):
    with netCDF4.Dataset(path) as file:
        variable = file["x"]
        variable.set_auto_mask(False)
        rows = [variable[row] if row else variable[:] for row in np.ndindex(variable.shape[:-1])]
        return np.reshape(rows, variable.shape)


@settings(max_examples=60)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.data())
def test_any_layout(shape, data):
    draw = data.draw
    unlimited = [draw(st.booleans()) for _ in shape]
    stored = [
        size - draw(st.integers(0, size)) if grows else size
        for size, grows in zip(shape, unlimited, strict=True)
    ]
    storage = {
        "chunks": tuple(draw(st.integers(1, size)) for size in shape),
        "dtype": draw(st.sampled_from(["<f4", ">f8", "<i2", ">i4", "u1"])),
        "libver": draw(st.sampled_from(["earliest", ("v110", "v110"), "latest"])),
        **draw(st.sampled_from(FILTERS)),
    }
    expected = np.full(shape, FILL)
    values = np.random.default_rng(0).integers(FILL, size=shape)
    # With these limits, tiny files take the paths of large ones.
    limits = {"SMALLEST_CHUNK": draw(st.sampled_from([0, 1 << 13])), "MOST_CHUNKS": 2, "SPARSE": 2}
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(hdf5, **limits):
        path = Path(folder, "in.nc")
        with write(path, shape, stored, unlimited, **storage) as file:
            for part in draw(st.lists(regions(stored), max_size=3)) if all(stored) else []:
                file["x"][part] = expected[part] = values[part]
        assert_array_equal(row_by_row(path), expected)
        for region in draw(st.lists(regions(shape), min_size=1, max_size=3)):
            assert_array_equal(netcdf.read(path, KEY, region), expected[region])
            direct = hdf5.read(path, KEY, region)  # right even without its checks
            if direct is not None:
                assert_array_equal(direct[0], expected[region])


def test_few_chunks_in_an_extensible_array():
    shape = (100, 100)
    with write("in.nc", shape, shape, [False, True], "latest", chunks=(1, 1), dtype="f4") as file:
        file["x"][57, 10:30] = np.arange(20)
        expected = file["x"][...]
    assert_array_equal(netcdf.read(Path("in.nc"), KEY, np.s_[0:100, 0:100]), expected)


@pytest.mark.parametrize("knows_shape", [True, False])
@pytest.mark.parametrize(("kind", "fill"), [("f4", np.nan), ("S1", b""), (str, "")])
def test_rows_that_end_before_their_dimension(kind, fill, knows_shape, monkeypatch):
    if not knows_shape:
        monkeypatch.setattr(hdf5, "stored_shape", lambda *_: None)
    expected = np.full((3, 5), fill, object if kind is str else kind)
    expected[:, :3] = np.arange(9).reshape(3, 3).astype(kind)
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("station", 3)
        file.createDimension("time", None)
        file.createVariable("time", "f8", ("time",))[:] = np.arange(5)
        marker = fill if kind == "f4" else None
        variable = file.createVariable("x", kind, ("station", "time"), fill_value=marker)
        variable[:, :3] = expected[:, :3]
    for region in (np.s_[0:3, 0:5], np.s_[1:3, 2:4], np.s_[0:2, 4:5]):
        assert_array_equal(netcdf.read(Path("in.nc"), KEY, region), expected[region])


def test_half_floats_are_refused_before_the_library_crashes_on_them():
    with write("in.nc", (9,), (9,), [False], "earliest", dtype="f2") as file:
        file["x"][:] = np.arange(9)
    with pytest.raises(TypeError, match="holds x, in floats of a size"):
        netcdf.describe(Path("in.nc"))


def test_half_floats_are_refused_in_a_file_that_is_marked_as_netcdf():
    netCDF4.Dataset("in.nc", "w").close()
    with h5py.File("in.nc", "a") as file:
        file["x"] = np.ones(9, "f2")
    with pytest.raises(TypeError, match="holds x, in floats of a size"):
        netcdf.describe(Path("in.nc"))
