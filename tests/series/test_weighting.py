"""Every sample counts by its precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_smoothing_spline
from scipy.ndimage import gaussian_filter1d

from tests.helpers import coverage, mse, normal, timed, wave
from xgeb.series import weighted_haar

N = 1500
T = np.arange(N)
SMOOTH = 5 * np.sin((T / 400) ** 2 / 2)
COVER = gaussian_filter1d(normal(6, N, seed=3), 6)
LEVELS = {
    "mixed": np.where(normal(6, N, seed=1) > 0.5, 20.0, 1.0),
    "spread": np.exp(normal(6, N, seed=2)),
    "spells": np.where(np.quantile(COVER, 0.8) < COVER, 50.0, 1.0),
    "halves": np.where(T < N / 2, 0.2, 5) * np.ones((6, 1)),
}


def analyze(truth, sigma, dtype=float, **options):
    array = timed((truth + sigma * normal(*sigma.shape)).astype(dtype))
    return array, array.geb.analyze("time", sigma=timed(sigma), **options)


@pytest.mark.parametrize("kind", ["mixed", "spread", "spells"])
def test_it_is_as_good_as_a_weighted_spline_that_is_tuned_on_the_truth(kind):
    sigma = LEVELS[kind][:2]
    array, report = analyze(SMOOTH, sigma, cycles=False)
    best = min(
        np.mean(
            [
                mse(make_smoothing_spline(T, y, w=s**-2, lam=lam)(T), SMOOTH)
                for y, s in zip(array.values, sigma, strict=True)
            ]
        )
        for lam in np.geomspace(1e5, 1e8, 4)
    )
    assert mse(report.denoised, SMOOTH) < 1.3 * best


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("truth", [SMOOTH, wave(N)], ids=["smooth", "jump"])
@pytest.mark.parametrize("kind", LEVELS)
def test_good_samples_improve_and_the_band_covers_good_and_poor(kind, truth, dtype):
    sigma = LEVELS[kind]
    _, report = analyze(truth, sigma, dtype)
    good = sigma < np.sqrt(sigma.min() * sigma.max())
    assert np.mean(((report.denoised.values - truth) / sigma)[good] ** 2) < 0.25
    assert coverage(report, truth, good) > 0.9
    assert coverage(report, truth, ~good) > 0.9
    assert report.stderr.values[~good].mean() > report.stderr.values[good].mean()
    assert 0.5 < report.risk.mean() / mse(report.denoised, truth) < 6
    assert_allclose(report.local_sigma, sigma, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"wavelet": "db4"},
        {"invariant": False},
        {"levels": 5},
        {"noise": "white"},
        {"noise": "red"},
        {"boundary": "periodic"},
        {"despike": True},
    ],
    ids=str,
)
def test_every_form_of_the_default_weights(options):
    sigma = LEVELS["mixed"]
    _, report = analyze(SMOOTH, sigma, **options)
    assert mse(report.denoised, SMOOTH) < 0.2


def test_levels_beyond_those_asked_for_keep_their_noise():
    _, report = analyze(0, LEVELS["halves"], levels=2)
    assert 0.1 < mse(report.denoised[:, N // 2 :], 0) / 25 < 0.25  # means of four samples


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("huge", [1e3, 1e9, 1e30])
@pytest.mark.parametrize(
    "lost", [T % 3 == 0, abs(T - 500) < 40, T > 1100], ids=["thirds", "spell", "end"]
)
def test_a_huge_sigma_is_nearly_a_gap(lost, huge, dtype):
    values = (wave(N) + normal(4, N) + 300 * lost * normal(4, N, seed=1)).astype(dtype)
    sigma = timed(np.where(lost, huge, 1.0)).isel(draw=0)
    poor = timed(values).geb.denoise("time", sigma=sigma)
    gap = timed(np.where(lost, np.nan, values)).geb.denoise("time", sigma=1)
    assert mse(poor[:, ~lost], gap[:, ~lost].values) < 0.02
    assert mse(poor[:, ~lost], wave(N)[~lost]) < 1.4 * mse(gap[:, ~lost], wave(N)[~lost])
    assert abs(poor - wave(N)).max() < 30


@pytest.mark.parametrize("huge", [1e4, 1e6, 1e25])
def test_samples_that_are_as_poor_as_they_say_spoil_nothing_in_float32(huge):
    sigma = np.where(LEVELS["mixed"] > 1, huge, 1.0)
    sigma[0] = 1
    array, report = analyze(wave(N), sigma, "f4")
    assert mse(report.denoised.where(sigma == 1), wave(N)) < 0.06
    assert_array_equal(report.denoised[0], array[0].geb.denoise(sigma=1))
    if huge < 1e8:  # beyond, they are outliers, and come back as they were
        assert mse(report.denoised, wave(N)) < 0.06
        assert coverage(report, wave(N), sigma > 1) > 0.9


def test_exact_samples_stay_and_the_others_are_denoised():
    sigma = np.where(T % 200 == 0, 0, 1.0) * np.ones((4, 1))
    array, report = analyze(wave(N), sigma)
    assert_allclose(report.denoised[:, ::200], array[:, ::200], atol=1e-3)
    assert mse(report.denoised, wave(N)) < 0.05


def test_nearly_equal_levels_give_nearly_the_result_of_one():
    array, report = analyze(wave(N), np.linspace(0.999, 1.001, N)[None])
    assert abs(report.denoised - array.geb.denoise("time", sigma=1)).max() < 0.02


@pytest.mark.parametrize("noise", ["auto", "varying", "counts"])
@pytest.mark.parametrize("loud", [30, 700, 1e5])
@pytest.mark.parametrize("n", [288, 2000])
def test_a_quiet_stretch_stays_near_its_data(n, loud, noise):
    rng = np.random.default_rng(0)
    values = rng.poisson(4, (8, n)).astype(float)
    start = n - n // 7
    values[:, start:] += np.round(rng.exponential(loud, (8, n - start)))
    result = timed(values).geb.denoise("time", noise=noise)
    assert abs(result[:, : start - 4] - 4).max() < 4 * 2


@pytest.mark.parametrize("noise", ["auto", "varying", "counts"])
def test_hours_of_zero_counts_stay_near_zero(noise):
    t = np.arange(1440)
    rate = np.where(t > 500, 600 * (1 + np.sin(t / 25)) ** 2, 0)
    values = np.random.default_rng(0).poisson(rate * np.exp(0.5 * normal(4, t.size))).astype(float)
    assert timed(values).geb.denoise("time", noise=noise)[:, :495].max() < 1


@pytest.mark.parametrize("speckle", [False, True])
def test_noise_that_grows_with_the_signal_does_not_pull_it_down(speckle):
    truth = np.exp(8 * gaussian_filter1d(normal(N), 12))
    rng = np.random.default_rng(1)
    values = truth * (rng.exponential(size=(6, N)) if speckle else rng.normal(1, 0.4, (6, N)))
    result = timed(values).geb.denoise("time")
    assert mse(result, truth) < 0.35 * mse(values, truth)
    assert result.mean() > 0.85 * values.mean()


@given(
    st.integers(64, 500),
    st.integers(0, 1000),
    st.sampled_from(["auto", "white", "varying", "red", "counts"]),
    st.booleans(),
)
def test_no_result_leaves_the_range_of_its_series(n, seed, noise, despike):
    rng = np.random.default_rng(seed)
    steps = 40 * (np.sin(np.arange(n) / rng.uniform(1, 20, (3, 1))) > 0.5)
    values = np.clip(np.round(steps + rng.normal(3, 2, (3, n))), 1, 41)
    values[rng.random((3, n)) < 0.05] = np.nan
    array = timed(values)
    result = array.geb.denoise("time", noise=noise, despike=despike)
    assert (result.min("time") >= array.min("time")).all()
    assert (result.max("time") <= array.max("time")).all()
    if noise == "counts" and not despike:
        assert_allclose(result.sum("time"), array.sum("time"), rtol=1e-4)


def test_the_papers_method_may_leave_the_range():
    values = np.clip(10 * (np.sin(T / 30) > 0) + normal(N), 0, None)
    assert timed(values).geb.denoise("time", method="zhang2005", sigma=1).min() < 0


def slow_haar(y, precision, depth):
    """Average, over every shift, the weighted means of blocks: all coefficients are removed."""
    total = np.zeros(y.size)
    for shift in range(2**depth):
        block = (np.arange(y.size) + shift) // 2**depth
        total += (np.bincount(block, precision * y) / np.bincount(block, precision))[block]
    return total / 2**depth


@pytest.mark.parametrize("depth", [1, 4, 7])
def test_the_weighted_haar_transform_against_block_means(depth):
    y = normal(1, 300)
    precision = np.exp(normal(1, 300, seed=1))

    def estimate(values):
        guide = np.zeros_like(y), 1 / precision
        given = np.array([300]), precision, 1 / precision, np.array([depth]), np.ones((1, 8)), guide
        return (values - weighted_haar.denoise(values, *given)[0])[0]

    # Far below the noise, next to nothing is kept. Far above it, all is.
    assert_allclose(estimate(1e-3 * y), slow_haar(1e-3 * y[0], precision[0], depth), atol=2e-4)
    assert_allclose(estimate(1e4 * y), 1e4 * y[0], atol=1)
