"""What `fill=True` promises for a series by itself."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob, Status
from xgeb.series.sampling_times import SamplingTimes
from xgeb.settings import resolve

N = 1500
T = np.arange(N, dtype=float)
FIELDS = ("denoised", "stderr", "local_sigma", "residual", "status", "filled")


def run(values, times=None, sigma=None, fields=FIELDS, segments=(slice(None),), **options):
    settings = resolve(**{"fill": True} | options)
    sampling = None if times is None else (SamplingTimes.of(times),)
    if not settings.fill:
        fields = tuple(name for name in fields if name != "filled")
    job = AxisJob(settings, values.shape[-1], segments, sampling_times=sampling, fields=fields)
    axis = values.ndim - 1
    return job.split(denoise_block(values.copy(), sigma, job=job, axis=axis), axis)


def noise(seed=0, shape=N):
    return np.random.default_rng(seed).standard_normal(shape)


def smooth(seed=1):
    curve = gaussian_filter1d(noise(seed), 25)
    return curve / curve.std()


def hide(values, share=0.25, width=5, seed=2):
    cover = gaussian_filter1d(noise(seed, values.shape), width)
    lost = cover > np.quantile(cover, 1 - share)
    lost[..., [0, -1]] = False
    return np.where(lost, np.nan, values)


def error(found, truth):
    return np.sqrt(np.mean((found["denoised"] - truth)[found["filled"] > 0] ** 2))


def coverage(found, truth):
    return np.mean((abs(found["denoised"] - truth) <= 1.96 * found["stderr"])[found["filled"] > 0])


WAVE = np.sin(T / 8)
GAPPY = hide(WAVE + smooth() + 0.2 * noise())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "options",
    [{}, {"despike": True}, {"noise": "red"}, {"noise": "counts"}, {"period": 360}],
    ids=str,
)
def test_the_samples_results_do_not_change(options, dtype):
    values = np.round(100 + 20 * GAPPY).astype(dtype)
    seen = ~np.isnan(values)
    plain = run(values, fill=False, **options)
    found = run(values, **options)
    np.testing.assert_array_equal(found["filled"], ~seen)
    assert np.isfinite(found["denoised"]).all()
    assert (found["stderr"][~seen] > 0).all()
    assert np.isnan(found["residual"][~seen]).all()
    for name in ("denoised", "stderr", "local_sigma", "residual"):
        np.testing.assert_array_equal(found[name][seen], plain[name][seen])
    alone = run(values, fields=("denoised",), **options)["denoised"]
    np.testing.assert_array_equal(
        alone[seen], run(values, fields=("denoised",), fill=False, **options)["denoised"][seen]
    )
    np.testing.assert_array_equal(alone, found["denoised"])


def test_one_series_never_changes_another():
    rows = [
        GAPPY,
        noise(),
        hide(smooth()),
        hide(1.0 * (WAVE > 0)),
        hide(WAVE + noise(), 0.9),
        T * np.nan,
    ]
    rows.append(np.where(T % 2 == 0, WAVE + 0.1 * noise(), np.nan))
    together = run(np.array(rows))
    for k, row in enumerate(rows):
        for name, field in run(row).items():
            np.testing.assert_array_equal(together[name][k], field)


def test_the_series_of_a_ragged_array_are_filled_apart():
    values = np.concatenate([GAPPY, [np.nan] * 5, GAPPY + 100])
    found = run(values, segments=(slice(0, N + 2), np.arange(N + 2, values.size)))
    assert np.isnan(found["denoised"][N : N + 5]).all()
    np.testing.assert_allclose(found["denoised"][:N], run(GAPPY)["denoised"], atol=1e-6)
    np.testing.assert_allclose(found["denoised"][-N:], found["denoised"][:N] + 100, atol=1e-6)


def test_nothing_is_filled_beyond_the_ends():
    values = GAPPY.copy()
    values[:30] = values[-30:] = np.nan
    found = run(values)
    first, last = np.flatnonzero(~np.isnan(values))[[0, -1]]
    np.testing.assert_array_equal(np.isfinite(found["denoised"]), (first <= T) & (last >= T))


def test_a_missing_row_and_a_nan_come_to_the_same():
    kept = ~np.isnan(GAPPY) | (T % 3 == 0)
    whole = run(GAPPY)
    found = run(GAPPY[kept], T[kept])
    for name in ("denoised", "stderr"):
        np.testing.assert_allclose(found[name], whole[name][kept], atol=1e-6)


def test_a_cycle_carries_through_at_random_times():
    times = np.sort(np.random.default_rng(0).uniform(0, N, N))
    truth = np.sin(times / 8)
    assert error(run(hide(truth + 0.2 * noise(), width=15), times), truth) < 0.06


@pytest.mark.slow
def test_the_error_is_near_the_least_possible_and_the_band_covers():
    phi = 0.95
    truth = lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise(3, (10, N)))
    values = hide(truth + 0.3 * noise(4, truth.shape))
    prior = phi ** abs(T[:, None] - T)
    best = np.empty_like(truth)
    for row, out in zip(values, best, strict=True):
        seen = ~np.isnan(row)
        matrix = prior[seen][:, seen] + 0.09 * np.eye(seen.sum())
        out[:] = prior[:, seen] @ np.linalg.solve(matrix, row[seen])
    found = run(values)
    assert error(found, truth) < 1.05 * error(found | {"denoised": best}, truth)
    assert 0.9 < coverage(found, truth) < 0.98


def test_the_error_grows_into_a_gap():
    values = np.cumsum(noise()) + noise(1)
    values[700:800] = np.nan
    stderr = run(values)["stderr"]
    assert (np.diff(stderr[700:740]) > 0).all()
    assert stderr[750] > 3 * stderr[699]


def test_a_fill_joins_the_denoised_samples():
    values = hide(np.where(T > N / 2, 3.0, 0.0) + 0.5 * noise())
    found = run(values)
    seams = np.diff(found["filled"]) != 0
    assert np.median(abs(np.diff(found["denoised"])[seams])) < 0.05


def test_white_noise_gets_no_waves():
    values = hide(noise(0, (10, N)), width=20)
    found = run(values)
    plain = run(values, fill=False)["denoised"]
    lines = np.array([np.interp(T, T[~np.isnan(row)], row[~np.isnan(row)]) for row in plain])
    assert error(found, 0) < error(found | {"denoised": lines}, 0)


def test_a_poor_sample_counts_for_little():
    values = hide(smooth() + 0.05 * noise())
    poor = np.append(np.isnan(values[1:]), False) & ~np.isnan(values)  # the last before each gap
    found = run(values + 30 * poor * noise(5), sigma=np.where(poor, 30, 0.05))
    without = run(np.where(poor, np.nan, values), sigma=np.full(N, 0.05))
    assert error(found, smooth()) < 1.3 * error(without, smooth())


def test_outliers_come_back_and_are_no_data():
    places = np.flatnonzero(np.isnan(GAPPY))[::20]
    values = GAPPY.copy()
    values[places] = -9999
    found = run(values)
    assert (found["denoised"][places] == -9999).all()
    assert not found["filled"][places].any()
    others = values != -9999
    np.testing.assert_allclose(found["denoised"][others], run(GAPPY)["denoised"][others], atol=1e-6)


def test_spikes_are_no_data():
    clean = hide(smooth() + 0.1 * noise())
    beside_gaps = np.append(np.isnan(clean[1:]), False)
    found = run(clean + 5 * beside_gaps, despike=True)
    assert error(found, smooth()) < 1.5 * error(run(clean), smooth())


def test_a_fill_keeps_to_the_range_and_the_bounds():
    values = -abs(T - 750) / 100 + 0.01 * noise()
    values[500:1000] = np.nan
    assert run(values)["denoised"].max() <= np.nanmax(values)
    assert run(GAPPY, bounds=(-0.5, 0.5))["denoised"].max() == 0.5


def test_counts_are_not_negative():
    rate = 20 * np.maximum(np.sin(T * np.pi / 50), 0)
    values = np.where(T % 100 < 45, np.random.default_rng(0).poisson(rate), np.nan)
    found = run(values, noise="counts")
    assert found["filled"].sum() > N / 2
    assert np.nanmin(found["denoised"]) >= 0


def test_directions_take_the_short_way_round():
    truth = 40 * smooth()
    found = run(hide((truth + 5 * noise()) % 360), period=360)
    assert ((found["denoised"] >= 0) & (found["denoised"] < 360)).all()
    assert abs((found["denoised"] - truth + 180) % 360 - 180).max() < 20


def test_red_noise_is_not_carried_into_a_gap():
    found = run(hide(3 * WAVE + lfilter([0.3], [1, -0.7], noise())), noise="red")
    assert error(found, 3 * WAVE) < 0.15


def test_the_periods_in_a_long_hole_are_counted_or_doubted():
    values = WAVE + 0.3 * noise(0, (10, N))
    values[:, 250:-250] = np.nan
    assert coverage(run(values), WAVE) > 0.85


@pytest.mark.parametrize("seen", [45, 60])
def test_a_sinusoid_goes_on_through_seasons_that_are_never_seen(seen):
    truth = np.sin(T * np.pi / 50)
    assert error(run(np.where(seen > T % 100, truth + 0.1 * noise(), np.nan)), truth) < 0.1


def test_no_second_summer_is_drawn_into_missing_winters():
    truth = np.where(T % 48 < 24, np.sin(T * np.pi / 24) ** 2, 0)
    found = run(np.where(T % 48 < 24, truth + 0.05 * noise(), np.nan))
    assert error(found, truth) < 0.15


def test_a_cycle_that_is_seen_to_repeat_crosses_regular_gaps():
    truth = np.sin(T * np.pi / 12)
    assert error(run(np.where(T % 72 < 48, truth + 0.1 * noise(), np.nan)), truth) < 0.05


@pytest.mark.parametrize(
    ("truth", "tolerance"), [(T, 1e-6), (WAVE, 1e-4), (0 * T + 7, 0), (np.round(5 * smooth()), 0.6)]
)
def test_a_smooth_series_without_noise_is_filled(truth, tolerance):
    found = run(hide(truth))
    assert np.isfinite(found["denoised"]).all()
    assert error(found, truth) <= tolerance


@pytest.mark.parametrize(
    "values",
    [
        1.0 * (smooth() > 0),
        1.0 * (T > 600),
        np.repeat(np.random.default_rng(0).integers(0, 5, N // 50), 50) * 1.0,
        np.maximum(lfilter([1], [1, -0.8], noise()) - 1.5, 0) ** 2,
    ],
    ids=["switch", "one step", "set points", "rain"],
)
def test_rain_and_switches_stay_empty(values):
    values = hide(values)
    found = run(values)
    np.testing.assert_array_equal(found["denoised"], values)
    assert not found["filled"].any()
    assert found["status"] == Status.TOO_ABRUPT_TO_FILL
    assert run(values, fill=False)["status"] == Status.NO_MEASURABLE_NOISE


def test_a_short_series_gets_straight_lines():
    found = run(np.array([np.nan, 1, np.nan, np.nan, 4, 2, np.nan, 6]))
    np.testing.assert_allclose(found["denoised"], [np.nan, 1, 2, 3, 4, 2, 4, 6], atol=1e-3)
    assert (found["stderr"][[2, 3, 6]] > 0).all()
    assert found["status"] == Status.TOO_SHORT
    assert not run(np.array([0, 0, np.nan, 0, 3, 0, 0, 0]))["filled"].any()


def test_two_equal_samples_do_not_prove_a_constant():
    values = np.full(200, np.nan)
    values[[20, 150]] = 7.0
    found = run(values)
    assert not found["filled"].any()
    assert found["status"] == Status.TOO_SHORT


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_units_do_not_matter(scale):
    scale = 2.0 ** round(np.log2(scale))
    np.testing.assert_allclose(
        run(GAPPY * scale)["denoised"] / scale, run(GAPPY)["denoised"], atol=1e-6
    )


@pytest.mark.parametrize("seed", range(40))
def test_any_series_gets_finite_values_or_none(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([3, 10, 20, 40, 300])
    times = np.cumsum(rng.choice([0, 1, 2.5, 1e6], n, p=[0.1, 0.8, 0.08, 0.02]))
    values = np.cumsum(rng.standard_normal((8, n)), axis=1) + 3 * np.sin(times)
    values = np.round(values, rng.choice([-1, 0, 5]))
    values[rng.random(values.shape) < rng.uniform(0, 0.9, (8, 1))] = np.nan
    options = [{}, {"despike": True}, {"noise": "red"}, {"noise": "varying"}][seed % 4]
    sigma = rng.choice([0, 0.1, 1e6], (1, n)) if seed % 8 == 0 else None
    found = run(values, times, sigma, **options)
    filled = found["filled"] > 0
    np.testing.assert_array_equal(np.isfinite(found["denoised"]), filled | np.isfinite(values))
    assert np.isfinite(found["stderr"][filled]).all()
