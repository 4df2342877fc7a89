"""The rule that each level of one series learned, as a curve for a picture."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, float_type
from xgeb.rules.base import Blocks, Method
from xgeb.series.outputs import AxisJob
from xgeb.series.pipeline import denoise_tile

GRID = np.linspace(-8, 8, 161)  # in noise levels
# The default has one rule for a coefficient among small ones, and one for among large ones.
NEIGHBOURS = {"quiet": 0.0, "loud": 100.0}

Curves = dict[str, dict[int, Array]]  # by wavelet and level: t(GRID), a row for each of NEIGHBOURS


def learned_curves(series: Array, sigma: Array | None, job: AxisJob) -> Curves:
    """Return the curves of one series. `sigma` has one value, or one for each sample."""
    curves: Curves = {}

    def watch(wavelet: str, coefficients: Array, spans: Array) -> None:
        curves[wavelet] = {
            j + 1: _probe(job.settings.method, coefficients, spans[0, j : j + 1].copy())
            for j in np.flatnonzero(spans[0]["sigma"] > 0).tolist()
        }

    (order,) = job.segments
    raw = np.array(series[order], float_type(series.dtype), ndmin=2)
    if sigma is not None:
        sigma = sigma[None, order] if sigma.size > 1 else sigma[None]
    plain = dataclasses.replace(job, fields=("denoised",))
    denoise_tile(raw, sigma, job.sampling_of(0), plain, watch)
    return {wavelet: curves[wavelet] for wavelet in job.settings.wavelets if curves.get(wavelet)}


def _probe(method: Method, coefficients: Array, spans: Array) -> Array:
    """Add probes to one level, outside the stretch that its rule learns from, and shrink them."""
    span = spans[0]
    learned = coefficients[span["first"] : span["last"]]
    gap = span["spacing"]
    runs = -(-GRID.size // gap)
    probes = np.empty((len(NEIGHBOURS), runs, 3, gap))  # each run lies between its neighbours
    probes[:] = np.reshape(list(NEIGHBOURS.values()), (-1, 1, 1, 1))
    probes[:, :, 1] = np.resize(GRID, (runs, gap))
    values = np.r_[learned, span["sigma"] * probes.ravel()].astype(learned.dtype)
    span["start"] = span["first"] = 0
    span["last"] = learned.size
    span["stop"] = values.size
    method.shrink(Blocks(values, np.empty_like(values), spans))
    removed = values[learned.size :].reshape(probes.shape)[:, :, 1] / span["sigma"]
    return np.asarray(GRID - removed.reshape(len(NEIGHBOURS), -1)[:, : GRID.size])
