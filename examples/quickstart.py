"""Make a noisy grid whose truth is known, denoise it through Dask, and draw before and after.

python examples/quickstart.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xgeb  # noqa: F401  (registers .geb)

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

# Four years of days: seasons, a wave that drifts east, and a two-month heat wave.
time = xr.date_range("2020-01-01", periods=1461)
day = xr.DataArray(np.arange(time.size), {"time": time})
lat = xr.DataArray(np.linspace(30, 60, 31), dims="lat", attrs={"units": "degrees_north"})
lon = xr.DataArray(np.linspace(0, 40, 41), dims="lon", attrs={"units": "degrees_east"})
truth = 288 - 6 * np.cos(2 * np.pi * day / 365.25) - 0.2 * (lat - 45)
truth = truth + 1.5 * np.sin(lon / 6 - day / 25)
truth = truth + 7 * (abs(day - 930) < 30) * np.exp(-((lat - 45) ** 2 + (lon - 20) ** 2) / 80)
truth = truth.assign_coords(lat=lat, lon=lon)
noisy = (truth + np.random.default_rng(0).normal(0, 1.5, truth.shape)).astype("float32")
noisy.attrs = {"long_name": "temperature", "units": "K"}
noisy.to_dataset(name="temperature").to_netcdf(folder / "noisy.nc")

with xr.open_dataset(folder / "noisy.nc", chunks={"time": 365}) as ds:
    ds.temperature.geb.denoise(dim="time").to_netcdf(folder / "clean.nc")

clean = xr.load_dataarray(folder / "clean.nc")
figure, axes = plt.subplots(2, 2, figsize=(11, 6), width_ratios=[2, 1], layout="constrained")
for (left, right), (label, data) in zip(axes, [("before", noisy), ("after", clean)], strict=True):
    error = float(np.sqrt(((data - truth) ** 2).mean()))
    print(f"Root mean square error {label}: {error:.2f} K")
    data.sel(lat=45, lon=20).plot(ax=left, lw=0.8, label=label)
    truth.sel(lat=45, lon=20).plot(ax=left, color="black", lw=0.7, ls="--", label="truth")
    left.set(
        title=f"{label}: error {error:.2f} K", xlabel="", ylabel="temperature [K]", ylim=(276, 306)
    )
    left.legend(loc="upper left", ncols=2, frameon=False)
    data.isel(time=930).plot(ax=right, vmin=289, vmax=302, cmap="inferno")
figure.savefig(folder / "before_after.png", dpi=110)
print(f"Wrote noisy.nc, clean.nc and before_after.png in {folder}")
