import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.helpers import METHODS, mse, noisy, wave

N = 300
COORDINATES = {
    "uneven": np.cumsum(np.random.default_rng(0).exponential(size=N)),
    "unsigned": np.arange(N, dtype="u2"),
    "dates": pd.date_range("2000", periods=N),
    "zoned": pd.date_range("2000", periods=N, tz="UTC"),
    "periods": pd.period_range("2000", periods=N, freq="M"),
    "durations": pd.to_timedelta(np.arange(N), "s"),
    "noleap": xr.date_range("2000", periods=N, calendar="noleap", use_cftime=True),
    "360_day": xr.date_range("0001", periods=N, freq="MS", calendar="360_day", use_cftime=True),
}


@pytest.mark.parametrize("name", COORDINATES)
@given(order=st.permutations(range(N)) | st.just(list(range(N))[::-1]))
def test_shuffling_the_samples_shuffles_the_result(name, order):
    array = noisy(N).assign_coords(time=COORDINATES[name])
    assert_array_equal(array[list(order)].geb.denoise(), array.geb.denoise()[list(order)])
    by_order = {"method": "sureshrink" if name == "uneven" else "geb"}  # geb uses the spacing too
    assert_array_equal(array.geb.denoise(**by_order), noisy(N).geb.denoise(**by_order))


@pytest.mark.parametrize(
    "time",
    [
        np.arange(N) // 3,
        np.where(np.arange(N) % 9, np.arange(N), np.nan),
        [f"s{k}" for k in range(N)],
    ],
)
def test_ties_missing_times_and_labels_keep_the_order_given(time):
    assert_array_equal(
        noisy(N).assign_coords(time=time).geb.denoise(), noisy(N).drop_vars("time").geb.denoise()
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_the_input_with_other_values(method):
    array = noisy(512, 3, dtype="f4").T.assign_coords(height=2.0, site=("cell", list("abc")))
    array.attrs = {"units": "K"}
    before = array.copy(deep=True)
    result = array.geb.denoise("time", method=method)
    xr.testing.assert_identical(array, before)
    xr.testing.assert_identical(result, xgeb.denoise(array, "time", method=method))
    assert f"method={method!r}" in result.attrs.pop("xgeb")
    xr.testing.assert_identical(result.copy(data=array.data), array)
    assert result.dtype == np.float32
    assert mse(result, wave(512)) < 0.3


@pytest.mark.parametrize("method", ["geb", "zhang2005"])
@pytest.mark.parametrize(
    "options",
    [
        {"wavelet": "db2"},
        {"wavelet": ["haar", "db2", "sym8"]},
        {"levels": 2},
        {"boundary": "periodic"},
        {"sigma": 1.4},
        {"invariant": "other"},
    ],
)
def test_each_option_changes_the_result_and_is_recorded(method, options):
    options = {"invariant": method != "geb"} if "invariant" in options else options
    plain, result = (noisy(1024).geb.denoise(method=method, **o) for o in ({}, options))
    assert abs(result - plain).max() > 1e-3
    assert result.attrs["xgeb"] != plain.attrs["xgeb"]
    assert mse(result, wave(1024)) < 0.35


def test_the_default_dimension():
    array = noisy(100, 20)
    expected = array.geb.denoise("time").values
    dated = array.assign_coords(time=pd.date_range("2000", periods=100))
    for named in (
        array,
        array.rename(time="TIME"),
        dated.rename(time="t"),
        dated.drop_indexes("time").swap_dims(time="obs"),
    ):
        assert_array_equal(named.geb.denoise(), expected)
    with pytest.raises(ValueError, match=r"The dimensions are \['depth', 'cell'\]"):
        array.rename(time="depth").geb.denoise()


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"dim": "tim"}, ValueError, r"No dimension 'tim'.*\['time', 'cell'\]"),
        ({"dim": ["time"]}, ValueError, "name one"),
        ({"method": "best"}, ValueError, "Unknown method 'best'.*'geb'"),
        ({"wavelet": "sym99"}, ValueError, "Unknown wavelet 'sym99'"),
        ({"wavelet": "dmey"}, ValueError, "'dmey' is not orthogonal"),
        ({"wavelet": ["haar", "bior2.2"]}, ValueError, "'bior2.2' is not orthogonal"),
        ({"wavelet": []}, ValueError, "names none"),
        ({"levels": 0}, ValueError, "levels=0"),
        ({"levels": 9}, ValueError, "Use levels=6 or fewer"),
        ({"invariant": "yes"}, ValueError, "invariant='yes'"),
        ({"boundary": "zero"}, ValueError, "Unknown boundary 'zero'"),
        ({"noise": "pink"}, ValueError, "Unknown noise 'pink'"),
        ({"noise": "varying", "sigma": 1}, ValueError, "sigma is constant"),
        ({"sigma": -1}, ValueError, "sigma=-1"),
        ({"sigma": np.nan}, ValueError, "sigma=nan"),
        ({"sigma": np.ones(2)}, TypeError, "not ndarray"),
        ({"sigma": xr.DataArray([1, -2], dims="cell")}, ValueError, "sigma holds -2"),
        ({"sigma": xr.DataArray([1, 1, 1], dims="cell")}, ValueError, "does not align"),
        ({"sigma": xr.DataArray([1, 1], dims="z")}, ValueError, r"dimensions \['z'\]"),
        (
            {"sigma": xr.DataArray(np.ones(100), {"time": np.arange(1, 101)})},
            ValueError,
            "not align",
        ),
        ({"bounds": (1, 0)}, ValueError, "low end below"),
        ({"bounds": 0}, ValueError, "bounds=0"),
        ({"period": 0}, ValueError, "period=0"),
        ({"variables": ["x"]}, TypeError, "for a Dataset"),
    ],
)
def test_bad_options_are_refused_before_anything_computes(options, kind, message, nothing_computes):
    lazy = noisy(100, 2).chunk()
    with nothing_computes(), pytest.raises(kind, match=message):
        lazy.geb.denoise(**options)


@pytest.mark.parametrize("dtype", [str, complex, bool, "M8[ns]", object])
def test_values_that_are_no_real_numbers_are_refused(dtype):
    with pytest.raises(TypeError, match="must be real numbers"):
        xr.DataArray(np.arange(50).astype(dtype), dims="time").geb.denoise()


def test_plain_arrays_are_refused():
    with pytest.raises(TypeError, match="Cannot denoise a ndarray"):
        xgeb.denoise(np.zeros(50))


def test_the_accessor_keeps_no_state():
    array = noisy()
    first = array.geb.denoise()
    array.values *= 2
    assert_allclose(array.geb.denoise(), 2 * first)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_empty_grid_stays_empty(lazy):
    array = noisy(50, 2)[:, :0]
    assert (array.chunk() if lazy else array).geb.analyze("time").compute().denoised.shape == (
        50,
        0,
    )


@pytest.mark.filterwarnings("ignore:Nothing is denoised")
def test_a_chunked_array_with_no_steps_is_analyzed():
    empty = xr.DataArray(np.zeros((6, 0)), dims=("x", "time"))
    lazy = empty.chunk(x=4).geb.analyze("time")
    xr.testing.assert_identical(lazy.compute(), empty.geb.analyze("time"))
