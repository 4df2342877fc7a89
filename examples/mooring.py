"""A current meter with tides, a storm, spikes and an outage: python examples/mooring.py"""

from pathlib import Path

import numpy as np
import xarray as xr

import xgeb  # noqa: F401  (registers .geb)

Path("output").mkdir(exist_ok=True)

rng = np.random.default_rng(1)
hours = np.arange(14 * 24 * 6) / 6
truth = 18 * np.sin(2 * np.pi * hours / 12.42) + 7 * np.sin(2 * np.pi * hours / 23.93)
truth += 25 * (hours > 130) * np.exp(-abs(hours - 130) / 30)  # the storm's surge
level = 2 + 9 * np.exp(-(((hours - 150) / 25) ** 2))  # its waves
spikes = (rng.random(hours.size) < 0.015) * rng.uniform(30, 70, hours.size)
measured = np.round(truth + level * rng.normal(size=hours.size) + spikes)
measured[(hours > 245) & (hours < 265)] = np.nan
current = xr.DataArray(
    measured,
    {"time": xr.date_range("2024-11-01", periods=hours.size, freq="10min")},
    attrs={"long_name": "simulated eastward current", "units": "cm/s"},
)

report = current.geb.analyze(despike=True)
for name, values in {"measured": current, "denoised": report.denoised}.items():
    print(f"{name}: RMS error {np.sqrt(((values - truth) ** 2).mean()):.2f} cm/s")
print("periods in hours:", (24 * report.cycle_period.dropna("cycle").values).round(2))
print("spikes:", report.spikes.item())
current.geb.plot(despike=True).savefig("output/mooring.png", dpi=100)
