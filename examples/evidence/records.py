"""The truths of the comparison: generated signals, and records that packages on PyPI ship."""

from dataclasses import dataclass
from pathlib import Path

import iris_sample_data
import numpy as np
import pvlib
import pywt
import xarray as xr
from signals import SHAPES, signal
from statsmodels.datasets import co2, elnino, nile, sunspots

TIDES = {12.4206: 1.0, 12.0: 0.35, 23.9345: 0.4, 25.8193: 0.25}  # M2, S2, K1, O1; hours: metres


@dataclass
class Record:
    """A series, or maps with time as the first axis."""

    name: str
    values: np.ndarray
    periods: tuple[float, ...] = ()  # of its cycles, in steps; the peers are told, and xgeb is not

    def __post_init__(self):
        self.values = np.array(self.values, float)


def iris(file, variable):
    return xr.load_dataset(Path(iris_sample_data.path) / file)[variable]


def simulated_tide():
    hour = np.arange(30 * 24)
    tide = sum(height * np.cos(2 * np.pi * hour / period) for period, height in TIDES.items())
    surge = 0.8 * np.exp(-abs(hour - 400) / 20)
    return Record("simulated tide and surge", tide + surge, tuple(TIDES))


def simulated_seasons():
    year = np.arange(50 * 12) / 12
    seasons = np.cos(2 * np.pi * year) + 0.3 * np.sin(4 * np.pi * year)
    return Record("simulated seasons and trend", seasons + (year / 50) ** 2, (12,))


# Greensboro, North Carolina, in NREL's TMY3: twelve real months, each taken from another year.
hourly, _ = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
hourly = hourly[["temp_air", "temp_dew", "pressure", "wind_speed"]]
january = hourly.iloc[: 31 * 24]
daily = hourly.groupby(np.arange(len(hourly)) // 24).mean()

# The Met Office's analysis of monthly sea temperatures, and its model's annual air temperatures.
sea = iris("ostia_monthly.nc", "surface_temperature")
air = iris("A1B_north_america.nc", "air_temperature")

TEST_SIGNALS = [Record(name, signal(name, 1024)) for name in SHAPES]
SIMULATED_CYCLES = [simulated_tide(), simulated_seasons()]
SMOOTH = [
    Record("electrocardiogram", pywt.data.ecg()),
    Record("annual sunspots", sunspots.load_pandas().data.SUNACTIVITY),
    Record("hourly pressure", january.pressure, (24,)),
    Record("hourly dew point", january.temp_dew, (24,)),
]
CYCLIC = [
    # The record has gaps of its own until 1985.
    Record("weekly CO2", co2.load_pandas().data.co2["1986":], (365.25 / 7,)),
    Record("monthly Nino 1+2", elnino.load_pandas().data.set_index("YEAR").stack(), (12,)),
    Record("hourly temperature", january.temp_air, (24,)),
]
ROUGH = [
    Record("annual Nile flow", nile.load_pandas().data.volume),
    Record(
        "monthly Darwin SOI", iris("SOI_Darwin.nc", "SOI_Darwin").sel(time=slice("1951", "2010"))
    ),
    Record("daily temperature", daily.temp_air, (365.25,)),
    Record("daily pressure", daily.pressure, (365.25,)),
    Record("hourly wind", january.wind_speed, (24,)),
]
MAPS = [
    Record("sea temperature, east Pacific", sea.sel(longitude=slice(220, 260)), (12,)),
    Record("sea temperature, Indonesia", sea.sel(longitude=slice(100, 140)), (12,)),
    Record("air temperature, North America", air[:60, 6:30, 8:40]),
]
