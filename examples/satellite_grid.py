"""Sea temperatures from a satellite, with land and clouds: python examples/satellite_grid.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xgeb  # noqa: F401  (registers .geb)

Path("output").mkdir(exist_ok=True)

# A year of days: seasons, eddies, and a front that meanders.
rng = np.random.default_rng(0)
day, lat, lon = np.ogrid[:365, 32:44:48j, -76:-60:64j]
front = np.tanh((38 + np.sin(lon / 1.7 - day / 9) - lat) / 0.25)
eddies = 25 * gaussian_filter(rng.normal(size=front.shape), (3, 3, 3))
truth = 19 - 4 * np.cos(2 * np.pi * (day - 45) / 365) + 3 * front + eddies

land = lat > 36 + 1.4 * (lon + 76) + np.sin(2 * lon)
cloud = gaussian_filter(rng.normal(size=truth.shape), (0.5, 3, 3)) > 0.045
measured = np.where(land | cloud, np.nan, truth + rng.normal(0, 1, truth.shape))
coords = {"time": xr.date_range("2023", periods=365), "lat": lat.ravel(), "lon": lon.ravel()}
attrs = {"long_name": "sea surface temperature", "units": "°C"}
xr.DataArray(measured.astype("f4"), coords, name="sst", attrs=attrs).to_netcdf("output/noisy.nc")

with xr.open_dataset("output/noisy.nc", chunks={"time": 100}) as ds:
    maps = {
        "measured": ds.sst.compute(),
        "denoised and filled": ds.sst.geb.denoise(
            "time", across=("lat", "lon"), fill=True
        ).compute(),
        "simulated truth": ds.sst.copy(data=np.where(land, np.nan, truth)),
    }

figure, axes = plt.subplots(1, 3, figsize=(11, 3.1), sharey=True, layout="constrained")
for ax, (title, sst) in zip(axes, maps.items(), strict=True):
    if ax is not axes[-1]:
        title += f": rms error {np.sqrt(((sst - truth) ** 2).mean()):.2f} °C"
        print(title)
    mesh = sst[200].plot(ax=ax, vmin=17.5, vmax=27.5, cmap="RdYlBu_r", add_colorbar=False)
    ax.pcolormesh(sst.lon, sst.lat, np.where(land[0], 1, np.nan), cmap="Greys", vmin=0, vmax=2)
    ax.set(
        title=title,
        xticks=range(-75, -60, 5),
        xlabel="longitude",
        ylabel="" if ax is not axes[0] else "latitude",
    )
figure.colorbar(mesh, label="sea surface temperature [°C]")
figure.savefig("output/satellite_grid.png", dpi=100)
print("Wrote noisy.nc and satellite_grid.png in output/")
