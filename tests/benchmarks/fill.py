"""The cost of filling gaps: python tests/benchmarks/fill.py

It compares with whittaker-eilers and pyDINEOF where those are installed.
"""

import contextlib
import io
import time
import tracemalloc

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import xgeb

rng = np.random.default_rng(0)


def seconds(function, rounds=3):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def records(steps, series, missing):
    """Return seasonal series without gaps, and the same with short runs missing."""
    shape = (steps, series)
    season = 10 * np.sin(2 * np.pi * np.arange(steps) / 365.25)[:, None]
    values = season + 0.2 * rng.normal(size=shape).cumsum(axis=0) + rng.normal(size=shape)
    whole = xr.DataArray(values.astype("f4"), dims=("time", "cell"))
    cover = gaussian_filter1d(rng.normal(size=shape), 1, axis=0)
    return whole, whole.where(cover < np.quantile(cover, 1 - missing))


def whittaker(values):
    from whittaker_eilers import WhittakerSmoother

    for series in values.T:
        weights = np.isfinite(series).astype(float).tolist()
        smoother = WhittakerSmoother(lmbda=10, order=2, data_length=series.size, weights=weights)
        smoother.smooth_optimal(np.nan_to_num(series).tolist())


def series():
    print("| time x series | fill, s | over the plain default | speed over whittaker-eilers |")
    for steps, count in ((14610, 128), (1461, 1024)):
        whole, gappy = records(steps, count, 0.25)
        plain = seconds(lambda whole=whole: xgeb.denoise(whole, "time"))
        filled = seconds(lambda gappy=gappy: xgeb.denoise(gappy, "time", fill=True))
        speed = "not installed"
        with contextlib.suppress(ImportError):
            peer = seconds(lambda gappy=gappy: whittaker(gappy.values[:, :8]), 1) * count / 8
            speed = f"{peer / filled:.0f}x"
        print(f"| {steps} x {count} | {filled:.2f} | {filled / plain:.1f}x | {speed} |")


def dineof(maps):
    from pydineof import run_2D

    with contextlib.redirect_stdout(io.StringIO()):
        run_2D(maps, nev=5, ncv=11)


def grids():
    shape = (365, 48, 48)
    truth = 25 * gaussian_filter(rng.normal(size=shape), 3)
    cloud = gaussian_filter(rng.normal(size=shape), (0.5, 3, 3))
    values = np.where(
        cloud < np.quantile(cloud, 0.75), truth + 0.3 * rng.normal(size=shape), np.nan
    )
    coords = {"time": xr.date_range("2023", periods=365), "lat": range(48), "lon": range(48)}
    maps = xr.DataArray(values.astype("f4"), coords)
    plain = seconds(lambda: xgeb.denoise(maps, "time", across=("lat", "lon")), 2)
    filled = seconds(lambda: xgeb.denoise(maps, "time", across=("lat", "lon"), fill=True), 2)
    print(f"maps of {shape}: {filled:.2f} s, {filled / plain:.2f}x across without filling")
    with contextlib.suppress(ImportError):
        print(f"pyDINEOF: {seconds(lambda: dineof(maps), 1):.2f} s")


def scaling():
    print("| missing | length | time at ten times the length | memory |")
    for missing in (0.25, 0.9):
        costs = []
        for steps in (10_000, 100_000, 1_000_000):
            _, gappy = records(steps, 1, missing)
            elapsed = seconds(lambda gappy=gappy: xgeb.denoise(gappy, "time", fill=True))
            tracemalloc.start()
            xgeb.denoise(gappy, "time", fill=True)
            costs.append((elapsed, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
            if len(costs) > 1:
                slower, larger = np.divide(costs[-1], costs[-2])
                print(f"| {missing:.0%} | {steps // 10:,} | {slower:.1f}x | {larger:.1f}x |")


if __name__ == "__main__":
    series()
    grids()
    scaling()
