"""The accessor on small workers: a file a year, one compressed chunk a day, denoised to Zarr.

python tests/benchmarks/cluster.py FOLDER TRIES [--threads 2] [--cold] [--analyze]

Each try starts two workers of 1 GiB on this machine. It passes if it ends in time, no worker was
restarted, and the output is right. FOLDER needs 4 GiB free. Everything written there is removed.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster

import xgeb

DAYS = 365
PATIENCE = 900  # seconds, after which a try counts as hung


def generate(folder, years, side):
    season = 280 + 10 * np.sin(2 * np.pi * np.arange(DAYS, dtype="f4") / DAYS)
    for year in range(years):
        noise = np.random.default_rng(year).standard_normal((DAYS, side, side), dtype="f4")
        days = ("time", DAYS * year + np.arange(DAYS), {"units": "days since 1980-01-01"})
        tas = (("time", "lat", "lon"), season[:, None, None] + noise)
        storage = {"zlib": True, "complevel": 1, "chunksizes": (1, side, side)}
        dataset = xr.Dataset({"tas": tas}, {"time": days})
        dataset.to_netcdf(folder / f"tas_{1980 + year}.nc", encoding={"tas": storage})


def run(folder, options):
    """Make one try. It raises if it fails."""
    warnings.filterwarnings("ignore", module="zarr")  # on what its format has yet to specify
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=options.threads,
            memory_limit=options.memory,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=folder,
            silence_logs="ERROR",
        ) as cluster,
        Client(cluster) as client,
        xr.open_mfdataset(str(folder / "tas_*.nc"), chunks={"time": options.chunk}) as dataset,
    ):
        processes = client.run(os.getpid)
        if options.analyze:
            result = xgeb.analyze(dataset.tas, "time")
        else:
            result = dataset.tas.geb.denoise("time").to_dataset(name="denoised")
        result.to_zarr(folder / "out.zarr", mode="w")
        if client.run(os.getpid) != processes:
            raise RuntimeError("A worker was restarted.")


def is_right(folder):
    """Return whether every series was written, and has lost most of its noise of 1."""
    with xr.open_zarr(folder / "out.zarr") as output:
        denoised = output.denoised
        error = denoised - denoised.isel(lat=0, lon=0, drop=True).compute()
        return bool((error.std("time", skipna=False) < 0.5).all())


def measure(folder, options):
    """Return whether a try passed, its seconds, and the peak of its largest worker in MiB."""
    process = multiprocessing.get_context("spawn").Process(target=run, args=(folder, options))
    start = time.perf_counter()
    process.start()
    peak = 0
    while process.is_alive() and time.perf_counter() - start < PATIENCE:
        with contextlib.suppress(psutil.Error):
            for worker in psutil.Process(process.pid).children():
                peak = max(peak, worker.memory_info().rss)
        time.sleep(0.05)
    seconds = time.perf_counter() - start
    if process.is_alive():
        for worker in psutil.Process(process.pid).children():
            worker.kill()
        process.kill()
    process.join()
    return process.exitcode == 0 and is_right(folder), seconds, peak >> 20


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("tries", type=int)
    parser.add_argument("--threads", type=int, default=1, help="of each worker")
    parser.add_argument("--memory", default="1GiB", help="of each worker")
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--side", type=int, default=240, help="cells along lat and along lon")
    parser.add_argument("--chunk", type=int, default=DAYS, help="days in a Dask chunk")
    parser.add_argument("--cold", action="store_true", help="start with an empty kernel cache")
    parser.add_argument("--analyze", action="store_true", help="write all of analyze's results")
    options = parser.parse_args()
    passes = 0
    print("| try | passed | seconds | a worker's peak, MiB |")
    print("|---" * 4 + "|")
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        generate(folder, options.years, options.side)
        for attempt in range(1, options.tries + 1):
            if options.cold:
                os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
            passed, seconds, peak = measure(folder, options)
            passes += passed
            print(
                f"| {attempt} | {'yes' if passed else 'NO'} | {seconds:.0f} | {peak} |", flush=True
            )
    print(f"{passes} of {options.tries} passed.")
    sys.exit(passes < options.tries)
