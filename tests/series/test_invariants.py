import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import METHODS, mse, noisy, rows, wave
from xgeb.arrays import DEFAULT_FILL
from xgeb.compiled import workspace
from xgeb.series import footprint

seeds = st.integers(0, 2**31)
settings = st.fixed_dictionaries(
    {
        "method": st.sampled_from(METHODS),
        "invariant": st.sampled_from([None, True, False]),
        "boundary": st.sampled_from(["reflect", "periodic"]),
        "noise": st.sampled_from([None, "auto", "white", "red", "varying"]),
        "despike": st.booleans(),
        "cycles": st.sampled_from([None, True, False]),
    }
)


def lively(n, series, seed, dtype=float):
    """Return series of which some have a cycle, a changing level, rounding or spikes."""
    rng, t = np.random.default_rng(seed), np.arange(n)[:, None]
    has = rng.random((4, series)) < 0.4
    values = wave(n)[:, None] + 4 * has[0] * np.sin(t / rng.uniform(1, 20, series))
    values += rng.normal(size=values.shape) * (1 + 4 * has[1] * (t > 0.7 * n))
    values += has[2] * (rng.random(values.shape) < 0.01) * rng.normal(0, 20, values.shape)
    values = np.where(has[3], 3 * np.round(values / 3), values)
    return noisy(n, series).copy(data=values.astype(dtype))


def with_gaps(array, seed):
    rng = np.random.default_rng(seed)
    return array.where(rng.random(array.shape) > rng.uniform(-0.3, 0.6, array.shape[1:]))


@given(st.integers(1, 700), seeds, settings)
@pytest.mark.filterwarnings("ignore:Nothing is denoised")  # some series are too short
def test_gaps_stay_where_they_are_and_are_otherwise_as_if_dropped(n, seed, options):
    array = with_gaps(lively(n, 3, seed), seed)
    result = array.geb.denoise("time", **options)
    assert_array_equal(result.isnull(), array.isnull())
    alone = array[:, 1].dropna("time").geb.denoise("time", **options)
    assert_allclose(result[:, 1].dropna("time"), alone, atol=1e-9)


@given(st.integers(-12, 12), st.sampled_from([-1, 1]), st.floats(-1e3, 1e3), seeds, settings)
def test_units_do_not_matter(power, sign, offset, seed, options):
    array, a = lively(400, 2, seed), sign * 1.7 * 10.0**power
    result = (a * array + a * offset).geb.denoise("time", **options)
    assert_allclose(result / a - offset, array.geb.denoise("time", **options), atol=1e-7)


@pytest.mark.parametrize("a", [1e-30, 1e-12, 3.3, 1e12, 1e30])
def test_units_do_not_matter_in_float32(a):
    array = noisy(2000, 8, dtype="f4")
    assert_allclose((array * a).geb.denoise("time") / a, array.geb.denoise("time"), atol=2e-4)


def test_float32_keeps_small_noise_on_a_large_mean():
    array = (101325 + 0.05 * noisy(4096)).astype("f4")
    result = array.geb.denoise()
    assert_allclose(result, array.astype(float).geb.denoise(), rtol=0, atol=0.0045)  # half a step
    assert mse((result.astype(float) - 101325) / 0.05, wave(4096)) < 0.03


@given(st.integers(16, 600), seeds, settings, st.sampled_from(["f4", "f8"]))
@pytest.mark.filterwarnings("ignore:Nothing is denoised")  # some series are too short
def test_one_series_never_changes_another(n, seed, options, dtype):
    array = with_gaps(lively(n, 40, seed, dtype), seed)
    array[:, ::3] *= 1e9
    array[:, 4], array[:, 6] = np.nan, 1
    together = array.geb.denoise("time", **options)
    for cell in (5, 38):
        assert_array_equal(together[:, cell], array[:, cell].geb.denoise(**options))


@pytest.mark.parametrize("junk", [np.nan, 1e30])
@given(n=st.integers(16, 400), seed=seeds, options=settings)
@pytest.mark.filterwarnings("ignore:Nothing is denoised")  # some series are too short
def test_buffers_are_neither_read_stale_nor_overrun(junk, n, seed, options):
    array, guards = with_gaps(lively(n, 3, seed), seed), []

    def empty(shape, dtype):
        size = int(np.prod(shape))
        buffer = np.full(size + 128, junk, dtype)
        guards.extend([buffer[:64], buffer[-64:]])
        return buffer[64:-64].reshape(shape)

    expected = array.geb.analyze("time", **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workspace, "empty", empty)
        xr.testing.assert_identical(array.geb.analyze("time", **options), expected)
    assert_array_equal(np.concatenate([[junk], *guards]), junk)


