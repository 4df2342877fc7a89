import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d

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
