"""An untrusted sample acts as a gap and comes back as it was, on every route."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.helpers import noisy, read_masked, write_raw

N = 200
BAD = np.random.default_rng(1).random((N, 6)) < 0.2
DIMS = ("time", "cell")
MEANINGS = {"flag_values": np.int8([1, 4]), "flag_meanings": "good_data bad_data"}
CODES = np.where(BAD, 4, 1).astype("i1")
X = noisy(N, 6).values + 50 * BAD

# How a file holds the flag: its name, dimensions, stored values and attributes.
FLAGS = {
    "cf": ("state", DIMS, CODES, MEANINGS),
    "transposed": ("x_QC", DIMS[::-1], CODES.T, MEANINGS),
    "argo": ("X_QC", DIMS, CODES.astype("S1"), {"conventions": "Argo reference table 2"}),
    "argo with fill": (
        "X_QC",
        DIMS,
        np.where(CODES == 1, b" ", b"4"),
        {"conventions": "Argo reference table 2", "_FillValue": b" "},
    ),
    "arm": ("qc_x", DIMS, CODES.astype("i4"), {"bit_3_assessment": "Bad"}),
    "64 bits": ("qc_x", DIMS, 2**60 + BAD.astype("i8"), {"bit_1_assessment": "Bad"}),
    "packed": ("state", DIMS, CODES, MEANINGS | {"scale_factor": np.float32(0.1)}),
    "bad is the fill": ("state", DIMS, CODES, MEANINGS | {"_FillValue": np.int8(4)}),
    "bad is missing": ("state", DIMS, CODES, MEANINGS | {"missing_value": np.int8(4)}),
    "the scale's fill": ("x_qc", DIMS, CODES, {"conventions": "QARTOD", "_FillValue": np.int8(4)}),
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flagged(kind="cf"):
    name, *flag = FLAGS[kind]
    link = {"ancillary_variables": name} if name == "state" else {}
    write_raw("in.nc", {"x": (DIMS, X, {"units": "K"} | link), name: tuple(flag)})
    return xr.load_dataset("in.nc")


def expected(bad=BAD, **options):
    gapped = xr.DataArray(np.where(bad, np.nan, X), dims=DIMS)
    return np.where(bad, X, gapped.geb.denoise(**options))


def on_every_route(dataset, nothing_computes, **options):
    with nothing_computes():
        lazy = dataset.chunk(time=70, cell=4).geb.denoise(**options)
    result = dataset.geb.denoise(**options)
    xr.testing.assert_identical(lazy.compute(), result)
    xgeb.denoise_files("in.nc", "out.nc", quiet=True, overwrite=True, **options)
    assert_allclose(read_masked("out.nc", "x"), result.x, atol=1e-9)
    assert xr.load_dataset("out.nc").x.xgeb == result.x.xgeb
    return result.x


@pytest.mark.parametrize("kind", FLAGS)
def test_a_flag_is_followed(kind, nothing_computes):
    result = on_every_route(flagged(kind), nothing_computes)
    assert_allclose(result, expected(), atol=1e-9)
    assert_array_equal(result.values[BAD], X[BAD])
    assert f"where='{FLAGS[kind][0]} " in result.xgeb


@pytest.mark.slow
def test_no_neighbour_is_moved(nothing_computes):
    result = on_every_route(flagged(), nothing_computes, across="cell")
    assert_allclose(result, expected(across="cell"), atol=1e-9)


@pytest.mark.parametrize(
    ("where", "bad"),
    [
        ("state == good_data", BAD),
        (["x < 30", "x > -30"], BAD),
        (xr.DataArray(~BAD.T, dims=DIMS[::-1]), BAD),
        (xr.DataArray(~BAD[:, 0], dims="time"), BAD[:, :1]),
        (True, False),
        ("all", False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_where_takes_the_place_of_the_flags(where, bad, nothing_computes):
    result = on_every_route(flagged(), nothing_computes, where=where)
    assert_allclose(result, expected(bad), atol=1e-9)


def test_a_limit_on_packed_values_is_met_exactly(nothing_computes):
    qa = DIMS, np.where(BAD, 69, 70).astype("i1"), {"scale_factor": np.float32(0.01)}
    write_raw("in.nc", {"x": (DIMS, X, {}), "qa": qa})
    result = on_every_route(xr.load_dataset("in.nc"), nothing_computes, where="qa >= 0.7")
    assert_allclose(result, expected(), atol=1e-9)


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ("stat > 1", ValueError, "Did you mean 'state'. Choose from .*x"),
        ("state == fine", ValueError, "meanings: good_data, bad_data"),
        ("state", ValueError, "holds no booleans"),
        ("time > 3", ValueError, "no times"),
        (["all", "x > 1"], ValueError, "cannot go with"),
        (~BAD, TypeError, "DataArray of booleans"),
        (False, TypeError, "True to trust all"),
        (xr.DataArray(CODES, dims=DIMS), TypeError, "must hold booleans"),
        (xr.DataArray(BAD[1:], dims=DIMS), ValueError, "does not align"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_bad_where_is_refused_at_the_start(where, error, message, nothing_computes):
    dataset = flagged().chunk()
    with nothing_computes(), pytest.raises(error, match=message):
        dataset.geb.denoise(where=where)
    with pytest.raises(error, match=message):
        xgeb.denoise_files("in.nc", "out.nc", where=where)


def test_an_array_follows_a_flag_among_its_coordinates_and_tells_of_one_that_is_not():
    dataset = flagged()
    with pytest.warns(UserWarning, match=r"does not hold it.*set_coords\('state'\)") as caught:
        assert_allclose(dataset.x.geb.denoise(), expected(False), atol=1e-9)
    assert caught[0].filename == __file__
    report = dataset.set_coords("state").x.geb.analyze(bounds=(None, 20))
    assert_allclose(report.denoised, expected(), atol=1e-9)
    assert_allclose(report.denoised + report.residual, X)
    assert_array_equal(report.stderr.isnull(), BAD)


def test_a_plot_leaves_the_untrusted_samples_out():
    figure, ax = plt.subplots()
    dataset = flagged()
    dataset.x.geb.plot(isel={"cell": 2}, where=dataset.state == 1, ax=ax)
    assert ax.get_ylim()[1] < 30
    plt.close(figure)


@pytest.mark.parametrize(
    ("link", "attrs", "message"),
    [
        ({"ancillary_variables": "state"}, {"flag_values": [1, 4]}, "does not say what its values"),
        ({}, MEANINGS, "nothing says what it judges"),
    ],
)
def test_a_flag_that_is_not_followed_is_mentioned(link, attrs, message, capsys):
    write_raw("in.nc", {"x": (DIMS, X, link), "state": (DIMS, CODES, attrs)})
    with pytest.warns(UserWarning, match=message):
        assert_allclose(xr.load_dataset("in.nc").geb.denoise().x, expected(False), atol=1e-9)
    xgeb.denoise_files("in.nc", "out.nc")
    assert message in capsys.readouterr().out


def test_a_variable_with_no_trusted_sample_gets_a_word(nothing_computes):
    dataset = flagged()
    with_gaps = dataset.assign(x=dataset.x.where(BAD))  # only its gaps are flagged good
    message = "No sample of x is trusted by where='state "
    with pytest.warns(UserWarning, match=message):
        assert with_gaps.geb.denoise().equals(with_gaps)
    assert "no sample is trusted" in with_gaps.geb.inspect().flag["x"]
    with pytest.warns(UserWarning, match=message):
        dataset.set_coords("state").x.geb.analyze(where="state == 2")
    with nothing_computes():
        with pytest.warns(UserWarning, match=message):
            dataset.assign(x=dataset.x.chunk()).geb.denoise(where="state == 2")
        dataset.chunk().geb.denoise(where="state == 2")
    dataset.assign(x=dataset.x.where(False)).geb.denoise(where="state == 2")  # it has no sample


def test_a_run_tells_untrusted_series_from_missing_ones(capsys):
    flagged()
    xgeb.denoise_files("in.nc", "out.nc", where="state == 2")
    assert "6 all missing or untrusted" in capsys.readouterr().out


def test_what_is_no_quality_flag_is_not_warned_of():
    x = xr.DataArray(X, dims=DIMS, attrs={"ancillary_variables": "x_min x_rms pressure instrument"})
    classes = {"flag_values": [0, 1, 4], "flag_meanings": "ocean land missing"}
    assert_allclose(x.geb.denoise(), expected(False), atol=1e-9)
    dataset = xr.Dataset({"x": x, "surface": (DIMS, CODES, classes)})
    assert_allclose(dataset.geb.denoise().x, expected(False), atol=1e-9)


def test_a_flag_in_another_group_and_on_a_ragged_array():
    x = xr.Variable("obs", X.T.ravel(), {"ancillary_variables": "../quality/state"})
    groups = {
        "/": xr.Dataset({"size": ("cell", [N] * 6, {"sample_dimension": "obs"})}),
        "/data": xr.Dataset({"x": x}),
        "/quality": xr.Dataset({"state": ("obs", CODES.T.ravel(), MEANINGS)}),
    }
    tree = xr.DataTree.from_dict(groups)
    assert_allclose(tree.geb.denoise()["data/x"], expected().T.ravel(), atol=1e-9)
    tree.to_netcdf("in.nc")
    xgeb.denoise_files("in.nc", "out.nc", quiet=True)
    assert_allclose(read_masked("out.nc", "data/x"), expected().T.ravel(), atol=1e-9)
