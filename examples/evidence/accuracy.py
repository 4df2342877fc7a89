"""Mean squared errors of every method and of scikit-image: python examples/evidence/accuracy.py"""

import itertools

import numpy as np
import pywt
import xarray as xr
from report import table
from scipy.signal import lfilter
from signals import SHAPES, signal
from skimage.restoration import denoise_wavelet

import xgeb

METHODS = ["geb", "zhang2005", "zhang2005-irregular", "sureshrink", "universal"]
STANDARD = list(itertools.product(SHAPES, [(2048, 7), (1024, 3), (512, 2)]))


def draws(truth, seed):
    """Add ten draws of unit noise, from the generator that the R packages' errors were taken on."""
    noise = np.random.RandomState(seed).standard_normal((10, truth.size))
    return xr.DataArray(truth + noise, {"time": np.arange(truth.size)}, ("draw", "time"))


def errors(truth, seed):
    """Return the mean squared error of each method, and last that of scikit-image."""
    noisy = draws(truth, seed)
    estimates = [xgeb.denoise(noisy, method=method).values for method in METHODS]
    estimates.append([denoise_wavelet(row) for row in noisy.values])
    return [float(np.mean((estimate - truth) ** 2)) for estimate in estimates]


def standard_cases():
    return {f"{name}, {n}, {snr}": signal(name, n, snr) for name, (n, snr) in STANDARD}


def other_signals(n):
    """Return signals of other kinds, with a standard deviation of 1."""
    t, rng = np.arange(n) / n, np.random.default_rng(n)
    shapes = {
        "piecewise regular": pywt.data.demo_signal("Piece-Regular", n)[:n],
        "sine and trend": np.sin(9 * t) + t,
        "season and walk": 10 * np.sin(np.arange(n) / 58) + 0.3 * rng.normal(size=n).cumsum(),
        "chirp": np.sin(t**2 * n / 8),
        "decaying events": lfilter(
            [1], [1, -0.93], (rng.random(n) < 0.02) * rng.exponential(size=n)
        ),
    }
    return {name: shape / shape.std() for name, shape in shapes.items()}


def geometric_mean(rows):
    return np.exp(np.mean(np.log(rows), axis=0)).tolist()


if __name__ == "__main__":
    print("The first two tables hold mean squared errors (MSE). The noise's variance is 1.")
    found = {
        name: errors(truth, seed) for seed, (name, truth) in enumerate(standard_cases().items())
    }
    found["geometric mean"] = geometric_mean(list(found.values()))
    table(
        ["signal, n, snr", *METHODS, "scikit-image"], [[name, *row] for name, row in found.items()]
    )

    settings = list(itertools.product([201, 1461, 14611], [2, 7]))
    others = {
        name: geometric_mean([errors(snr * other_signals(n)[name], n) for n, snr in settings])
        for name in other_signals(201)
    }
    table(["signal", *METHODS, "scikit-image"], [[name, *row] for name, row in others.items()])

    rows = []
    for method in METHODS:
        covered, widths = [], []
        for seed, truth in enumerate(standard_cases().values()):
            result = xgeb.analyze(draws(truth, seed), method=method)
            covered.append(float((abs(result.denoised - truth) <= 1.96 * result.stderr).mean()))
            widths.append(
                float((result.stderr**2).mean() / ((result.denoised - truth) ** 2).mean())
            )
        rows.append(
            [
                method,
                f"{min(covered):.1%} to {max(covered):.1%}",
                f"{min(widths):.1f} to {max(widths):.1f}",
            ]
        )
    table(["method", "points that the band covers", "mean stderr² over the MSE"], rows)
