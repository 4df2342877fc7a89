"""The traps between an opened file and a written result."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import noisy, read_masked, write_raw

PACKING = {"scale_factor": 0.001, "add_offset": 280.0}


def packed(path, **attrs):
    """Write values that reach the top of int16, where an overshoot would wrap."""
    stored = np.minimum(30000 + 900 * noisy(600).values, 32767).astype("i2")
    stored[5] = -32767
    return write_raw(path, {"x": (("time",), stored, PACKING | attrs)})


@pytest.mark.parametrize("fill", [{}, {"_FillValue": np.int16(-32767)}])
def test_writing_the_result_of_a_packed_variable_loses_nothing(tmp_path, fill):
    ranges = {"valid_range": np.int16([-32766, 32767]), "actual_range": np.int16([0, 32767])}
    result = xr.load_dataset(packed(tmp_path / "in.nc", **ranges, **fill)).x
    result = result.geb.denoise(method="zhang2005")  # which may overshoot
    assert result.max() > 312.767
    assert np.flatnonzero(result.isnull()).tolist() == [5]
    result.to_netcdf(tmp_path / "out.nc")
    assert_array_equal(read_masked(tmp_path / "out.nc", "x"), result)
    assert_array_equal(xr.load_dataarray(tmp_path / "out.nc"), result)


def test_undecoded_input_stays_in_its_packed_units(tmp_path):
    path = packed(tmp_path / "in.nc", missing_value=np.int16(-32767))
    with xr.open_dataset(path, mask_and_scale=False, chunks={}) as raw:
        raw.geb.denoise(noise="white").to_netcdf(tmp_path / "out.nc")
    expected = xr.load_dataset(path).x.geb.denoise(noise="white")
    assert_allclose(read_masked(tmp_path / "out.nc", "x"), expected, atol=1e-4)


def test_a_stale_valid_range_neither_masks_nor_clips():
    array = noisy().assign_attrs(valid_range=[185, 320])
    assert_array_equal(array.geb.denoise(), noisy().geb.denoise())


@pytest.mark.parametrize("attrs", [{"valid_max": 30.0}, PACKING | {"valid_max": np.int16(30)}])
def test_what_a_reader_masks_is_a_gap_on_every_route(tmp_path, attrs, nothing_computes):
    stored = np.round(noisy(600).values).astype("i2")
    stored[100:120] = 31 + np.arange(20)
    path = write_raw(tmp_path / "in.nc", {"x": (("time",), stored, attrs)})
    expected = xr.DataArray(read_masked(path, "x")).geb.denoise()
    dataset = xr.load_dataset(path)
    with nothing_computes():
        lazy = dataset.chunk(time=110).geb.denoise()
    undecoded = xr.decode_cf(xr.load_dataset(path, mask_and_scale=False).geb.denoise())
    for result in (dataset.geb.denoise(), lazy, undecoded):
        assert_allclose(result.x, expected, atol=1e-4)


def test_after_arithmetic_a_range_masks_only_what_lies_apart():
    array = noisy().assign_attrs(valid_max=5.0)
    assert_array_equal(array.geb.denoise(), noisy().geb.denoise())
    array = array.where(array.time != 9, 99.0).assign_attrs(valid_max=20.0)
    assert np.flatnonzero(array.geb.denoise().isnull()).tolist() == [9]


def test_unwritten_integers_are_gaps():
    array = (100 * noisy()).astype("i4")
    array[9] = -2147483647
    assert np.flatnonzero(array.geb.denoise().isnull()).tolist() == [9]


@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
@pytest.mark.parametrize("fill", [{}, {"_FillValue": np.float32(1e20)}])
def test_results_survive_two_round_trips_with_one_marker(tmp_path, fill):
    stored = noisy(dtype="f4").values
    stored[3] = -9999
    attrs = {"missing_value": np.float32(-9999)} | fill
    path = write_raw(tmp_path / "0.nc", dict.fromkeys(("x", "lat"), (("time",), stored, attrs)))
    dataset = expected = xr.load_dataset(path).geb.denoise()
    for name in ("1.nc", "2.nc"):
        dataset.to_netcdf(tmp_path / name)
        dataset = xr.load_dataset(tmp_path / name)
    xr.testing.assert_equal(dataset, expected)
    assert np.isnan(read_masked(tmp_path / "2.nc", "x")[3])


def test_stale_chunks_are_dropped_and_time_units_kept(tmp_path):
    source = noisy(400, 6).assign_coords(time=xr.date_range("2000", periods=400)).to_dataset()
    units = "hours since 1900-01-01"
    encoding = {"x": {"chunks": (7, 6)}, "time": {"units": units}}
    source.to_zarr(tmp_path / "in.zarr", encoding=encoding, zarr_format=2)
    result = xr.open_zarr(tmp_path / "in.zarr").chunk(cell=4).geb.denoise()
    result.x.to_zarr(tmp_path / "out.zarr", zarr_format=2)
    written = xr.open_zarr(tmp_path / "out.zarr")
    assert_array_equal(written.x, source.x.geb.denoise())
    assert written.time.encoding["units"] == units


def test_a_lazily_opened_file_is_read_only_as_needed(tmp_path, monkeypatch):
    from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

    noisy().to_dataset().assign(x_error=noisy()).to_netcdf(tmp_path / "in.nc")
    read, getitem = [], NetCDF4ArrayWrapper.__getitem__
    with xr.open_dataset(tmp_path / "in.nc") as dataset:
        spy = lambda self, key: read.append(self.variable_name) or getitem(self, key)  # noqa: E731
        monkeypatch.setattr(NetCDF4ArrayWrapper, "__getitem__", spy)
        with pytest.raises(ValueError, match="levels=20"):
            dataset.geb.denoise(levels=20)
        assert read == []
        dataset.geb.denoise()
        assert read == ["x"]


@pytest.mark.filterwarnings("ignore:The specified chunks separate the stored chunks")
def test_a_real_file_from_end_to_end(real_data, tmp_path):
    with xr.open_dataset(real_data / "A1B_north_america.nc", chunks={"time": 50}) as ds:
        ds.air_temperature.geb.denoise(dim="time").to_netcdf(tmp_path / "clean.nc")
        written = xr.load_dataset(tmp_path / "clean.nc").air_temperature
        xr.testing.assert_equal(written, ds.air_temperature.load().geb.denoise())


def test_links_are_kept_and_claims_of_rounding_dropped(tmp_path):
    attrs = {"cell_measures": "area: a", "quantization": "info", "quantization_nsd": 3}
    variables = {"x": (("time",), noisy().values, attrs), "a": ((), 1.0, {})}
    dataset = xr.load_dataset(write_raw(tmp_path / "in.nc", variables), decode_coords="all")
    dataset.geb.denoise().to_netcdf(tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc").x.attrs
    assert set(written) & set(attrs) == {"cell_measures"}
