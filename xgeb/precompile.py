"""Compile ahead, for `xgeb compile`: run small jobs that between them reach every kernel.

A kernel is compiled for the types that it is called with, and some kernels run only on data of a
certain kind. So the jobs cover the options and the kinds of series, in both float types.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xgeb import api, normal_means
from xgeb.arrays import Array
from xgeb.compiled import cache, jit, planes
from xgeb.compiled.rows import copy_transposed
from xgeb.compiled.simd import VECTOR
from xgeb.labelled.variable import check_array
from xgeb.options import Options
from xgeb.rules.zhang2005 import Zhang2005
from xgeb.series.rule_curves import learned_curves

Job = Callable[[], object]

FLOATS = ("float32", "float64")
METHODS = ("geb", "zhang2005", "zhang2005-irregular", "sureshrink", "universal")
NOISE_MODELS = ("white", "varying", "red")  # and "auto", the default; "counts" needs its own data
SHORT = 40  # samples
USUAL = 2000
LONG = 300_000
SIDE = 16  # cells of a grid
STEPS = 200  # of a grid


def groups(dtype: str) -> Iterator[tuple[str, list[Job]]]:
    """Yield the jobs for one float type, under the names that they are shown by."""
    kinds = _series(USUAL, dtype)
    uneven = _at_uneven_times(kinds)
    every = [kinds, uneven, kinds.isel(kind=0), _series(SHORT, dtype)]
    jobs = _jobs([*every, _in_bursts(dtype), _series(LONG, dtype).isel(kind=[1, 2, 3])])
    yield "the default", [*jobs, functools.partial(_transpose, dtype)]

    jobs = _jobs([kinds], method=Zhang2005(james_stein=True))
    for method in METHODS:
        for invariant in (None, False):
            jobs += _jobs([kinds, uneven], method=method, invariant=invariant)
        if method != "zhang2005-irregular":  # which needs times
            jobs.append(functools.partial(normal_means.shrink, kinds.values[:, 0], method=method))
    yield "the other methods", [*jobs, *_jobs([kinds], boundary="periodic")]

    jobs = _jobs([abs(10 * kinds).round()], noise="counts")
    for noise in NOISE_MODELS:
        jobs += _jobs([kinds, uneven], noise=noise)
    for sigma in (1.0, 1 + abs(kinds.fillna(0).drop_vars("time")) / 10):
        jobs += _jobs([kinds, uneven], sigma=sigma)
    yield "noise models and sigma", jobs

    yield "angles", _jobs([(20 * kinds) % 360], period=360)
    yield "despike", _jobs(every, despike=True)
    yield "fill", _jobs(every, fill=True)

    grid = _grid(dtype)
    jobs = []
    for values in (grid, grid.where(_clear_sky(grid))):
        jobs += _jobs([values], across=("y", "x"))
        jobs += _jobs([values], across=("y", "x"), despike=True, fill=True)
        jobs += _jobs([values.isel(y=0)], across="x", sigma=1.0)
        jobs += _jobs([values.isel(time=0).rename(y="time")], across="x")
    yield "across", jobs

    yield "plots and files", [functools.partial(_learn_curves, kinds.isel(kind=1)), _shuffle]


def compile_ahead(say: Callable[[str], None]) -> None:
    """Fill the cache, and report each step to `say`."""
    folder = cache.preferred_folder()
    if cache.writable_folder() != folder:
        raise OSError(
            f"Cannot write to {folder}. Run this as the user who installed xgeb, or set "
            "NUMBA_CACHE_DIR to a folder that you can write."
        )
    jit.notice_spent.set()
    _, cpu, _ = cache.target()
    say(f"Compiling for the CPU {cpu}, into {folder}. This takes some minutes.")
    for dtype in FLOATS:
        for name, jobs in groups(dtype):
            say(f"  {dtype}: {name}")
            with jit.exact_types():
                run(jobs)
            if cache.failed_writes:
                raise OSError(f"Cannot write to {folder}: {cache.failed_writes[0]}")
    say("Done.")


def run(jobs: list[Job]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # advice on data that were made to be odd
        for job in jobs:
            job()


def _jobs(arrays: list[xr.DataArray], **options: Any) -> list[Job]:
    """Return both calls for each array: `denoise` takes short cuts that `analyze` cannot."""
    calls = (api.denoise, api.analyze)
    return [functools.partial(call, array, "time", **options) for array in arrays for call in calls]


def _series(length: int, dtype: str) -> xr.DataArray:
    """Return a series of each kind that the estimator treats in a way of its own."""
    rng = np.random.default_rng(0)
    steps = np.arange(length)
    phase = steps / length

    def noise() -> Array:
        return rng.standard_normal(length)

    cycle = 5 * np.sin(steps / 4)
    front = 8 * (phase > 0.6)
    is_missing = (rng.random(length) < 0.1) | (abs(phase - 0.4) < 0.03)
    is_rare = rng.random(length) < 0.01
    kinds = [
        front + noise(),
        cycle + noise(),
        np.where(is_missing, np.nan, cycle + front + noise()),
        cycle + noise() * (1 + 9 * (phase > 0.5)),  # a noisy spell
        np.where(is_missing, np.nan, front + noise() * (1 + 9 * phase)),
        cycle + 3 * np.sin(steps / 3.7) + 2 * np.sin(steps / 2) + np.cumsum(noise()) + noise(),
        cycle * np.sin(7 * phase) + noise(),  # a cycle that swells and fades
        np.cumsum(np.cumsum(noise())) / 100,  # smooth, with no noise
        np.round(5 * np.sin(6 * phase) + noise() / 3),
        np.maximum(noise() - 1, 0),  # as rain is
        front + noise() + 30 * is_rare,
        np.where(is_rare, -9999, noise()),
    ]
    return xr.DataArray(np.stack(kinds, axis=1).astype(dtype), {"time": steps}, ("time", "kind"))


def _at_uneven_times(array: xr.DataArray) -> xr.DataArray:
    intervals = np.random.default_rng(0).uniform(0.2, 1.8, array.sizes["time"])
    return array.assign_coords(time=np.cumsum(intervals))


def _in_bursts(dtype: str) -> xr.DataArray:
    """Return a cycle in noise, sampled for 20 steps in every 200."""
    steps = np.arange(10 * USUAL)
    times = steps[steps % 200 < 20]
    values = 5 * np.sin(times / 4) + np.random.default_rng(0).standard_normal(times.size)
    return xr.DataArray(values.astype(dtype), {"time": times}, "time")


def _grid(dtype: str) -> xr.DataArray:
    """Return a travelling wave in noise."""
    time, y, x = np.ogrid[:STEPS, :SIDE, :SIDE]
    wave = 3 * np.sin(time / 9 + y / 5 + x / 7)
    values = wave + np.random.default_rng(0).standard_normal(wave.shape)
    return xr.DataArray(values.astype(dtype), dims=("time", "y", "x"))


def _clear_sky(grid: xr.DataArray) -> Array:
    time, y, x = np.indices(grid.shape)
    return np.sin(2.1 * time + y / 3) + np.cos(1.3 * time + x / 3) < 0.7


def _learn_curves(series: xr.DataArray) -> None:
    """Do what `plot` does beyond `analyze`, without needing Matplotlib."""
    for method in METHODS:
        options: Options = {"method": method}
        learned_curves(series.values, None, check_array(series, "time", options).job)


def _transpose(dtype: str) -> None:
    """Move tiles as large blocks do, which may be read-only and are cut into strided parts."""
    widths = (VECTOR, 2 * VECTOR)
    for source_width, target_width, is_writable in itertools.product(widths, widths, (True, False)):
        source = np.zeros((VECTOR, source_width), dtype)
        source.flags.writeable = is_writable
        target = np.zeros((VECTOR, target_width), dtype)
        copy_transposed(source[:, :VECTOR], target[:, :VECTOR])


def _shuffle() -> None:
    """Shuffle the bytes of NetCDF chunks of each size of value, as when files are copied."""
    for size in (2, 4, 8):
        for is_writable in (True, False):  # what a decompressor returns is not
            source = np.zeros(2 * size, np.uint8)
            source.flags.writeable = is_writable
            target = np.zeros_like(source)
            planes.split(source.view(f"u{size}"), target.reshape(size, -1))
            planes.join(source.reshape(size, -1), target.view(f"u{size}"))
