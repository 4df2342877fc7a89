import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.helpers import noisy, read_masked, write_raw


@pytest.mark.parametrize(
    ("stored", "flag", "meant", "centre"),
    [("i2", "true", "u2", 32768), ("u2", "false", "i2", 0), ("u2", "true", "u2", 32768)],
)
def test_files_and_the_accessor_read_unsigned_alike(stored, flag, meant, centre, tmp_path):
    truth = np.round(centre + 0.5 + 700 * noisy(300).values)
    raw = truth.astype(meant).view(stored)
    if stored == meant:  # the flag is redundant, so the default fill is still a gap
        raw[40:60], truth[40:60] = 65535, np.nan
    attrs = {"_Unsigned": flag, "units": "K"}
    path = write_raw(tmp_path / "in.nc", {"x": (("time",), raw, attrs)})
    expected = xr.DataArray(truth, dims="time").geb.denoise()
    written = xgeb.denoise_files(path, tmp_path / "out.nc", quiet=True)
    assert_allclose(xr.load_dataset(written).x, expected, atol=0.05)
    for decoded in (True, False):
        array = xr.load_dataset(path, mask_and_scale=decoded).x
        assert_allclose(array.geb.denoise(), expected, atol=0.05)


@st.composite
def stored_variables(draw):
    """Draw stored values, their attributes, and where a marker was put."""
    dtype = np.dtype(draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "f4", "f8"])))
    attrs, meant = {"units": "K"}, dtype
    if dtype.kind != "f" and (flag := draw(st.sampled_from([None, "true", "false", "True"]))):
        attrs["_Unsigned"] = flag
        meant = np.dtype(f"{'i' if flag == 'false' else 'u'}{dtype.itemsize}")
    centre = 2 ** (8 * dtype.itemsize - 1) if meant.kind == "u" else 0
    raw = np.round(centre + 8 * noisy(15).values).astype(meant).view(dtype)
    if draw(st.booleans()):
        attrs |= {"scale_factor": draw(st.sampled_from([0.5, -0.01])), "add_offset": 280.0}
    names = draw(st.sets(st.sampled_from(["_FillValue", "missing_value", "FILLVAL", "NoData"])))
    for k, name in enumerate(sorted(names)):
        raw[k] = attrs[name] = np.array(centre + 100 + k).astype(meant).view(dtype)[()]
    return raw, attrs, len(names)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
@pytest.mark.filterwarnings("ignore:Nothing is denoised")
@settings(max_examples=80)
@given(stored_variables())
def test_files_the_accessor_and_other_readers_agree(tmp_path_factory, drawn):
    """The series is too short to be changed, so what comes out is what was read."""
    raw, attrs, gaps = drawn
    folder = tmp_path_factory.mktemp("decoding")
    path = write_raw(folder / "in.nc", {"x": (("time",), raw, attrs)})
    ours = read_masked(xgeb.denoise_files(path, folder / "out.nc", quiet=True), "x")
    assert_array_equal(np.isnan(ours), np.arange(15) < gaps)
    array = xr.load_dataset(path).x
    assert_allclose(array.geb.denoise(), ours, rtol=1e-6)
    assert_allclose(array.chunk().geb.denoise(), ours, rtol=1e-6)
    undecoded = xr.load_dataset(path, mask_and_scale=False).x.geb.denoise()
    assert_allclose(xr.decode_cf(undecoded.to_dataset()).x, ours, rtol=1e-6)
    agreed = np.isclose(array, read_masked(path, "x"), equal_nan=True)
    agreed &= ~np.isin(raw, [attrs[name] for name in ("FILLVAL", "NoData") if name in attrs])
    assert_allclose(ours[agreed], array[agreed], rtol=1e-6)


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.int16([0, 255])},
        {"valid_min": np.int32(0), "valid_max": np.int32(250), "_FillValue": np.int8(-1)},
        {"valid_range": np.int8([0, -2]), "scale_factor": 0.5},
    ],
)
@pytest.mark.filterwarnings("ignore:Nothing is denoised")
def test_a_range_beyond_127_makes_bytes_unsigned(attrs, tmp_path):
    counts = np.round(128 + 8 * noisy(15).values)
    path = write_raw(tmp_path / "in.nc", {"x": (("time",), np.uint8(counts).view("i1"), attrs)})
    expected = counts * attrs.get("scale_factor", 1)
    written = xgeb.denoise_files(path, tmp_path / "out.nc", variables="x")
    assert_array_equal(read_masked(written, "x"), expected)
    assert_array_equal(xr.load_dataset(path).x.geb.denoise(), expected)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Nothing is denoised")
def test_zarr_has_no_default_fill(version, tmp_path):
    counts = np.uint16([65535, 0, *range(13, 0, -1)])
    xr.Dataset({"x": ("time", counts, {"units": "K"})}).to_zarr(
        tmp_path / "in.zarr", zarr_format=version
    )
    assert_array_equal(xr.open_zarr(tmp_path / "in.zarr").x.geb.denoise(), counts)
    written = xgeb.denoise_files(tmp_path / "in.zarr", tmp_path / "out.nc")
    assert_array_equal(read_masked(written, "x"), counts)


@pytest.mark.parametrize(
    ("attrs", "gaps"),
    [
        ({"missing_value": "-99.f"}, [-99]),
        ({"missing_value": "-99, -88"}, [-99, -88]),
        ({"GDAL_NODATA": "-99"}, [-99]),
        ({"missing": -99.0}, [-99]),
        ({"missing_values": [-99, -88]}, [-99, -88]),
        ({"missing_values": 0}, []),
    ],
)
def test_markers_are_read_from_text_and_not_from_counts(attrs, gaps):
    array = noisy(300).assign_attrs(attrs)
    array[[10, 20, 30]] = np.array([-99, -88, 0])
    assert_array_equal(array.geb.denoise().isnull(), array.isin(gaps))
