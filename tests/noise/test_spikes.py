import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter
from scipy.signal import lfilter

from tests.helpers import METHODS, coverage, mse, normal, rows, wave
from xgeb.noise.spikes import running_median

T = np.arange(3000)


def spikes(draws=6, every=60):
    """Return runs of one to three samples, each 8 to 40 off."""
    rng = np.random.default_rng(3)
    added = np.zeros((draws, T.size))
    for row in added:
        for start in range(20, T.size - 5, every):
            run = rng.integers(1, 4)
            row[start : start + run] = rng.choice([-1, 1]) * rng.uniform(8, 40, run)
    return added


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_running_median_is_scipys(dtype):
    x = normal(2, 101).astype(dtype)
    medians = running_median(x, np.array([101, 60]))
    assert_array_equal(medians[0, 7:-7], median_filter(x[0], 15)[7:-7])
    assert_array_equal(medians[1, 7:53], median_filter(x[1], 15)[7:53])


@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({}, normal(6, T.size)),
        ({"noise": "white"}, normal(6, T.size)),
        ({"noise": "varying"}, np.geomspace(0.1, 1.2, T.size) * normal(6, T.size)),
        ({"noise": "red"}, lfilter([0.7], [1, -0.7], normal(6, T.size))),
        ({"sigma": 1}, normal(6, T.size)),
    ],
)
def test_spikes_go_under_every_noise_model(options, noise):
    truth = 2 * wave(T.size)
    bad = spikes()
    report = rows(truth + noise + bad).geb.analyze("time", despike=True, **options)
    clean = rows(truth + noise).geb.denoise("time", **options)
    assert mse(report.denoised, truth) < 1.5 * mse(clean, truth) + 0.02
    assert report.spike.values[bad != 0].mean() > 0.97
    assert report.spike.values[bad == 0].mean() < 0.002
    assert_array_equal(report.spikes, report.spike.sum("time"))
    assert coverage(report, truth) > 0.9


@pytest.mark.parametrize("method", METHODS)
def test_every_method_can_despike_and_none_does_unasked(method):
    truth = wave(T.size)
    array = rows(truth + normal(6, T.size) + spikes())
    assert mse(array.geb.denoise("time", method=method, despike=True), truth) < 0.1
    assert mse(array.geb.denoise("time", method=method), truth) > 5


@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize("height", [20, 200])
@pytest.mark.parametrize(
    "shape",
    [
        1.0 * (T >= 1010),
        1.0 * ((T >= 1010) & (T < 1014)),
        1.0 * ((T >= 1010) & (T < 1016)),
        np.exp(-(((T - 1010) / 2.5) ** 2) / 2),
        np.exp(-(((T - 1010) / 8) ** 2) / 2),
        (T >= 1010) * np.exp(-abs(T - 1010) / 5),
    ],
    ids=["step", "box of 4", "box of 6", "narrow peak", "wide peak", "pulse"],
)
def test_steps_and_wider_peaks_stay(shape, height, crowded):
    array = rows(height * shape + normal(20, T.size) + crowded * spikes(20))
    report = array.geb.analyze("time", despike=True).isel(time=slice(1000, 1025))
    intact = abs(report.denoised - height * shape[1000:1025]).max("time") < 5
    assert intact.mean() >= 0.85
    assert report.spike.any("time").mean() <= 0.15


def test_spikes_at_the_ends_and_within_a_fast_cycle():
    truth = 20 * np.sin(2 * np.pi * T / 12)
    bad = spikes(every=150) / 2
    bad[:, [0, -1]] = 15
    assert (
        mse(rows(truth + normal(6, T.size) + bad).geb.denoise("time", despike=True), truth) < 0.05
    )


def test_despiking_clean_data_costs_little():
    truth = wave(T.size)
    array = rows(truth + normal(8, T.size))
    plain = mse(array.geb.denoise("time"), truth)
    assert mse(array.geb.denoise("time", despike=True), truth) < 1.15 * plain


def test_an_absurd_value_is_a_spike():
    values = (wave(500) + normal(500)).astype("f4")
    values[200] = 1e31
    report = rows(values).geb.analyze("time", despike=True)
    assert_allclose(report.denoised[0, 200], wave(500)[200], atol=0.6)
    assert report.spike[0, 200]
    assert report.markers == 0


@pytest.mark.parametrize("truth", [100.0 * (T % 150 < 8), 30 * np.exp(-((T + 9) % 150) / 8)])
def test_pulses_that_repeat_stay(truth):
    assert mse(rows(truth + normal(3, T.size)).geb.denoise("time", despike=True), truth) < 0.3


LEFT = np.arange(200.0)[::-1]  # samples to the end
RISES = {
    "line": -2 * LEFT,
    "hyperbola": 30000 / (30 + LEFT),
    "exponential": 500 * np.exp(-LEFT / 1.5),
    "root": -40 * np.sqrt(LEFT),
}


@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize("place", ["end", "start", "gap"])
@pytest.mark.parametrize("rise", RISES)
def test_a_smooth_rise_stays_at_an_end_and_beside_a_gap(rise, place, crowded):
    truth = RISES[rise]
    bad = np.where(crowded & (LEFT % 50 == 40), 300, 0)
    if place == "start":
        truth = -truth[::-1]
        bad = bad[::-1]
    if place == "gap":
        truth = np.r_[truth, np.full(30, np.nan), truth[:100]]
        bad = np.r_[bad, np.zeros(130)]
    report = rows(truth + normal(10, truth.size) + bad).geb.analyze("time", despike=True)
    assert abs(report.denoised - truth).values[:, (bad == 0) & np.isfinite(truth)].max() < 6
    assert report.spike.values[:, bad > 0].all()


@pytest.mark.parametrize("size", [-30, 30])
@pytest.mark.parametrize("place", [0, 1, -2, -1])
def test_a_spike_at_the_end_of_a_slope_goes(place, size):
    truth = RISES["line"]
    values = truth + normal(10, truth.size)
    values[:, place] += size
    assert abs(rows(values).geb.denoise("time", despike=True) - truth).max() < 6


@pytest.mark.parametrize(
    "runs",
    [
        [30, 30, 30, 12, 12],
        [12, 12, 30, 30],
        [20, 20, 20, -20, -20, -20],
        [15, 15, 15, 45, 45, 45],
        [20, 20, 20, 0, 20, 20, 20, 0, 20, 20, 20],
        [12, 12, 12, 0, 40, 40, 40, 0, 25, 25],
    ],
    ids=str,
)
def test_runs_that_meet_go(runs):
    truth = wave(1000)
    values = truth + normal(20, 1000)
    values[:, 500 : 500 + len(runs)] += runs
    worst = abs(rows(values).geb.denoise("time", despike=True) - truth).max("time")
    assert (worst < 3).mean() >= 0.9
