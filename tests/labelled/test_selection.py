import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.helpers import noisy

N = 200


def station():
    x, codes = noisy(N).values, np.random.default_rng(0).integers(0, 9, N)
    measured = {
        "temp": ("time", x, {"units": "K", "ancillary_variables": "temp_error"}),
        "plain": ("time", x),
        "counts": ("time", (10 * x).astype(int), {"units": "count"}),
        "qc": ("time", x, {"units": "kg/kg", "long_name": "cloud water"}),
        "wdir_std": (
            "time",
            abs(x),
            {"units": "degree", "long_name": "direction standard deviation"},
        ),
        "wdir": ("time", x % 360, {"units": "degree", "standard_name": "wind_from_direction"}),
        "ship": ("time", x % 360, {"units": "degrees true", "long_name": "Ship heading"}),
    }
    others = {
        "temp_error": ("time", abs(x), {"units": "K"}),
        "state": ("time", codes * 1.0, {"flag_values": [0, 1]}),
        "qc_temp": ("time", codes * 1.0, {"units": "unitless"}),
        "mode": ("time", codes),
        "cells": (("time", "two"), np.c_[x, x]),
        "offset": ("time", x, {"units": "seconds since 2000-01-01"}),
        "sent": ("time", pd.date_range("2000", periods=N)),
        "lat": ("time", x, {"units": "degree_N"}),
        "note": ("time", codes.astype(str)),
        "on": ("time", codes > 3),
        "static": ("two", [1.0, 2.0]),
    }
    time = ("time", np.arange(N), {"bounds": "cells"})
    return (
        xr.Dataset(measured | others, {"time": time}, {"title": "t"}),
        list(measured),
        list(others),
    )


def test_measured_variables_are_denoised_and_the_rest_pass():
    dataset, measured, others = station()
    result = dataset.geb.denoise()
    assert list(result) == list(dataset)
    xr.testing.assert_identical(result[others], dataset[others])
    xr.testing.assert_identical(dataset, station()[0])
    for name in measured:
        xr.testing.assert_identical(result[name], dataset[name].geb.denoise())
    assert [n for n in measured if "period=360" in result[n].attrs["xgeb"]] == ["wdir", "ship"]


@pytest.mark.parametrize("variables", ["mode", ["mode"], ("mode",)])
def test_named_variables_alone_are_denoised(variables):
    dataset = station()[0]
    result = dataset.geb.denoise("time", variables=variables)
    assert [name for name in result if "xgeb" in result[name].attrs] == ["mode"]


def test_the_noise_level_is_not_denoised_but_a_namesake_is():
    dataset = xr.Dataset({"x": noisy(), "u": abs(noisy(seed=1)) + 1})
    for data in (dataset, dataset.chunk()):
        assert "xgeb" not in data.geb.denoise(sigma=data.u).u.attrs
        assert "xgeb" in data.geb.denoise(sigma=0.1 * data.u).u.attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["tmp"]}, "No data variable 'tmp'. Choose from temp, "),
        ({"variables": []}, "variables is empty"),
        (
            {"variables": ["note", "static"]},
            r"(?s)note: Cannot denoise.*static: No dimension 'time'",
        ),
        ({"dim": "two"}, None),
        ({"period": 360}, "temp, counts, qc: period=360 would wrap"),
    ],
)
def test_faults_are_named_together(options, message):
    dataset = station()[0]
    if message is None:
        dataset, message = dataset.drop_vars("static"), r"No measured variable.*cells \(bounds\)"
    with pytest.raises(ValueError, match=message):
        dataset.geb.denoise(**{"dim": "time"} | options)


def test_a_tree_is_denoised_in_every_group_that_has_the_dimension():
    order = np.random.default_rng(0).permutation(N)
    x = noisy(N)[order]
    groups = {
        "/": xr.Dataset(coords={"time": x.time}, attrs={"title": "t"}),
        "/a": xr.Dataset({"x": x.variable}),
        "/a/b": xr.Dataset({"x": 2 * x.variable}),
        "/site": xr.Dataset({"profile": ("z", noisy(50).values)}),
    }
    tree = xr.DataTree.from_dict(groups)
    result = tree.geb.denoise()
    assert_array_equal(result["a/x"], x.geb.denoise())
    assert_array_equal(result["a/b/x"], 2 * x.geb.denoise())
    xr.testing.assert_identical(result["site"], tree["site"])
    xr.testing.assert_identical(tree, xr.DataTree.from_dict(groups))
    assert result.attrs == {"title": "t"}
    assert_array_equal(tree.geb.denoise(variables=["a/b/x"])["a/x"], x)
    assert_array_equal(tree["a"].geb.denoise()["b/x"], result["a/b/x"])
    with pytest.raises(ValueError, match="No dimension 'depth'"):
        tree.geb.denoise("depth")


