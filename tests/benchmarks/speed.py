"""xgeb beside the hand-written PyWavelets recipe and scikit-image, on two threads.

Run it with nothing else running: python tests/benchmarks/speed.py [section ...]
"""

import argparse
import collections
import contextlib
import functools
import re
import sys
import time
import timeit
from unittest import mock

import numba
import numpy as np
import psutil
import pywt
import xarray as xr
from scipy import fft
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_wavelet

import xgeb
from xgeb.compiled import jit

SHAPES = [(14610, 1024), (1461, 8192), (365, 16384)]
STAGES = {  # by the layer that a kernel is in
    "gathering and checks": ["compiled", "series", "diagnostics"],
    "cycles": ["cycles"],
    "noise level": ["noise"],
    "DWT and inverse": ["wavelets"],
    "rules": ["rules"],
    "blend": ["sure"],
}
PLAIN = {"noise": "white", "cycles": False}


def archive(steps, series, walk):
    """A seasonal cycle, a random walk and unit noise: float32, time first, eight chunks."""
    rng = np.random.default_rng(0)
    values = walk * rng.standard_normal((steps, series), dtype=np.float32).cumsum(axis=0)
    values += 10 * np.sin(2 * np.pi * np.arange(steps) / 365.25)[:, None]
    values += rng.standard_normal((steps, series), dtype=np.float32)
    return xr.DataArray(values, dims=("time", "cell")).chunk(cell=series // 8)


def recipe(block):
    coarse, *details = pywt.wavedec(block, "sym8", axis=-1)
    sigma = np.median(np.abs(details[-1]), axis=-1, keepdims=True) / 0.6745
    threshold = sigma * float(np.sqrt(2 * np.log(block.shape[-1])))
    details = [pywt.threshold(d, threshold, "soft") for d in details]
    return pywt.waverec([coarse, *details], "sym8", axis=-1)[..., : block.shape[-1]]


def peer(function, data, **options):
    return xr.apply_ufunc(
        function,
        data,
        input_core_dims=[["time"]],
        output_core_dims=[["time"]],
        dask="parallelized",
        output_dtypes=[data.dtype],
        **options,
    )


def race(contenders, rounds=9):
    """Return each one's best time. They take turns, so that a busy spell hits all alike."""
    best = dict.fromkeys(contenders, np.inf)
    for turn in range(rounds):
        for name, build in contenders.items():
            if turn < 2 or best[name] < 1:
                start = time.perf_counter()
                build().compute(scheduler="threads", num_workers=1 if name == "one thread" else 2)
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def peers(walk):
    print("| time x series | default, s | default | white, no cycles | zhang2005 |", end="")
    print(" default over scikit-image | zhang2005, in copies |\n" + "|---" * 7 + "|")
    for shape in SHAPES:
        data = archive(*shape, walk)
        denoise = functools.partial(data.geb.denoise, "time")
        t = race(
            {
                "geb": denoise,
                "white": functools.partial(denoise, **PLAIN),
                "zhang": functools.partial(denoise, method="zhang2005"),
                "recipe": functools.partial(peer, recipe, data),
                "skimage": functools.partial(peer, denoise_wavelet, data, vectorize=True),
                "copy": lambda data=data: data.copy(data=data.data.map_blocks(np.copy)),
            }
        )
        ratios = [t["recipe"] / t[name] for name in ("geb", "white", "zhang")]
        ratios += [t["skimage"] / t["geb"], t["zhang"] / t["copy"]]
        cells = " | ".join(f"{ratio:.2f}x" for ratio in ratios)
        print(f"| {shape[0]} x {shape[1]} | {t['geb']:.3f} | {cells} |")


def one_series(walk):
    """One call for one short series, as in a loop over stations."""
    bare = archive(2000, 8, walk).isel(cell=0).astype(float).load()
    dated = bare.assign_coords(time=xr.date_range("2000-01-01", periods=2000))
    calls = {
        "scikit-image": functools.partial(denoise_wavelet, bare.values),
        "xgeb, without a coordinate": functools.partial(bare.geb.denoise, "time"),
        "xgeb, with dates": functools.partial(dated.geb.denoise, "time"),
    }
    best = dict.fromkeys(calls, np.inf)
    for _ in range(20):
        for name, call in calls.items():
            best[name] = min(best[name], timeit.timeit(call, number=20) / 20)
    print("| 2000 samples | ms | time over scikit-image's |\n|---|---|---|")
    for name, seconds in best.items():
        print(f"| {name} | {1e3 * seconds:.2f} | {seconds / best['scikit-image']:.1f}x |")


def other_inputs(values):
    """Return each case's values and options."""
    rng, season = np.random.default_rng(1), np.sin(np.arange(len(values)) / 58)[:, None]
    louder = (3 * season**2 * rng.standard_normal(values.shape)).astype(np.float32)
    levels = np.broadcast_to(np.hypot(1, 3 * season**2), values.shape).astype(np.float32)
    sigma = xr.DataArray(levels, dims=("time", "cell"))
    counts = rng.poisson(np.maximum(values + 20, 0)).astype(np.float32)
    spiky = values + np.float32(20) * (rng.random(values.shape) < 0.01)
    return {
        "one thread": (values, {}),
        "float64": (values.astype(float), {}),
        "noise that varies": (values + louder, {}),
        "a sigma for each sample": (values + louder, {"sigma": sigma}),
        "coarse rounding": (3 * np.round(values / 3), {}),
        "50% gaps": (np.where(rng.random(values.shape) < 0.5, np.nan, values), {}),
        "red": (values, {"noise": "red"}),
        "counts": (counts, {"noise": "counts"}),
        "despike": (spiky, {"despike": True}),
    }


def variants(walk):
    rows = collections.defaultdict(list)
    for shape in SHAPES:
        data = archive(*shape, walk)
        for name, (values, options) in other_inputs(data.values).items():
            case = data.copy(data=values).chunk(data.chunksizes)
            other = functools.partial(case.geb.denoise, "time", **options)
            t = race({"plain": functools.partial(data.geb.denoise, "time"), name: other}, rounds=4)
            rows[name].append(f"{t[name] / t['plain']:.1f}x")
    print("| case | " + " | ".join(f"{a} x {b}" for a, b in SHAPES) + " |\n" + "|---" * 4 + "|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")


def across(walk):
    """The default beside `across` on a grid: plain, with a third under cloud, and with a front."""
    steps, side = 1461, 96
    values = archive(steps, side * side, walk).values.reshape(steps, side, side)
    t, y, x = np.ogrid[:steps, :side, :side]
    cover = gaussian_filter(np.random.default_rng(1).random(values.shape, np.float32), (0.5, 3, 3))
    cases = {
        "plain": values,
        "front": values + np.float32(8) * (x + y // 2 > 72 + 60 * np.sin(t / 20)),
        "cloud": np.where(cover > np.quantile(cover, 2 / 3), np.nan, values),
    }
    print(f"| {steps} x {side} x {side} | default, s | across, s | ratio |\n" + "|---" * 4 + "|")
    for name, case in cases.items():
        data = xr.DataArray(case, dims=("time", "y", "x")).chunk(y=side // 8)
        default = functools.partial(data.geb.denoise, "time")
        best = race({"default": default, "across": functools.partial(default, across=("y", "x"))})
        alone, shared = best.values()
        print(f"| {name} | {alone:.3f} | {shared:.2f} | {shared / alone:.1f}x |")


@contextlib.contextmanager
def timed_kernels():
    spent = collections.Counter()

    def timed(function):
        def call(first, *args, **keywords):
            caller = sys._getframe(1).f_globals["__name__"]
            module = first.__module__ if isinstance(first, jit.Kernel) else caller
            start = time.perf_counter()
            result = function(first, *args, **keywords)
            spent[module.split(".")[1]] += time.perf_counter() - start
            return result

        return call

    with (
        mock.patch.object(jit.Kernel, "__call__", timed(jit.Kernel.__call__)),
        mock.patch.object(fft, "rfft", timed(fft.rfft)),
    ):
        yield spent


def stages(walk):
    print(f"| method, length | ns a sample | {' | '.join(STAGES)} | NumPy, Python, Dask |")
    print("|---" * (len(STAGES) + 3) + "|")
    for method in ("geb", "zhang2005"):
        for shape in SHAPES:
            lazy, runs = archive(*shape, walk).geb.denoise("time", method=method), []
            for _ in range(4):
                with timed_kernels() as spent:
                    start = time.perf_counter()
                    lazy.compute(scheduler="synchronous")
                    runs.append((time.perf_counter() - start, spent))
            total, spent = min(runs, key=lambda run: run[0])
            shares = [sum(spent[name] for name in names) / total for names in STAGES.values()]
            cells = " | ".join(f"{share:.0%}" for share in (*shares, 1 - sum(shares)))
            print(f"| {method}, {shape[0]} | {1e9 * total / np.prod(shape):.1f} | {cells} |")


def assembly(walk):
    """Count packed arithmetic in the core. Cached code has no listing, so compile afresh."""
    used, call = {}, jit.Kernel.__call__

    def note(kernel, *args):
        used[kernel, tuple(map(numba.typeof, args))] = None
        return call(kernel, *args)

    with mock.patch.object(jit.Kernel, "__call__", note):
        for method in ("geb", "zhang2005"):
            xgeb.denoise(archive(2048, 8, walk).load(), method=method)
    packed = re.compile(
        r"^\s+v?(f?n?m(add|sub)\d*|mul|add|sub|min|max|cmp\w*)p[sd]\s|vp(max|min)|\.4s", re.M
    )
    print("| kernel | vector instructions | widest register |\n|---|---|---|")
    for kernel, signature in used:
        if kernel.__module__.split(".")[1] in ("wavelets", "rules", "sure"):
            listing = numba.njit([signature], **kernel.flags)(kernel.function).inspect_asm(
                signature
            )
            widest = next((r for r in ("zmm", "ymm", "xmm") if r in listing), "other")
            name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
            print(f"| {name} | {len(packed.findall(listing))} | {widest} |")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (peers, one_series, variants, across, stages, assembly)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--walk", type=float, default=0.2, help="the random walk's step")
    arguments = parser.parse_args()
    for section in arguments.sections or sections:
        print(f"\n## {section}\n")
        psutil.cpu_times_percent()
        sections[section](arguments.walk)
        if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) > 2:
            print(f"\nThe host took {stolen:.0f}% of this virtual machine's time: times are noisy.")
