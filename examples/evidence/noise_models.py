"""What the noise models gain on generated signals: python examples/evidence/noise_models.py"""

import numpy as np
import xarray as xr
from accuracy import geometric_mean, other_signals
from report import table
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import xgeb

DRAWS, LENGTHS, SNR = 8, (501, 1461, 8001), 5


def cases(signal, rng):
    """Yield each kind of noise: its name, the options for it, the truth and the draws."""
    t, white = np.arange(signal.size), rng.normal(size=(DRAWS, signal.size))
    yield "white", {}, signal, signal + white
    yield "growing tenfold", {}, signal, signal + np.geomspace(0.3, 3, t.size) * white
    yield "bursts, eight times as loud", {}, signal, signal + np.where(t % 400 > 340, 8, 1) * white
    yield "rounded to 4 noise levels", {}, signal, 4 * np.round((signal + white) / 4)
    tidal = signal + 4 * np.sin(t / 2) + 2 * np.sin(t / 4.1)
    yield "white, under two cycles", {}, tidal, tidal + white
    cloud = gaussian_filter1d(rng.normal(size=white.shape), 3) > 0
    yield "white, half missing", {}, signal, np.where(cloud, np.nan, signal + white)
    red = {"noise": "red"}
    yield "AR(1), phi 0.7", red, signal, signal + lfilter([0.71], [1, -0.7], white)
    yield "smoothed by the instrument", red, signal, signal + 2.3 * gaussian_filter1d(white, 1.5)
    spikes = (rng.random(white.shape) < 0.01) * rng.normal(0, 20, white.shape)
    yield "1% spikes", {"despike": True}, signal, signal + white + spikes
    rate = signal - signal.min() + 0.1
    yield "Poisson", {"noise": "counts"}, rate, rng.poisson(rate, white.shape)


def judge(options, truth, draws):
    """Return the mean squared error over the white model's, which ignores time; and coverage."""
    noisy = xr.DataArray(draws, dims=("draw", "time"))
    report, plain = xgeb.analyze(noisy, **options), draws.astype(float)
    for row, present in zip(plain, np.isfinite(draws), strict=True):
        row[present] = xgeb.denoise(xr.DataArray(row[present]), noise="white", cycles=False)
    errors = [np.nanmean((estimate - truth) ** 2) for estimate in (report.denoised, plain)]
    covered = (abs(report.denoised - truth) <= 1.96 * report.stderr).where(noisy.notnull())
    return errors[0] / errors[1], float(covered.mean())


found = {}
for n in LENGTHS:
    for shape in other_signals(n).values():
        for name, options, truth, draws in cases(SNR * shape, np.random.default_rng(n)):
            found.setdefault((name, str(options)), []).append(judge(options, truth, draws))

rows = []
for (name, _), results in found.items():
    ratios, coverages = np.transpose(results)
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
    rows.append(
        [
            name,
            f"{geometric_mean(ratios):.2f}",
            spread,
            f"{coverages.mean():.0%}",
            f"{coverages.min():.0%}",
        ]
    )
table(["noise", "MSE over the white model's", "range", "coverage", "least coverage"], rows)
