"""The picture in the README: python examples/picture.py [FOLDER]"""

import numpy as np
import xarray as xr
from report import save

import xgeb

rng = np.random.default_rng(4)
hours = np.arange(3 * 24 * 30) / 30
truth = 14 - 3 * np.cos(2 * np.pi * (hours - 3) / 24)
truth -= 3.5 * (hours > 40) * np.exp(-np.abs(hours - 40) / 9)  # a cold front
truth += np.sin(2 * np.pi * hours / 1.3) * np.exp(-(((hours - 20) / 2.5) ** 2))  # a train of waves
measured = truth + rng.normal(0, 0.6, hours.size)
measured[(hours > 55) & (hours < 58)] = np.nan
sensor = xr.DataArray(
    measured,
    {"time": xr.date_range("2024-06-01", periods=hours.size, freq="2min")},
    attrs={"long_name": "simulated air temperature", "units": "°C"},
)
save(xgeb.plot(sensor), "plot")
