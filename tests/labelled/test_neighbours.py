"""`across` on labelled data: what it applies to, and what is refused."""

import numpy as np
import pytest
import xarray as xr

import xgeb
from tests.grids.fields import ACROSS, weather, with_noise


@pytest.fixture
def grid():
    return with_noise(weather((32, 6, 7))).rename("sst")


def test_each_variable_uses_the_dimensions_that_it_has(grid):
    dataset = xr.Dataset({"sst": grid, "zonal": grid[..., 0], "mean": grid[:, 0, 0]})
    tree = xr.DataTree.from_dict({"a": dataset, "b": dataset[["mean"]]})
    result = tree.geb.denoise("time", across=ACROSS)
    xr.testing.assert_identical(result["a"].to_dataset(), dataset.geb.denoise(across=ACROSS))
    for name, across in (("sst", ACROSS), ("zonal", "y"), ("mean", None)):
        xr.testing.assert_identical(result["a"][name], dataset[name].geb.denoise(across=across))
    assert "across=('y', 'x')" in result["a/sst"].xgeb
    assert "across" not in result["b/mean"].xgeb


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"across": "lat"}, "across='lat' is not a dimension .* 'y', 'x'"),
        ({"across": ("y", "time")}, "across='time' is the dimension that the series run along"),
        ({"across": True}, "must name dimensions"),
        ({"method": "zhang2005"}, "method='zhang2005' cannot be used with across=: .* one series"),
        ({"wavelet": "db4"}, "bases of their own"),
        ({"levels": 2}, "levels=2 cannot"),
        ({"invariant": False}, "invariant=False cannot"),
        ({"boundary": "periodic"}, "boundary='periodic' cannot"),
        ({"noise": "red"}, "red noise is mostly weather"),
    ],
)
def test_what_is_not_sound_is_refused_at_the_call(grid, nothing_computes, options, message):
    lazy, options = grid.chunk(), {"across": ACROSS} | options
    for call in (lazy.geb.denoise, lazy.geb.analyze, lazy.to_dataset().geb.denoise):
        with nothing_computes(), pytest.raises(ValueError, match=message):
            call("time", **options)


def test_a_ragged_array_is_refused(grid):
    counts = ("profile", np.array([16, 16]), {"sample_dimension": "time"})
    with pytest.raises(ValueError, match="ragged array"):
        xgeb.denoise(xr.Dataset({"sst": grid, "size": counts}), "time", across="y")
