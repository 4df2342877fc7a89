"""A cluster job that outlasts its queue's time limit: python examples/cluster_job.py

It needs the extra `cluster`. On a real queue, the job script is the command that this prints, and
you submit it again until it succeeds.
"""

import contextlib
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import LocalCluster

FOLDER = Path("output/archive")
OUTPUT = FOLDER / "clean.nc"


def write_years():
    for year in range(2001, 2009):
        days = xr.date_range(f"{year}-01-01", f"{year}-12-31")
        season = 283 - 10 * np.cos(2 * np.pi * np.arange(days.size) / days.size)
        tas = season[:, None, None] + np.random.default_rng(year).normal(size=(days.size, 48, 64))
        ds = xr.Dataset(
            {"tas": (("time", "y", "x"), tas.astype("f4"), {"units": "K"})}, {"time": days}
        )
        encoding = {"tas": {"zlib": True, "complevel": 1, "chunksizes": (1, 48, 64)}}
        ds.to_netcdf(FOLDER / f"tas_{year}.nc", encoding=encoding)


def kept_megabytes():
    size = 0
    with contextlib.suppress(FileNotFoundError):  # the job removes what it no longer needs
        for path in FOLDER.glob(".xgeb-resume-*/**/*"):
            size += path.stat().st_size
    return size / 1e6


def submit(arguments):
    """Run xgeb, and stop it as a queue would: here, once it has kept another 20 MB of work."""
    limit = kept_megabytes() + 20
    with subprocess.Popen([sys.executable, "-m", "xgeb", *arguments]) as job:
        while job.poll() is None and kept_megabytes() < limit:
            time.sleep(0.01)
        job.terminate()
    if job.returncode == 1:
        sys.exit("The job failed.")


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    OUTPUT.unlink(missing_ok=True)
    write_years()
    kept = []
    with LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        arguments = [
            "denoise",
            f"{FOLDER}/tas_*.nc",
            "-o",
            str(OUTPUT),
            "--resume",
            "--memory",
            "600MiB",
        ]
        arguments += ["--scheduler", cluster.scheduler_address]
        print("xgeb", *arguments, flush=True)
        while not OUTPUT.exists():
            submit(arguments)
            kept.append(kept_megabytes())

    noisy, clean = (
        xr.load_dataarray(FOLDER / name)[:365, 20, 30] for name in ("tas_2001.nc", "clean.nc")
    )
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3), width_ratios=[1, 2], layout="constrained"
    )
    left.bar([f"{k + 1}" for k in range(len(kept))], kept)
    left.text(len(kept) - 1, 1, "finished", ha="center", rotation=90)
    left.set(xlabel="try", ylabel="MB", title="work kept for the next try")
    noisy.plot(ax=right, ls="", marker=".", ms=3, color="0.6")
    clean.plot(ax=right)
    right.set(xlabel="", title="one cell's first year, before and after")
    figure.savefig("output/cluster_job.png", dpi=100)
