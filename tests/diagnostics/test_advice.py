"""Advice is given where it lowers the error, and is withheld where it would raise it."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from tests.helpers import mse, normal, rows, wave
from xgeb.diagnostics.advice import Advice

N = 3000
T = np.arange(N)
WHITE = normal(4, N)
RNG = np.random.default_rng(1)
STORMS = (RNG.random(N) < 0.02) * RNG.lognormal(4, 1, N)
FAULTS = (RNG.random((4, N)) < 0.01) * RNG.uniform(10, 50, (4, N))
OPTIONS = {Advice.RED: {"noise": "red"}, Advice.DESPIKE: {"despike": True}}


@pytest.mark.parametrize(
    ("noise", "advice"),
    [
        (WHITE + FAULTS, Advice.DESPIKE),
        (WHITE + FAULTS * RNG.choice([-1, 1], N), Advice.DESPIKE),
        (WHITE + FAULTS + np.roll(FAULTS, 1, axis=1), Advice.DESPIKE),
        (3 * gaussian_filter1d(WHITE, 2), Advice.RED),
    ],
    ids=["one-sided", "two-sided", "runs", "smoothed"],
)
def test_advice_that_is_given_lowers_the_error(noise, advice):
    truth = 3 * wave(N)
    array = rows(truth + noise)
    report = array.geb.analyze("time")
    assert (report.advice == advice).all()
    advised = array.geb.denoise("time", **OPTIONS[advice])
    assert mse(advised, truth) < 0.5 * mse(report.denoised, truth)


@pytest.mark.parametrize(
    "truth",
    [
        lfilter([1], [1, -0.3], STORMS),
        -lfilter([1], [1, -0.55], STORMS),
        lfilter([1], [1, -0.8], STORMS)[::-1],
        gaussian_filter1d(5 * STORMS, 0.7),
        50 * wave(N) + lfilter([7], [1, -0.7], normal(N, seed=2)),
        30 * gaussian_filter1d(normal(N, seed=2), 2),
        300 * gaussian_filter1d(np.cumsum(normal(N, seed=2)), 1.5),
    ],
    ids=["flash floods", "dips", "build-ups", "spectral lines", "weather", "swell", "profile"],
)
def test_real_variation_gets_no_advice(truth):
    assert (rows(truth + WHITE).geb.analyze("time").advice == Advice.NONE).all()


@pytest.mark.parametrize("rate", [60 * np.exp(-T / 250) + 0.02, 0.3 + 0.2 * np.sin(T / 200)])
def test_sparse_counts_are_denoised_or_advised(rate):
    photons = rows(1.0 * np.random.default_rng(0).poisson(rate))
    report = photons.geb.analyze("time")
    if report.advice == Advice.COUNTS:
        report["denoised"] = photons.geb.denoise("time", noise="counts")
    assert mse(report.denoised, rate) < 0.2 * mse(photons, rate)


@pytest.mark.parametrize("values", [T // 100 % 2, np.round(STORMS)], ids=["switch", "rain"])
def test_other_whole_numbers_are_not_called_counts(values):
    assert rows(1.0 * values).geb.analyze("time").advice != Advice.COUNTS
