import numpy as np
import pytest
from numpy.testing import assert_allclose

import xgeb
from tests.helpers import noisy, read_masked, write_raw

T = ("time",)
KELVIN = (280 + noisy(15).values).round(2)  # too short to be changed


@pytest.mark.parametrize(
    ("stored", "attrs", "said"),
    [
        (
            np.round(50 * KELVIN).astype("u2"),
            {"scale_factor": 0.02, "valid_min": 7500.0},
            "other units",
        ),
        (
            np.round(50 * KELVIN).astype("i2"),
            {"scale_factor": 0.02, "valid_range": np.int16([150, 350])},
            "other units",
        ),
        (KELVIN, {"valid_range": [-5.0, 40.0]}, "ignored"),
    ],
)
def test_a_range_that_excludes_everything_is_not_applied(stored, attrs, said):
    xgeb.denoise_files(write_raw("in.nc", {"x": (T, stored, attrs)}), "out.nc", quiet=True)
    assert_allclose(read_masked("out.nc", "x"), KELVIN, atol=0.011)
    history = xgeb.archive.formats.inputs.open_file("out.nc").tree["/"].attrs["history"]
    assert "excludes every value sampled" in history
    assert said in history


def test_a_dead_sensors_marker_is_still_masked_and_that_is_said(capsys):
    write_raw("in.nc", {"x": (T, np.full(50, -99.0), {"valid_min": 0.0})})
    xgeb.denoise_files("in.nc", "out.nc")
    assert np.isnan(read_masked("out.nc", "x")).all()
    assert "Nothing lies within the valid range of: x" in capsys.readouterr().out
