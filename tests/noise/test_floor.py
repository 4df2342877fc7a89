import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, lfilter

import xgeb  # noqa: F401
from tests.helpers import coverage, mse, normal, rows, timed, wave

DRAWS = 12


def autoregression(rng, n, *coefficients):
    shocks = rng.normal(size=n + 200)
    return lfilter([1], [1, *-np.array(coefficients)], shocks)[200:]


def ar2(rng, n):
    radius = rng.uniform(0.5, 0.9)
    angle = rng.uniform(0, 0.6)
    return autoregression(rng, n, 2 * radius * np.cos(angle), -(radius**2))


def power_law(rng, n):
    spectrum = np.fft.rfft(rng.normal(size=2 * n))
    spectrum[1:] *= np.arange(1, n + 1) ** (-rng.uniform(1.5, 3.5) / 2)
    return np.fft.irfft(spectrum)[:n]


def cycles(rng, n):
    periods = np.exp(rng.uniform(np.log(8), np.log(n / 3), (3, 1)))
    return rng.uniform(0.3, 1, 3) @ np.sin(2 * np.pi * np.arange(n) / periods)


SIGNALS = {
    "random walk": lambda rng, n: np.cumsum(rng.normal(size=n)),
    "AR(1)": lambda rng, n: autoregression(rng, n, rng.uniform(0.5, 0.98)),
    "AR(2)": ar2,
    "power law": power_law,
    "jumps": lambda rng, n: rng.normal(size=8) @ (np.arange(n) > rng.integers(n - 1, size=(8, 1))),
    "cycles": cycles,
    "cycles and weather": lambda rng, n: cycles(rng, n) + 0.2 * autoregression(rng, n, 0.7),
}


def draw(name, n, noise):
    """Return signals whose spread is 1 / noise, and unit noise for them."""
    rng = np.random.default_rng([n, round(100 * noise), *name.encode()])
    truth = np.array([SIGNALS[name](rng, n) for _ in range(DRAWS)])
    return truth / (noise * truth.std(axis=1, keepdims=True)), rng.normal(size=truth.shape)


def error_ratios(estimate, values, truth):
    errors = np.nanmean((np.asarray(estimate) - truth) ** 2, axis=1)
    return errors / np.nanmean((values - truth) ** 2, axis=1)


@pytest.mark.parametrize("noise", [0.03, 0.1, 0.3, 1])
@pytest.mark.parametrize("name", SIGNALS)
def test_the_error_is_bounded_by_the_inputs(name, noise):
    truth, white = draw(name, 2000, noise)
    report = rows(truth + white).geb.analyze("time")
    ratios = error_ratios(report.denoised, truth + white, truth)
    assert np.median(ratios) < (1.05 if noise > 0.03 else 1.5)
    # Noise far below the finest level's signal hardly shows, so its floor may seem too high.
    assert ratios.max() < {0.03: 20, 0.1: 2.5, 0.3: 1.1, 1: 0.8}[noise]
    # Weather that lies wholly under the noise is unseen, and the bands then miss a little.
    assert coverage(report, truth) > (0.87 if noise < 1 else 0.8)


@pytest.mark.parametrize("kind", ["gaps", "uneven times", "varying", "rounded", "short"])
def test_weather_is_kept_in_awkward_records(kind):
    truth, white = draw("AR(2)", 128 if kind == "short" else 2000, 0.1)
    time = np.arange(truth.shape[1])
    values = truth + white
    if kind == "gaps":
        values[normal(*values.shape) > 0.8] = np.nan
    elif kind == "uneven times":
        time = time + 0.2 * np.sin(time)
    elif kind == "varying":
        truth *= np.exp(np.sin(time / 100))
        values = truth + white * np.exp(np.sin(time / 100))
    elif kind == "rounded":
        values = 2 * np.round(values / 2)
    ratios = error_ratios(timed(values, time).geb.denoise("time"), values, truth)
    assert np.median(ratios) < 1.05
    assert ratios.max() < 2


@pytest.mark.parametrize("n", [365, 1000, 10000])
def test_white_noise_on_a_smooth_signal_is_all_floor(n):
    array = rows(wave(n) + normal(40, n))
    assert (array.geb.analyze("time").floor_share == 1).mean() >= 0.9


@pytest.mark.parametrize("height", [10, 1e4])
def test_peaks_in_every_band_do_not_make_weather_look_white(height):
    truth, white = draw("AR(2)", 4000, 0.03)
    peaks = height * truth.std() * (np.arange(4000) % 800 == 400)
    without = rows(truth + white).geb.analyze("time", cycles=False)
    with_peaks = rows(truth + white + peaks).geb.analyze("time", cycles=False)
    assert np.median(with_peaks.floor_share) < np.median(without.floor_share) + 0.1


def test_a_silent_stretch_does_not_hide_the_floor():
    day = np.arange(1500) % 144 < 85
    values = day * (np.sin(np.pi * (np.arange(1500) % 144) / 85) + 0.1 * normal(6, 1500))
    assert rows(values).geb.analyze("time").floor_share.min() > 0.9


def test_the_floor_under_a_falling_spectrum_is_measured():
    rng = np.random.default_rng(0)
    truth = np.array([2 * autoregression(rng, 20000, 1.6, -0.64) for _ in range(4)])
    array = rows(truth + normal(*truth.shape))
    report = array.geb.analyze("time")
    classical = array.geb.analyze("time", noise="white")
    assert_allclose(report.sigma, 1, rtol=0.15)
    assert_allclose(report.floor_share, (report.sigma / classical.sigma) ** 2)
    assert report.floor_share.max() < 0.8


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "white"},
        {"noise": "varying"},
        {"sigma": 1},
        {"method": "zhang2005", "noise": "auto"},
    ],
)
def test_the_classical_models_take_the_whole_finest_level(options):
    truth, _ = draw("AR(2)", 500, 0.1)
    report = rows(truth).geb.analyze("time", **options)
    assert_array_equal(report.floor_share, 1)
    assert mse(report.denoised, truth) > 0.1


@pytest.mark.parametrize(
    "options", [{"wavelet": "haar"}, {"levels": 2}, {"invariant": False}, {"boundary": "periodic"}]
)
def test_weather_is_kept_whatever_the_transform(options):
    truth, white = draw("AR(1)", 2000, 0.03)
    report = rows(truth + white).geb.analyze("time", **options)
    assert np.median(report.floor_share) < 0.3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_one_series_does_not_change_anothers_floor(dtype):
    values = np.array([sum(draw(name, 600, 0.1))[0] for name in SIGNALS], dtype)
    values[0] *= np.exp(2 * np.sin(np.arange(600) / 40))
    values[1, 40:] = np.nan
    values[2, ::5] = np.nan
    together = rows(values).geb.analyze("time")
    for k, row in enumerate(values):
        alone = rows(row).geb.analyze("time")
        assert_array_equal(alone.floor_share[0], together.floor_share[k])
        assert_array_equal(alone.denoised[0], together.denoised[k])


@pytest.mark.parametrize("band", [(0.3, 0.6), (0.45, 0.5), (0.55, 0.65)])
def test_quick_waves_are_not_taken_for_noise(band):
    waves = lfilter(*butter(3, band, "band"), normal(4, 3000, seed=1))
    truth = 10 * waves / waves.std()
    assert mse(rows(truth + normal(4, 3000)).geb.denoise("time"), truth) < 1.5


def test_sharp_peaks_in_a_short_series_are_not_taken_for_noise():
    truth = np.zeros(20)
    truth[[7, 14]] = 100, 60
    assert mse(rows(truth + normal(50, 20)).geb.denoise("time"), truth) < 2
