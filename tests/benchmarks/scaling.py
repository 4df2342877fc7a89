"""Long series, many means, start-up and large graphs: python tests/benchmarks/scaling.py"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as dsa
import netCDF4
import numpy as np
import xarray as xr
from distributed import Client

import xgeb
from xgeb.archive.formats.inputs import open_file
from xgeb.archive.planning.budget import budget_for
from xgeb.archive.planning.planner import Request, make_plan
from xgeb.archive.planning.storage import Storage
from xgeb.settings import resolve

LONG = """
import resource, time, numpy as np, psutil, xarray as xr, xgeb
x = np.random.default_rng(0).standard_normal({n}, dtype="{dtype}")
x[: x.size // 3] += 5
x[::4] += 1
xgeb.denoise(xr.DataArray(x[:10_000]))
before, times = psutil.Process().memory_info().rss, []
for _ in range(5):
    start = time.perf_counter()
    xgeb.denoise(xr.DataArray(x))
    times.append(time.perf_counter() - start)
peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(min(times), (peak - before) / 2**20, peak / 2**20)
"""
START = """
import time, numpy as np, xarray as xr
walk, noise = np.random.default_rng(0).normal(size=(2, 2048, 32))
values = 0.2 * walk.cumsum(0) + noise + 10 * np.sin(np.arange(2048) / 58)[:, None]
x = xr.DataArray(values.astype("f4"), dims=("time", "x"))
start = time.perf_counter()
import xgeb
imported = time.perf_counter()
x.geb.denoise(method="{method}")
print(imported - start, time.perf_counter() - imported)
"""


def fresh(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, check=True
    )
    return np.array(done.stdout.split(), float)


def long_series():
    print("| one series | seconds | added, MiB | peak, MiB |\n|---|---|---|---|")
    for dtype in ("float32", "float64"):
        short, long = (fresh(LONG.format(n=n, dtype=dtype)) for n in (10**6, 10**7))
        for name, row in (("1 million", short), ("10 million", long), ("ratio", long / short)):
            print(f"| {dtype}, {name} | " + " | ".join(f"{value:.4g}" for value in row) + " |")


def many_means():
    seconds = []
    for n in (10**5, 10**6):
        x, times = np.random.default_rng(0).normal(size=n) + 4 * (np.arange(n) < n // 20), []
        for _ in range(5):
            start = time.perf_counter()
            xgeb.shrink(x)
            times.append(time.perf_counter() - start)
        seconds.append(min(times))
    print(f"shrink: {seconds[0]:.3f} s for 100,000, {seconds[1]:.3f} s for a million")


def start_up():
    print("| method | import, s | first call ever, s | in a later process, s |\n|---|---|---|---|")
    for method in ("geb", "zhang2005"):
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (
                fresh(START.format(method=method), NUMBA_CACHE_DIR=cache) for _ in range(4)
            )
        imported, later = np.min(warm, axis=0)
        print(f"| {method} | {imported:.3f} | {cold[1]:.1f} | {later:.2f} |")


def graphs():
    """Build, and do not run, the graphs for 40 years of days on a quarter-degree grid."""
    shape = {"time": 14610, "lat": 721, "lon": 1440}
    print("| graph | seconds | tasks | largest block, MiB |\n|---|---|---|---|")

    def show(name, start, tasks, block):
        seconds, size = time.perf_counter() - start, 4 * np.prod(block) / 2**20
        print(f"| {name} | {seconds:.1f} | {tasks} | {size:.0f} |")

    with (
        Client(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"),
        tempfile.TemporaryDirectory() as folder,
    ):
        days = dsa.zeros(tuple(shape.values()), chunks=(24, -1, -1), dtype="f4")
        start = time.perf_counter()
        result = xr.DataArray(days, dims=list(shape)).geb.denoise().data
        show("accessor", start, len(result.__dask_graph__()), result.chunksize)
        with netCDF4.Dataset(path := Path(folder, "empty.nc"), "w") as file:
            for name, size in shape.items():
                file.createDimension(name, size)
            file.createVariable("tas", "f4", tuple(shape), zlib=True, chunksizes=(1, 721, 1440))
        unset = dict.fromkeys(["dim", "variables", "sigma", "where", "by", "repeats"])
        storage = Storage.of(None, None)
        request = Request(resolve(), **unset, stderr=False, isel={}, storage=storage)
        start = time.perf_counter()
        (job,) = make_plan([open_file(str(path))], request, budget_for("4GiB", 2)).denoised.values()
        for name, tiling in (
            ("read", job.schedule.stages[0]),
            ("denoised", job.schedule.series_blocks),
        ):
            show(f"denoise_files, {name}", start, len(tiling), tiling.largest)


if __name__ == "__main__":
    for section in (long_series, many_means, start_up, graphs):
        print(f"\n## {section.__name__}\n")
        section()
