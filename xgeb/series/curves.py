"""The rule that each level of one series learned, as a curve."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, float_type
from xgeb.compiled.workspace import Workspace
from xgeb.rules.base import Blocks, Method
from xgeb.series.fields import AxisJob
from xgeb.series.pipeline import denoise_tile
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform

GRID = np.linspace(-8, 8, 161)  # in noise levels
# The default has one rule for a coefficient among small ones, and one for among large ones.
NEIGHBOURS = {"quiet": 0.0, "loud": 100.0}

Curves = dict[str, dict[int, Array]]  # by wavelet and level: t(GRID), a row for each of NEIGHBOURS


class _Prober:
    """Adds probes to each level, outside the stretch that its rule learns from."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.curves: Curves = {}

    def __call__(self, transform: Transform | RandomDesign) -> None:
        self.curves[transform.wavelet] = {
            j + 1: self._probe(transform.blocks.values, transform.spans[0, j : j + 1].copy())
            for j in np.flatnonzero(transform.spans[0]["sigma"] > 0).tolist()
        }

    def _probe(self, coefficients: Array, spans: Array) -> Array:
        span = spans[0]
        learned, gap = coefficients[span["first"] : span["last"]], span["spacing"]
        runs = -(-GRID.size // gap)
        probes = np.empty((len(NEIGHBOURS), runs, 3, gap))  # each run lies between its neighbours
        probes[:] = np.reshape(list(NEIGHBOURS.values()), (-1, 1, 1, 1))
        probes[:, :, 1] = np.resize(GRID, (runs, gap))
        values = np.r_[learned, span["sigma"] * probes.ravel()].astype(learned.dtype)
        span["start"], span["first"], span["last"], span["stop"] = 0, 0, learned.size, values.size
        self.method.shrink(Blocks(values, np.empty_like(values), spans))
        removed = values[learned.size :].reshape(probes.shape)[:, :, 1] / span["sigma"]
        return np.asarray(GRID - removed.reshape(len(NEIGHBOURS), -1)[:, : GRID.size])


def learned_curves(series: Array, sigma: Array | None, job: AxisJob) -> Curves:
    """Return the curves of one series. `sigma` has one value, or one for each sample."""
    (order,) = job.segments
    raw = np.array(series[order], float_type(series.dtype), ndmin=2)
    known = None if sigma is None else (sigma[order] if sigma.size > 1 else sigma)[None]
    prober, plain = _Prober(job.settings.method), dataclasses.replace(job, fields=("denoised",))
    denoise_tile(raw, known, job.timeline(0), plain, Workspace(raw.dtype), prober)
    return {w: prober.curves[w] for w in job.settings.wavelets if prober.curves.get(w)}
