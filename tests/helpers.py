"""Data that several test files use."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

METHODS = ["geb", "zhang2005", "sureshrink", "universal"]


def wave(n):
    t = np.arange(n) / max(n, 1)
    return 5 * np.sin(7 * t) + 4 * (t > 0.6)


def noisy(n=512, series=None, seed=0, dtype=float):
    """Return wave(n) plus unit noise, along "time" and, if asked, "cell"."""
    noise = np.random.default_rng(seed).standard_normal((n, series or 1))
    values = (wave(n)[:, None] + noise).astype(dtype)
    array = xr.DataArray(values, {"time": np.arange(n)}, ("time", "cell"), name="x")
    return array if series else array.isel(cell=0)


def rows(values):
    return xr.DataArray(np.atleast_2d(values), dims=("draw", "time"))


def timed(values, time=None):
    """Return rows of draws along a time coordinate: by default 0, 1, 2, ..."""
    array = rows(values)
    return array.assign_coords(time=np.arange(array.sizes["time"]) if time is None else time)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def coverage(report, truth, where=True):
    """Return the share of the samples whose 95% band holds the truth."""
    inside = (abs(report.denoised - truth) <= 1.96 * report.stderr).values
    return inside[report.denoised.notnull().values & where].mean()


def mse(estimate, truth):
    return float(np.nanmean((np.asarray(estimate) - truth) ** 2))


def write_raw(
    path, variables, start=0, form="NETCDF4", time_units="days since 2000-01-01", **storage
):
    """Write {name: (dims, stored values, attributes)} untouched, with a time coordinate."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dims, values, _ in variables.values():
            for dim, size in zip(dims, np.shape(values), strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim == "time" else size)
                if dim == "time":
                    time = ("time",), start + np.arange(size, dtype=float), {"units": time_units}
        for name, (dims, values, attrs) in ({"time": time} | variables).items():
            options = storage if len(dims) > 1 and "time" in dims else {}
            fill = attrs.get("_FillValue")
            created = file.createVariable(
                name, np.asarray(values).dtype, dims, fill_value=fill, **options
            )
            created.set_auto_maskandscale(False)
            created.setncatts({k: v for k, v in attrs.items() if k != "_FillValue"})
            created[...] = values
    return path


def need_filter(name):
    """Skip the test if netCDF4 lacks this compression, as its older wheels do."""
    with netCDF4.Dataset("probe", "w", diskless=True) as file:
        if name in ("zstd", "bzip2") and not getattr(file, f"has_{name}_filter")():
            pytest.skip(f"this netCDF4 has no {name}")


def read_masked(path, name):
    """Read as netCDF4-python does, with NaN where it masks."""
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][...].astype(float), np.nan)
