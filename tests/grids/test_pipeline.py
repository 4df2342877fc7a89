"""What neighbours do for each other, against known truths."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import xgeb
from tests.grids.fields import (
    ACROSS,
    analyze_across,
    clouded,
    coverage,
    denoise_across,
    weather,
    with_noise,
)
from tests.helpers import mse
from xgeb.series.outputs import Status


def test_weather_is_kept_and_a_tuned_blur_is_beaten():
    truth = weather()
    noisy = with_noise(truth)
    blurs = [gaussian_filter(noisy.values, (0, s, s)) for s in (1, 1.25, 1.5, 2)]
    result = xgeb.analyze(noisy, across=ACROSS)
    error = mse(result.denoised, truth)
    assert error < min(mse(blur, truth) for blur in blurs) < 0.1 * mse(noisy.geb.denoise(), truth)
    assert_allclose(result.sigma, 1, rtol=0.1)
    assert 0.6 < result.risk.mean() / error < 1.6
    assert 0.9 < coverage(result, truth) < 0.995
    assert_array_equal(result.residual, noisy - result.denoised)
    assert abs(result.residual_autocorrelation.mean()) < 0.05
    assert "kappa" not in result


def test_gaps_stay_and_land_does_not_bleed():
    truth = 280 + weather()
    noisy = clouded(with_noise(truth))
    noisy[:, :9, :7], noisy[40:45], noisy[10:, 20, 20] = np.nan, np.nan, np.nan
    result = xgeb.analyze(noisy, across=ACROSS)
    for name in ("denoised", "stderr"):
        assert_array_equal(result[name].isnull(), noisy.isnull())
    assert mse(result.denoised, truth) < 0.12
    assert mse(result.denoised[:, :10, :8], truth[:, :10, :8]) < 0.25  # along the coast
    assert coverage(result, truth) > 0.9
    assert result.status[0, 0] == Status.ALL_MISSING
    assert result.status[20, 20] == Status.DENOISED  # too short by itself


def test_a_moving_front_stays_sharp():
    t, y, x = np.ogrid[:120, :24, :24]
    truth = 8.0 * (x + 0.4 * y > 16 + 9 * np.sin(t / 9) + 3 * np.sin(y / 5 + t / 5))
    noisy = with_noise(truth)
    result = denoise_across(noisy).values
    steps = np.diff(truth) > 0
    assert np.diff(result)[steps].mean() > 0.9 * 8
    assert mse(result, truth) < mse(noisy.geb.denoise(), truth)


def test_the_level_may_differ_from_place_to_place():
    truth, level = weather(), np.where(np.arange(24) < 12, 0.4, 2.0) * np.ones((24, 1))
    level[5, 5] = 15
    result = xgeb.analyze(with_noise(truth, level), across=ACROSS)
    assert np.median(abs(np.log(result.sigma / level))) < 0.08
    assert result.sigma[5, 5] > 10
    for half, most in ((np.s_[..., :12], 0.06), (np.s_[..., 12:], 0.3)):
        assert mse(result.denoised[half], truth[half]) < most
        assert coverage(result, truth, half) > 0.9


@pytest.mark.parametrize("given", [False, True])
def test_the_level_may_change_along_the_record(given):
    truth = weather((192, 16, 16))
    level = xr.DataArray(np.repeat([0.2, 2.0], 96), dims="time")
    noisy = with_noise(truth, level.values[:, None, None])
    result = xgeb.analyze(
        noisy, across=ACROSS, **({"sigma": level} if given else {"noise": "varying"})
    )
    for part, sigma in ((np.s_[:80], 0.2), (np.s_[112:], 2)):
        assert result.local_sigma[part].mean() == pytest.approx(sigma, rel=0.2)
        assert mse(result.denoised[part], truth[part]) < 0.4 * sigma**2
        assert coverage(result, truth, part) > 0.9


@pytest.mark.parametrize("missing", [0, 0.2])
def test_stations_need_no_order(missing):
    rng = np.random.default_rng(0)
    truth = 3 * rng.normal(size=(400, 3)) @ rng.normal(size=(3, 50))
    noisy = with_noise(truth, np.exp(rng.normal(size=50) / 2), dims=("time", "station"))
    noisy = noisy.where(rng.random(truth.shape) >= missing)
    assert mse(denoise_across(noisy), truth) < 0.08 * mse(noisy, truth)


def test_a_single_image():
    y, x = np.ogrid[:96, :128]
    truth = 4.0 * (np.hypot(y - 40, x - 60) < 30) + 2 * np.sin(x / 4 + y / 7) * (y > 70)
    noisy = with_noise(truth, dims=("y", "x"))
    alone = mse(noisy.geb.denoise("x"), truth)
    assert mse(noisy.geb.denoise("x", across="y"), truth) < 0.8 * alone


@pytest.mark.parametrize("series", [3, 60])
@pytest.mark.parametrize("kind", ["walks", "jumps", "tones"])
def test_series_that_share_nothing_lose_little(kind, series):
    rng, shape = np.random.default_rng(0), (600, series)
    truth = {
        "walks": np.cumsum(0.2 * rng.normal(size=shape), axis=0),
        "jumps": np.cumsum(8 * rng.normal(size=shape) * (rng.random(shape) < 0.01), axis=0),
        "tones": 5 * np.sin(np.outer(np.arange(600), rng.uniform(0.01, 0.5, series))),
    }[kind]
    noisy = with_noise(truth, dims=("time", "station"))
    assert mse(denoise_across(noisy), truth) < 1.1 * mse(noisy.geb.denoise(), truth)


def test_directions_around_a_vortex():
    y, x = np.ogrid[:20, :20]
    truth = np.degrees(np.arctan2(y - 9.5, x - 9.5)) + weather((80, 20, 20), size=30)
    noisy = with_noise(truth, 10) % 360
    result = xgeb.analyze(noisy, across=ACROSS, period=360)
    error = (result.denoised.values - truth + 180) % 360 - 180
    assert 0 <= result.denoised.min() <= result.denoised.max() < 360
    assert np.mean(error**2) < 25
    assert result.sigma.median() == pytest.approx(10, rel=0.15)
    assert np.mean(abs(error) < 1.96 * result.stderr) > 0.9


@pytest.mark.parametrize(("dtype", "unit"), [("f8", 1e-100), ("f8", -1e9), ("f4", 1e25)])
def test_units_do_not_matter(dtype, unit):
    noisy = clouded(with_noise(weather((48, 10, 10)))).astype(dtype)
    scaled = denoise_across((noisy + 50) * unit)
    assert scaled.dtype == dtype
    assert_allclose(scaled / unit - 50, denoise_across(noisy), atol=1e-6 if dtype == "f8" else 0.02)


def test_float32_loses_little_where_cells_lie_millions_of_noise_levels_apart():
    truth = weather((96, 12, 12)) + 3e6 * (np.arange(12) > 5)
    noisy = with_noise(truth).astype("f4")
    assert mse(denoise_across(noisy), truth) < 1.25 * mse(denoise_across(noisy.astype("f8")), truth)


def test_float32_resolves_weak_components_beside_a_strong_one():
    rng = np.random.default_rng(0)
    strong = 4000 * np.outer(np.sin(np.arange(400) / 20), rng.uniform(-1, 1, 50))
    truth = strong + 3 * rng.normal(size=(400, 3)) @ rng.normal(size=(3, 50))
    noisy = with_noise(truth, dims=("time", "station")).astype("f4")
    expected = mse(denoise_across(noisy.astype("f8")), truth)
    assert mse(denoise_across(noisy), truth) == pytest.approx(expected, rel=0.02)


def test_the_order_of_axes_and_steps_does_not_matter_and_others_stay_apart():
    members = [with_noise(weather((48, 10, 12), seed), seed=seed + 5) for seed in range(2)]
    both = xr.concat(members, "member").assign_coords(time=np.arange(48))
    mixed = both.isel(time=np.random.default_rng(0).permutation(48))
    result = mixed.transpose("x", "time", "member", "y").geb.denoise("time", across=ACROSS)
    for k, member in enumerate(members):
        found = result.isel(member=k).sortby("time").transpose(*member.dims)
        assert_allclose(found, denoise_across(member), atol=1e-9)


@pytest.mark.parametrize("wild", [-9999, 1e31, np.inf])
def test_a_wild_value_does_not_reach_the_neighbours(wild):
    truth = weather((64, 12, 12))
    noisy = with_noise(truth).astype("f4")
    clean = mse(denoise_across(noisy), truth)
    noisy[30, 6, 6] = wild
    result = denoise_across(noisy).values
    result[:, 6, 6] = np.nan
    assert mse(result, truth) < 1.2 * clean


def test_what_has_no_noise_or_is_too_short_is_unchanged():
    noisy = with_noise(weather((64, 12, 12)))
    noisy[:, :4] = 0.1
    result = xgeb.analyze(noisy, across=ACROSS)
    assert_array_equal(result.denoised[:, :4], noisy[:, :4])
    assert (result.status[:4] == Status.NO_MEASURABLE_NOISE).all()
    for same in (noisy[:9], noisy[:0], noisy[:, :0], noisy * np.nan):
        assert_array_equal(denoise_across(same), same)
    assert_array_equal(denoise_across(noisy, sigma=0), noisy)
    assert_array_equal(denoise_across(noisy[:, 5:6, 5:6]), noisy[:, 5:6, 5:6].geb.denoise("time"))


def test_bounds_cut_the_estimate():
    noisy = with_noise(weather((48, 10, 10)))
    assert_array_equal(denoise_across(noisy, bounds=(0, 2)), denoise_across(noisy).clip(0, 2))


def test_bounds_leave_a_fill_value_as_it_is():
    noisy = with_noise(weather((48, 10, 10)))
    noisy[7, 3, 3] = -9999
    result = denoise_across(noisy, bounds=(0, None))
    assert result[7, 3, 3] == -9999
    assert (result < 0).sum() == 1


def test_no_result_leaves_the_range_of_the_samples():
    clipped = with_noise(weather((64, 12, 12), size=6)).clip(0, 8)
    result = denoise_across(clipped, sigma=1)
    assert result.min() >= 0
    assert result.max() <= 8
    assert (result != clipped).mean() > 0.5


@pytest.mark.parametrize(("shared", "most"), [(0, 1.3), (1, 0.15)])
def test_rough_weather_is_no_noise_whether_it_is_shared_or_not(shared, most):
    shape = (400, 10, 10)
    shocks = weather(shape) if shared else 3 * np.random.default_rng(0).normal(size=shape)
    truth = lfilter([0.6], [1, -0.8], shocks, axis=0)
    noisy = with_noise(truth, 0.3)
    result = analyze_across(noisy)
    assert mse(result.denoised, truth) < most * mse(noisy, truth)
    assert coverage(result, truth) > 0.9


@pytest.mark.parametrize("steps", [1, 10])
@pytest.mark.parametrize("options", [{}, {"sigma": 1}, {"noise": "white"}, {"despike": True}])
def test_a_few_maps_are_denoised(steps, options):
    truth = weather((steps, 30, 36))
    noisy = with_noise(truth)
    noisy[:, :4, :5] = np.nan
    result = analyze_across(noisy, **options)
    assert mse(result.denoised, truth) < 0.15
    assert coverage(result, truth) > 0.9
    assert result.sigma.median() == pytest.approx(1, rel=0.15)
    land = noisy.isnull().all("time")
    assert_array_equal(result.status, np.where(land, Status.ALL_MISSING, Status.DENOISED))
    assert_array_equal(result.residual, noisy - result.denoised)


def test_a_fill_value_among_a_few_maps_is_left_and_counted():
    truth = weather((10, 30, 36))
    noisy = with_noise(truth)
    noisy[3, 5, 5] = -9999
    result = analyze_across(noisy)
    assert result.denoised[3, 5, 5] == -9999
    assert result.markers.sum() == result.markers[5, 5] == 1
    assert mse(result.denoised.where(noisy > -9999), truth) < 0.15


def test_a_few_steps_of_stations_in_no_order_are_left_alone():
    truth = 5 * np.random.default_rng(0).normal(size=(10, 200))
    noisy = with_noise(truth, dims=("time", "station"))
    result = analyze_across(noisy)
    assert_array_equal(result.denoised, noisy)
    assert (result.status == Status.TOO_SHORT).all()


def stations(seed):
    rng = np.random.default_rng(seed)
    truth = 3 * np.sin(np.arange(400) / rng.uniform(5, 40, (12, 1)))
    return truth, truth + rng.normal(size=truth.shape)


def analyzed(*parts):
    return xr.DataArray(np.vstack(parts), dims=("s", "time")).geb.analyze("time", across="s")


@pytest.mark.parametrize("seed", range(3))
def test_a_station_listed_twice_counts_once(seed):
    truth, data = stations(seed)
    report = analyzed(data, data[:3])
    assert mse(report.denoised[:3], truth[:3]) < 0.06
    assert abs(report.sigma - 1).max() < 0.2
    assert_array_equal(report.stderr[12:], report.stderr[:3])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [lambda x: 1.8 * x + 32, lambda x: x.round(1)])
def test_near_copies_keep_their_signal_and_spoil_no_others(change, seed):
    truth, data = stations(seed)
    clean = analyzed(data, change(data[:3])).denoised
    assert mse(clean[:3], truth[:3]) < 1.1
    assert mse(clean[3:12], truth[3:]) < 0.06


@pytest.mark.parametrize("factor", [1.8, -1e-3])
def test_a_copy_in_other_units_is_denoised(factor):
    truth, data = stations(0)
    clean = analyzed(data, factor * data[:3] + 32).denoised
    assert mse(clean[:3], truth[:3]) < 0.06
    assert mse((clean[12:] - 32) / factor, truth[:3]) < 0.06


def test_the_default_takes_a_photon_image_for_counts():
    y, x = np.ogrid[:40, :600]
    truth = 30 * np.exp(-x / 60 - y / 15) + 0.05
    image = xr.DataArray(np.random.default_rng(0).poisson(truth).astype(float), dims=("y", "x"))
    together = mse(image.geb.denoise("x", across="y"), truth)
    assert together < mse(image.geb.denoise("x"), truth)
    assert together < 0.05 * mse(image, truth)
