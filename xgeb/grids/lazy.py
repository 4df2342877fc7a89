"""Dask: a task for each window, and one for each chunk that joins the windows over it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import dask.array as dsa
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xgeb.arrays import Array, Region, extent, float_type
from xgeb.grids.tiling import Index, WindowGrid, common, reaching


def natural_chunks(mosaic: WindowGrid) -> tuple[tuple[int, ...], ...]:
    """Return chunks that start where the windows do."""
    return tuple(
        tuple(np.diff([*(s.start for s in each), n]).tolist())
        for each, n in zip(mosaic.stretches, mosaic.shape, strict=True)
    )


def map_windows(
    data: dsa.Array, sigma: dsa.Array | Callable[[Region], Array] | None, mosaic: WindowGrid
) -> dsa.Array:
    """Return the job's fields in the chunks of `data`, which hold whole series.

    A known noise level is an array that broadcasts against the data, or reads a region of one.
    """
    arrays: list[Any] = [data, sigma] if isinstance(sigma, dsa.Array) else [data]
    token = tokenize(data, sigma, mosaic.axis, mosaic.across, mosaic.job)
    windows = f"window-{token}"
    name = f"denoise-{token}"
    graph: dict[Any, Any] = {}
    cuts = [_stretches(array) for array in arrays]
    for index in mosaic:
        region = mosaic.region(index)
        parts = [_gathering(*pair, region, mosaic.axis) for pair in zip(arrays, cuts, strict=True)]
        if callable(sigma):
            parts.append((functools.partial(sigma, region),))
        graph[windows, *index] = (mosaic.denoise, *parts)
    for chunk in np.ndindex(data.numblocks):
        region = tuple(each[k] for each, k in zip(cuts[0], chunk, strict=True))
        over = list(reaching(mosaic.stretches, region))
        task = functools.partial(_join, mosaic, region, over)
        graph[name, *chunk] = (task, *((windows, *index) for index in over))
    chunks = list(data.chunks)
    chunks[mosaic.axis] = (mosaic.job.width,)
    layers = HighLevelGraph.from_collections(name, graph, dependencies=arrays)
    return dsa.Array(layers, name, chunks, meta=np.empty((0,) * data.ndim, float_type(data.dtype)))


def _stretches(array: dsa.Array) -> list[list[slice]]:
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
    return [[slice(*pair) for pair in itertools.pairwise(each)] for each in edges]


def _gathering(array: dsa.Array, cuts: list[list[slice]], region: Region, axis: int) -> Any:
    """Return the task that puts a region together. An axis of one value is broadcast later."""
    region = tuple(s if n > 1 else slice(0, 1) for s, n in zip(region, array.shape, strict=True))
    chunks = list(reaching(cuts, region))
    places = [tuple(each[k] for each, k in zip(cuts, chunk, strict=True)) for chunk in chunks]
    task = functools.partial(_gather, region, places, axis)
    return task, *((array.name, *chunk) for chunk in chunks)


def _gather(region: Region, places: list[Region], axis: int, *chunks: Array) -> Array:
    out = np.empty(extent(region), chunks[0].dtype)
    for place, chunk in zip(places, chunks, strict=True):
        inside, source = common(region, place, axis)
        out[inside] = chunk[source]
    return out


def _join(mosaic: WindowGrid, region: Region, indexes: list[Index], *parts: Array) -> Array:
    return mosaic.join(region, dict(zip(indexes, parts, strict=True)).__getitem__)
