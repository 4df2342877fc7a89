"""What the red and the varying model gain and cost: python examples/noise_models.py"""

import numpy as np
import xarray as xr
from report import table
from scipy.signal import lfilter
from signals import SHAPES, signal

import xgeb


def compare(truth, noise, model):
    """Return the model's estimate, and its error over that of the white model."""
    noisy = xr.DataArray(truth + noise, dims=("draw", "time"))
    own, white = (xgeb.denoise(noisy, noise=name).values for name in (model, "white"))
    return own, float(np.mean((own - truth) ** 2) / np.mean((white - truth) ** 2))


rng, days, rows = np.random.default_rng(0), np.arange(7305), []
parts = np.c_[np.sin(2 * np.pi * days / 365.25), days / 3000, days > 4000, np.ones(days.size)]
for phi in (0.7, 0.9, 0):
    noise = lfilter([2 * np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=(40, 7405)))[:, 100:]
    estimate, ratio = compare(parts @ [10, 1, 3, 0], noise, "red")
    rows.append([phi, ratio, f"{np.linalg.lstsq(parts, estimate.T)[0][0].mean():.2f}"])
table(["phi", "error, red over white", "seasonal amplitude"], rows)

rows = []
levels = {
    "0.3 to 3, straight": (np.linspace, 0.3, 3),
    "0.3 to 3, geometric": (np.geomspace, 0.3, 3),
    "constant": (np.linspace, 1, 1),
}
for label, (course, first, last) in levels.items():
    row = [label]
    for n, snr in ((2048, 7), (512, 2)):
        noise = course(first, last, n) * rng.normal(size=(20, n))
        row.append(
            float(
                np.exp(
                    np.mean(
                        [np.log(compare(signal(k, n, snr), noise, "varying")[1]) for k in SHAPES]
                    )
                )
            )
        )
    rows.append(row)
table(["noise level", "varying over white: n = 2048, snr 7", "n = 512, snr 2"], rows)