@pytest.mark.parametrize("width", [32, 64])
@given(data=st.data(), options=settings)
@pytest.mark.filterwarnings("ignore:Nothing is denoised")  # some series are too short
def test_finite_input_gives_finite_output(width, data, options):
    elements = st.floats(allow_nan=False, allow_infinity=False, width=width)
    values = data.draw(arrays(f"f{width // 8}", 200, elements=elements))
    values[values == values.dtype.type(DEFAULT_FILL)] = 0  # that one is a gap
    values[::2] += data.draw(st.sampled_from([0, 1])) * noisy(100).values
    assert np.isfinite(rows(values).geb.denoise("time", **options)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "outlier"), [("f8", 1e14), ("f4", 1e20)])
def test_a_far_outlier_spoils_nothing_far_from_it(method, dtype, outlier):
    array = noisy(8192, dtype=dtype)
    array[100] = outlier
    result = array.geb.denoise(method=method)
    assert mse(result[3000:], wave(8192)[3000:]) < 0.1
    assert result[100] == pytest.approx(outlier, rel=1e-5)


@given(st.integers(1, 500), seeds)
def test_periodic_series_can_be_shifted(shift, seed):
    array = rows(noisy(501, seed=seed))
    options = {
        "boundary": "periodic",
        "noise": "white",
    }  # a changing level is sought in fixed windows
    shifted = array.roll(time=shift).geb.denoise("time", **options)
    assert_allclose(shifted, array.geb.denoise("time", **options).roll(time=shift), atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_trend_does_not_wrap_around(method):
    trend = np.linspace(0, 100, 1001)
    error = (
        rows(trend + np.random.default_rng(0).normal(size=(30, 1001))).geb.denoise(
            "time", method=method
        )
        - trend
    )
    assert (error[:, [0, 1, -2, -1]] ** 2).mean() < 0.6


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf, 9.969209968386869e36])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_kind_of_gap_becomes_nan(gap, dtype):
    array = noisy(dtype=dtype)
    expected = array.where(array.time % 7 > 0).geb.denoise()
    assert_array_equal(array.where(array.time % 7 > 0, gap).geb.denoise(), expected)


RNG = np.random.default_rng(0)
UNCHANGED = {
    "empty": ([], 1),
    "all missing": ([np.nan] * 100, 1),
    "short": (RNG.normal(size=15), 2),
    "short between gaps": (np.r_[RNG.normal(size=10), [np.nan] * 200], 2),
    "constant": ([0.1] * 300, 3),
    "line": (np.linspace(0, 1, 300), 3),
    "steps": (np.repeat(RNG.normal(size=30), 10), 3),
    "mostly dry": (RNG.exponential(size=900) * (RNG.random(900) < 0.15), 3),
    "quantised without noise": (np.round(wave(900) / 2), 3),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", UNCHANGED)
@pytest.mark.filterwarnings("ignore:Nothing is denoised")  # some series are too short
def test_series_that_cannot_be_denoised_come_back_unchanged(name, method):
    values, status = UNCHANGED[name]
    result = rows(values).geb.analyze("time", method=method)
    assert_array_equal(result.denoised[0], values)
    assert result.status.item() == status
    assert result.stderr.isnull().all()


@pytest.mark.parametrize("dtype", [">f4", ">f8", "f2", "i1", "u2", "i8", "g"])
def test_any_layout_and_type_gives_the_same_values(dtype):
    values = np.round(60 + 5 * noisy(300, 36).values).reshape(300, 4, 9).astype(dtype)
    expected = xr.DataArray(values.astype(float), dims=("time", "a", "b")).geb.denoise()
    for order in ("time", "a", "b"), ("a", "time", "b"), ("b", "a", "time"):
        stored = np.asfortranarray(xr.DataArray(values, dims=expected.dims).transpose(*order))
        stored.flags.writeable = False
        result = xr.DataArray(stored, dims=order)[..., ::1].geb.denoise()
        assert result.dtype == (np.float32 if np.can_cast(dtype, "f4") else np.float64)
        assert_allclose(result, expected.transpose(*order), atol=2e-3)


def test_series_that_cannot_fit_are_refused(monkeypatch):
    def flat(n):
        return xr.DataArray(np.broadcast_to(np.float32(0), n), dims="time")

    with pytest.raises(ValueError, match=r"100,000,001 samples.*Split it"):
        flat(footprint.LONGEST + 1).geb.denoise()
    monkeypatch.setattr("xgeb.memory.available", lambda: 1 << 28)
    with pytest.raises(MemoryError, match=r"needs about .* 256 MiB is available"):
        flat(10_000_000).geb.denoise()


@pytest.mark.parametrize(
    "options", [{"period": 360}, {"despike": True}, {"noise": "counts"}, {"noise": "red"}]
)
@pytest.mark.parametrize("n", [0, 1, 2, 17])
def test_every_option_takes_the_shortest_series(n, options):
    array = rows(np.full((2, n), 7.0))
    assert_array_equal(array.geb.analyze("time", **options).denoised, array)


def test_a_constant_series_may_have_a_known_level():
    array = rows(np.full(100, 1e6))
    report = array.geb.analyze("time", sigma=array.copy(data=np.linspace([1], [9], 100).T))
    assert_array_equal(report.denoised, array)
    assert_allclose(report.local_sigma[0], np.linspace(1, 9, 100))
