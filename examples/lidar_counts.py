"""A lidar's photon counts, denoised before the range correction: python examples/lidar_counts.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xgeb  # noqa: F401  (registers .geb)

Path("output").mkdir(exist_ok=True)

BACKGROUND = 3  # photons a gate, from the sky
km = xr.DataArray(np.arange(0.5, 12, 0.0075), dims="range", attrs={"units": "km"})
truth = np.exp(-km / 8) + 1.5 * (km < 1.8) + 0.9 * np.exp(-(((km - 4) / 0.4) ** 2))  # air and dust
truth += 6 * np.exp(-(((km - 8.5) / 0.06) ** 2))  # a thin cirrus
rate = 600 * truth / km**2 + BACKGROUND
counts = xr.DataArray(np.random.default_rng(0).poisson(rate), {"range": km})

clean = counts.geb.denoise(noise="counts")
print(f"total: {counts.sum().item()} counted, {clean.sum().item():.0f} after")

figure, axes = plt.subplots(2, figsize=(9, 4.5), sharex=True, sharey=True, layout="constrained")
for ax, (name, photons) in zip(axes, {"measured": counts, "denoised": clean}.items(), strict=True):
    backscatter = (photons - BACKGROUND) * km**2 / 600
    title = f"{name}: RMS error {np.sqrt(((backscatter - truth) ** 2).mean()):.2f}"
    print(title)
    ax.plot(km, backscatter, lw=0.8, label=name)
    ax.plot(km, truth, "k--", lw=0.7, label="truth")
    ax.set(title=title, ylabel="backscatter")
    ax.legend(loc="upper left", ncols=2, frameon=False)
axes[1].set_xlabel("range [km]")
figure.savefig("output/lidar_counts.png", dpi=100)
