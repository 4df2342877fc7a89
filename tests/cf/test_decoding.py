import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xgeb
from tests.helpers import noisy, write_raw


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
