import numpy as np
import pytest
import pywt
from accuracy import other_signals
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter

from tests.helpers import coverage, mse, normal, rows, wave
from xgeb.noise import spectra

T = np.arange(4000)
WHITE = normal(8, T.size)
SPECTRA = {
    "persistent": lfilter([1], [1, -0.7], WHITE),
    "smoothed": gaussian_filter1d(WHITE, 1.5),
    "smoothed, over a floor": gaussian_filter1d(WHITE, 3) + 0.03 * normal(8, T.size, seed=1),
    "running mean": uniform_filter1d(WHITE, 5),
    "oversampled": np.array([np.interp(T / 3, T, row) for row in WHITE]),
}


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("name", SPECTRA)
def test_correlated_noise_is_removed(name, varies):
    profile = np.geomspace(0.3, 2, T.size) ** varies
    truth = 2 * wave(T.size)
    unit = SPECTRA[name] / SPECTRA[name].std()
    report = rows(truth + profile * unit).geb.analyze("time", noise="red")
    assert mse(report.denoised, truth) < 0.15 * np.mean(profile**2)
    assert report.phi.mean() == pytest.approx(np.mean(unit[:, 1:] * unit[:, :-1]), abs=0.05)
    assert np.median(report.local_sigma / profile) == pytest.approx(1, abs=0.2)
    assert coverage(report, truth) > 0.9


@pytest.mark.parametrize("wavelet", ["haar", "sym8"])
def test_each_levels_gain_is_that_of_a_simulation(wavelet):
    noise = lfilter([0.6], [1, -0.8], normal(1 << 17))
    spectrum = abs(spectra.correlations()[:, 1:3] - [0.8, 0.64]).sum(axis=1).argmin()
    sigmas = [level.std() for level in pywt.wavedec(noise, wavelet, "periodization", 4)[::-1]]
    assert_allclose(spectra.gains(wavelet, 4)[spectrum], sigmas, rtol=0.03)


def test_a_ceilometer_is_quiet_far_out_and_keeps_its_cloud():
    km = np.linspace(0.05, 15, T.size)
    cloud = 300 * np.exp(-(((km - 1.5) / 0.03) ** 2))
    aerosol = np.exp(-km)
    noise = 0.1 * km**2 * SPECTRA["smoothed"]  # the range correction amplifies it
    profiles = rows(cloud + aerosol + noise)
    result = profiles.geb.denoise("time", noise="red")
    assert result[:, km > 10].std() < 0.25 * profiles[:, km > 10].std()
    assert_allclose(result.max("time"), profiles.max("time"), rtol=0.02)
    widths = [(p > p.max("time") / 2).sum("time") for p in (result, profiles)]
    assert_allclose(*widths, atol=1)


@pytest.mark.parametrize("name", ["chirp", "decaying events"])
def test_busy_signal_over_white_noise_is_not_taken_for_smoothed_noise(name):
    truth = 5 * other_signals(1461)[name]
    array = rows(truth + normal(8, 1461))
    red, white = (array.geb.denoise("time", noise=noise) for noise in ("red", "white"))
    assert mse(red, truth) < 1.2 * mse(white, truth)


def test_many_peaks_are_not_taken_for_slow_noise():
    peaks = pywt.data.demo_signal("Bumps", 1024)
    truth = peaks / peaks.std() / 0.3
    noise = lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], normal(8, truth.size))
    report = rows(truth + noise).geb.analyze("time", noise="red")
    assert report.sigma.median() < 1.3
    assert mse(report.denoised, truth) < 0.7


def test_frequent_edges_do_not_inflate_the_noise():
    steps = np.repeat(40 * normal(6, 10, seed=5), 100, axis=1)
    truth = gaussian_filter1d(steps, 1.5)
    noise = lfilter([np.sqrt(0.75)], [1, -0.5], normal(6, 1000))
    report = rows(truth + noise).geb.analyze("time", noise="red")
    assert 0.8 < report.sigma.median() < 1.5
    assert mse(report.denoised, truth) < 0.18
