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
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import psutil
import pywt
import xarray as xr
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_wavelet

import xgeb
from xgeb.compiled import jit

SHAPES = [(14610, 1024), (1461, 8192), (365, 16384)]
STAGES = {
    "transpose": ["_transpose"],
    "gaps and centring": ["_condense", "_subtract"],
    "noise level": ["_medians", "_reweight", "_count_above"],
    "transform": ["lay_out", "forward"],
    "switch and bins": ["estimate_kappa", "_survey"],
    "fit": ["_fit"],
    "rule": ["_apply", "soft_threshold", "_shrink"],
    "inverse": ["inverse"],
    "blend": ["_blend"],
}
HOT = "_condense forward _medians _reweight estimate_kappa _survey _fit _apply inverse _blend"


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
    print("| time x series | default, s | over recipe | over scikit-image |", end="")
    print(" zhang2005 over recipe | default / copy | zhang2005 / copy |\n" + "|---" * 7 + "|")
    for shape in SHAPES:
        data = archive(*shape, walk)
        t = race(
            {
                "geb": lambda data=data: data.geb.denoise("time"),
                "zhang": lambda data=data: data.geb.denoise("time", method="zhang2005"),
                "recipe": lambda data=data: peer(recipe, data),
                "skimage": lambda data=data: peer(denoise_wavelet, data, vectorize=True),
                "copy": lambda data=data: data.copy(data=data.data.map_blocks(np.copy)),
            }
        )
        ratios = [t["recipe"] / t["geb"], t["skimage"] / t["geb"], t["recipe"] / t["zhang"]]
        ratios += [t["geb"] / t["copy"], t["zhang"] / t["copy"]]
        cells = " | ".join(f"{ratio:.2f}x" for ratio in ratios)
        print(f"| {shape[0]} x {shape[1]} | {t['geb']:.3f} | {cells} |")


def variants(walk):
    print(
        "| time x series | two threads over one | float64 | time last | 10% gaps | red | varying |"
    )
    print("|---" * 7 + "|")
    for shape in SHAPES:
        data = archive(*shape, walk)
        values = data.values
        gaps = np.where(np.random.default_rng(1).random(shape) < 0.1, np.nan, values)
        cases = {
            "plain": (data, {}),
            "one thread": (data, {}),
            "float64": (data.astype(float).persist(), {}),
            "last": (data.T.copy(data=values.T.copy()).chunk(data.chunksizes), {}),
            "gaps": (data.copy(data=gaps).chunk(data.chunksizes), {}),
            "red": (data, {"noise": "red"}),
            "varying": (data, {"noise": "varying"}),
        }
        runs = {k: lambda c=c: c[0].geb.denoise("time", **c[1]) for k, c in cases.items()}
        pairs = [race({"plain": runs["plain"], name: runs[name]}) for name in list(runs)[1:]]
        cells = " | ".join(f"{t.popitem()[1] / t['plain']:.2f}x" for t in pairs)
        print(f"| {shape[0]} x {shape[1]} | {cells} |")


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


def trade_off(walk):
    """Speed on the longest series, and the error on the standard signals, by choice of wavelets."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
    from accuracy import draws, geometric_mean, standard_cases

    data, choices = (
        archive(*SHAPES[0], walk),
        ["haar", "sym8", ("haar", "sym8"), ("haar", "db2", "sym8")],
    )
    runs = {w: lambda w=w: data.geb.denoise("time", wavelet=w) for w in choices}
    t = race(runs | {"recipe": lambda: peer(recipe, data)})
    print("| wavelet | over recipe | error |\n|---|---|---|")
    for w in choices:
        cases = enumerate(standard_cases().values())
        errors = [((xgeb.denoise(draws(f, k), wavelet=w) - f) ** 2).mean() for k, f in cases]
        print(f"| {w} | {t['recipe'] / t[w]:.2f}x | {geometric_mean(errors):.4f} |")


@contextlib.contextmanager
def timed_kernels():
    spent, call = collections.Counter(), jit.Kernel.__call__

    def timed(kernel, *args):
        start = time.perf_counter()
        result = call(kernel, *args)
        spent[kernel.__name__] += time.perf_counter() - start
        return result

    with mock.patch.object(jit.Kernel, "__call__", timed):
        yield spent


def stages(walk):
    print(f"| method, length | ns a sample | {' | '.join(STAGES)} | Python, Dask |")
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
    """Count packed arithmetic in the hot kernels. Cached code has no listing, so compile afresh."""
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
        if kernel.__name__ in HOT.split():
            listing = numba.njit([signature], **kernel.flags)(kernel.function).inspect_asm(
                signature
            )
            widest = next((r for r in ("zmm", "ymm", "xmm") if r in listing), "other")
            taps = "".join(
                f", {len(t) * len(t[0]) // 2} taps"
                for t in signature[3:4]
                if isinstance(t, numba.types.UniTuple)
            )
            name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}{taps}"
            print(f"| {name} | {len(packed.findall(listing))} | {widest} |")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (peers, variants, across, trade_off, stages, assembly)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--walk", type=float, default=0.1, help="the random walk's step")
    arguments = parser.parse_args()
    for section in arguments.sections or sections:
        print(f"\n## {section}\n")
        psutil.cpu_times_percent()
        sections[section](arguments.walk)
        if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) > 2:
            print(f"\nThe host took {stolen:.0f}% of this virtual machine's time: times are noisy.")