def ragged(indexed):
    """Return stations end to end or interleaved, with two spare samples, and the result."""
    parts = [1000 * k + (k + 1) * noisy(n, seed=k) for k, n in enumerate((300, 5, 170))]
    x, expected = (
        np.concatenate([*series, [7, 8]])
        for series in (parts, [p.geb.analyze().denoised for p in parts])
    )
    time = (
        "obs",
        np.concatenate([*(p.time for p in parts), [0, 1]]),
        {"units": "days since 2000-01-01"},
    )
    dataset = xr.Dataset({"x": ("obs", x), "time": time, "name": ("station", list("abcd"))})
    if not indexed:
        return dataset.assign(
            size=("station", [300, 0, 5, 170], {"sample_dimension": "obs"})
        ), expected
    dataset["which"] = (
        "obs",
        np.repeat([3, 0, 2, -1], [300, 5, 170, 2]),
        {"instance_dimension": "station"},
    )
    order = np.random.default_rng(0).permutation(x.size)
    return dataset.isel(obs=order), expected[order]


@pytest.mark.parametrize("indexed", [False, True])
def test_each_series_of_a_ragged_array_is_denoised_by_itself(indexed):
    dataset, expected = ragged(indexed)
    for data in (dataset, dataset.chunk(obs=100)):
        result = data.geb.denoise()
        assert_array_equal(result.x, expected)
        xr.testing.assert_identical(result.drop_vars("x"), dataset.drop_vars("x"))


def test_counts_that_no_longer_match_are_refused():
    with pytest.raises(ValueError, match="add up to 475, but there are only 100"):
        ragged(False)[0].isel(obs=slice(100)).geb.denoise()


@pytest.mark.parametrize(
    ("name", "attrs", "period"),
    [
        *[
            ("wdir10", {"units": u}, 360)
            for u in ("deg.", "degrees_from_north", "degrees(true)", "decimal degrees", "°")
        ],
        ("a", {"standard_name": "wind_from_direction"}, 360),
        ("a", {"units": "deg", "long_name": "Wind direction, error corrected"}, 360),
        ("wdir_vec_mean", {"units": "degree", "long_name": "Wind direction vector mean"}, 360),
        ("deg", {"units": "deg", "long_name": "Wind Direction"}, 360),
        ("sfcWindfromdir", {"units": "degree", "standard_name": "wind_speed_from_direction"}, 360),
        ("yaw", {"units": "rad"}, 2 * np.pi),
        *[
            ("heading", {"units": u}, None)
            for u in ("deg C", "degC", "°F", "degrees_Celsius", "degree s-1", "m")
        ],
        ("nadir", {"units": "degree"}, None),
        ("a", {"units": "degree", "standard_name": "wind_from_direction standard_error"}, None),
    ],
)
def test_what_counts_as_a_direction(name, attrs, period):
    array = noisy(N).rename(name).assign_attrs(attrs)
    assert_array_equal(array.geb.denoise(), noisy(N).geb.denoise(period=period))


def test_a_ragged_array_is_ordered_by_its_declared_time_and_from_a_parent_group_too():
    dataset, expected = ragged(True)
    sent = ("obs", np.arange(dataset.sizes["obs"]), {"units": "days since 2001-01-01"})
    dataset = xr.Dataset({"sent": sent}).assign(dataset.data_vars)
    assert_array_equal(dataset.geb.denoise().x, expected)
    tree = xr.DataTree.from_dict({"/": dataset.drop_vars("x"), "/data": dataset[["x"]]})
    result = tree.geb.denoise()
    assert_array_equal(result["data/x"], expected)
    assert list(result["data"].data_vars) == ["x"]


def test_links_reach_across_groups():
    x = noisy(N).variable
    child = xr.Dataset({"x": x.copy()})
    child.x.attrs["ancillary_variables"] = "../spread"
    result = xr.DataTree.from_dict({"/": xr.Dataset({"spread": x}), "/a": child}).geb.denoise()
    assert ("xgeb" in result["a/x"].attrs, "xgeb" in result["spread"].attrs) == (True, False)


def test_a_named_variable_finds_its_own_dimension():
    dataset = xr.Dataset({"a": noisy(N), "b": noisy(500).rename(time="fast")})
    assert_array_equal(dataset.geb.denoise(variables="b").b, noisy(500).geb.denoise())


def test_a_link_means_one_variable_by_the_rules_of_scope():
    x = noisy(N).variable
    linking = xr.Variable(x.dims, x.data, {"ancillary_variables": "up near /b/far"})
    groups = {
        "/": xr.Dataset({"up": x, "near": x}),
        "/a": xr.Dataset({"x": linking, "near": x, "far": x}),
        "/b": xr.Dataset({"far": x, "up": x}),
    }
    result = xr.DataTree.from_dict(groups).geb.denoise()
    found = {
        node.path: list(node.to_dataset().filter_by_attrs(xgeb=bool)) for node in result.subtree
    }
    assert found == {"/": ["near"], "/a": ["x", "far"], "/b": ["up"]}
