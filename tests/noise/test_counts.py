import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from tests.helpers import coverage, mse, rows
from xgeb.compiled.simd import VECTOR
from xgeb.noise import counts

T = np.arange(2000)
SHAPE = np.exp(-T / 400) + 0.8 * np.exp(-(((T - 1200) / 15) ** 2)) + 0.1 * (abs(T - 1600) < 100)


@pytest.mark.parametrize("dtype", ["i8", "u2", "f4"])
@pytest.mark.parametrize("peak", [0.5, 20, 5000])
def test_counts_are_denoised_and_keep_their_total(peak, dtype):
    truth = peak * SHAPE
    array = rows(np.random.default_rng(0).poisson(truth, (8, T.size)).astype(dtype))
    report = array.geb.analyze("time", noise="counts")
    assert mse(report.denoised, truth) < 0.12 * mse(array, truth)
    assert report.denoised.min() >= 0
    assert_allclose(report.denoised.sum("time"), array.sum("time"), rtol=1e-4)
    assert coverage(report, truth) > 0.9


def test_gaps_spikes_markers_and_empty_series():
    rng = np.random.default_rng(1)
    truth = 20 * SHAPE
    values = rng.poisson(truth, (4, T.size)).astype(float)
    values[0, ::7] = np.nan
    values[0, 50::100] = 200
    values[1, 300:305] = -9999
    values[0, 50::100] += np.arange(20)
    values[2] = 0
    values[3] = 1e6
    result = rows(values).geb.denoise("time", noise="counts", despike=True).values
    assert mse(result[0], truth) < 0.3
    assert_array_equal(np.isnan(result), np.isnan(values))
    assert_array_equal(result[1, 300:305], -9999)
    assert_array_equal(result[2:], values[2:])


@pytest.mark.parametrize(("value", "why"), [(-1, "-1 is negative"), (2.5, "2.5 is not whole")])
def test_what_is_no_count_is_refused(value, why):
    values = np.random.default_rng(0).poisson(5, 200).astype(float)
    values[7] = value
    with pytest.raises(ValueError, match=f"{why}.*noise='auto'"):
        rows(values).geb.denoise("time", noise="counts")


@pytest.mark.parametrize("option", ["sigma", "period"])
def test_options_that_contradict_counts_are_refused(option):
    with pytest.raises(ValueError, match=option):
        rows(np.ones(100)).geb.denoise("time", noise="counts", **{option: 3})


def test_infinite_values_are_gaps_among_counts_too():
    values = np.random.default_rng(0).poisson(5, 200).astype(float)
    values[7:10] = np.inf, -np.inf, np.nan
    result = rows(values).geb.denoise("time", noise="counts").values.ravel()
    assert_array_equal(np.isfinite(result), np.isfinite(values))


def test_the_first_variances_are_gaussian_means_of_the_counts():
    values = np.random.default_rng(0).poisson(3.0, (3, 50))
    lengths = np.array([50, 3, 33])
    unit = np.full(3, 2.0)
    centre = np.full(3, 3.0)
    out = np.zeros(values.shape)
    padded = np.zeros(50 + 2 * counts.RADIUS + VECTOR)
    counts._smooth((values - 3.0) / 2, lengths, unit, centre, padded, out)
    for row, n, variances in zip(values, lengths, out, strict=True):
        means = gaussian_filter1d(row[:n] * 1.0, counts.SMOOTHING, mode="constant", truncate=3)
        assert_allclose(variances, np.pad(means + counts.SMALLEST_VARIANCE, (0, 50 - n)))


def test_the_default_denoises_sparse_counts_in_every_row():
    truth = np.geomspace(0.5, 200, 40)[:, None] * np.exp(-T / 250) + 0.02
    photons = np.random.default_rng(0).poisson(truth)
    report = rows(photons).geb.analyze("time")
    errors = ((report.denoised.values - truth) ** 2).mean(axis=1)
    assert (errors < 0.2 * ((photons - truth) ** 2).mean(axis=1)).all()
    assert report.denoised.min() >= 0
    assert coverage(report, truth) > 0.9


def test_sparse_counts_and_other_series_do_not_change_each_other():
    rng = np.random.default_rng(0)
    values = np.array(
        [rng.poisson(2 * SHAPE), rng.normal(size=T.size), T // 500, rng.poisson(SHAPE)]
    )
    values[3, ::9] = np.nan
    together = rows(values).geb.analyze("time")
    for k, row in enumerate(values):
        assert together.isel(draw=[k]).identical(rows(row).geb.analyze("time"))


@pytest.mark.parametrize("persistence", [0.7, 0.95])
@pytest.mark.parametrize("tips", [0.2, 1, 4])
def test_a_tipping_bucket_is_no_poisson_counter(tips, persistence):
    shocks = np.random.default_rng(0).normal(size=(20, T.size))
    weather = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks)
    rate = tips * np.maximum(weather - 0.8, 0) ** 1.5
    tipped = np.diff(np.floor(np.cumsum(rate, axis=1)))
    assert_array_equal(rows(tipped).geb.denoise("time"), tipped)


def test_random_flags_are_no_counts():
    flags = np.random.default_rng(0).random((3, T.size)) < np.array([[0.01], [0.1], [0.3]])
    assert_array_equal(rows(flags * 1.0).geb.denoise("time"), flags)
