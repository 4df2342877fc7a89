"""Time and peak memory of `xgeb denoise` on a file a year, one compressed chunk a day.

python tests/benchmarks/archive.py FOLDER [--gib 0.8 8] [--memory 1GiB] [--across]

FOLDER needs three times the largest size free. Everything written there is removed.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import psutil

YEARS = 40
COPY = """
import sys, xarray as xr
with xr.open_mfdataset(sys.argv[1], data_vars="minimal", chunks={"time": 73}) as dataset:
    storage = {"zlib": True, "complevel": 1, "chunksizes": (1, *dataset.tas.shape[1:])}
    dataset.to_netcdf(sys.argv[2], encoding={"tas": storage})
"""


def year(index, shape):
    rng = np.random.default_rng(index)
    season = 280 + 10 * np.sin(2 * np.pi * np.arange(365, dtype="f4") / 365)
    return season[:, None, None] + rng.standard_normal((365, *shape), dtype="f4")


def generate(folder, gib):
    rows = round(np.sqrt(gib * 2**30 / (4 * 365 * YEARS) / 2))
    shape = (rows, round(gib * 2**30 / (4 * 365 * YEARS * rows)))
    for index in range(YEARS):
        with netCDF4.Dataset(folder / f"tas_{1980 + index}.nc", "w") as file:
            for name, size in zip(("time", "lat", "lon"), (None, *shape), strict=True):
                file.createDimension(name, size)
            days = file.createVariable("time", "f8", ("time",))
            days.setncatts({"units": "days since 1980-01-01", "calendar": "noleap"})
            days[:] = 365 * index + np.arange(365)
            storage = {"zlib": True, "complevel": 1, "chunksizes": (1, *shape)}
            file.createVariable("tas", "f4", ("time", "lat", "lon"), **storage)[:] = year(
                index, shape
            )


def measure(*arguments):
    """Return a Python command's seconds, and the peak of its processes' memory in GiB."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *map(str, arguments)])
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(True))))
        time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return time.perf_counter() - start, peak / 2**30


def compare(folder, flags):
    """Return the cells of a row: the times and their ratio, the peak, and the output's size."""
    pattern, output = folder / "tas_*.nc", folder / "out.nc"
    copying, _ = measure("-c", COPY, pattern, output)
    copied = output.stat().st_size
    output.unlink()
    trial = ["--isel=lat=0:86", "--isel=lon=0:171", *flags]  # compiles what rare series need too
    measure("-m", "xgeb", "denoise", pattern, "-o", output, *trial)
    output.unlink()
    seconds, peak = measure("-m", "xgeb", "denoise", pattern, "-o", output, *flags)
    times = f"{seconds:.1f} | {copying:.1f} | {seconds / copying:.2f}x"
    return f"{times} | {peak:.2f} | {output.stat().st_size / copied:.2f}x"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--gib", type=float, nargs="+", default=[0.8, 8])
    parser.add_argument("--memory", default="1GiB")
    parser.add_argument("--across", action="store_true", help="denoise across lat and lon")
    options = parser.parse_args()
    flags = ["-q", "--memory", options.memory, *["--across=lat", "--across=lon"] * options.across]
    print("| GiB | xgeb, s | xarray copy, s | over the copy | peak, GiB | size over the copy's |")
    print("|---" * 6 + "|")
    for gib in options.gib:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            generate(Path(name), gib)
            print(f"| {gib:g} | {compare(Path(name), flags)} |", flush=True)
