"""The joined record as xarray objects, with the few values that choices are made from."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import Key, Tree, whole
from xgeb.archive.joining import template
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.planning.blocks import CHUNK_COPIES
from xgeb.archive.planning.budget import Budget, too_large
from xgeb.arrays import Array, Region
from xgeb.labelled import dimension, sampling
from xgeb.memory import format_bytes

MOST_INFLATED = 1 << 31  # bytes, for one look at a variable's values


def datasets(
    record: MultiFileDataset, tree: Tree, budget: Budget, series_bytes: Callable[[int], int]
) -> dict[str, xr.Dataset]:
    """`series_bytes` tells what a series of some length takes, for a refusal to name enough."""
    groups = template.datasets(tree, functools.partial(_whole, record, budget, series_bytes))
    for path, dataset in groups.items():
        for name in dataset.data_vars:
            reader = functools.partial(_part, record, budget, (path, str(name)))
            dataset.variables[name].encoding[sampling.READER] = reader
    return dimension.with_inherited(groups)


def _whole(
    record: MultiFileDataset, budget: Budget, series_bytes: Callable[[int], int], key: Key
) -> Array:
    source = record.stored(key)
    length = source.shape[0]
    reading = CHUNK_COPIES * source.chunk_bytes
    if 32 * length > budget.usable:
        what = f"A series of {length:,} samples along {key[1]}"
        raise too_large(what, max(series_bytes(length), reading), budget)
    if reading > max(budget.usable, 64 << 20):
        what = f"A disk chunk of {format_bytes(source.chunk_bytes)} in {key[1]}"
        raise too_large(what, reading + source.chunk_bytes, budget)
    if source.dtype.kind not in "fiu":
        return source.read(whole(source.shape))
    values = record.decoded(key, check_range=False).read(whole(source.shape))
    if (abs(values) > 2**53).any() and not np.isnan(values).any():  # floats would round these
        exact = record.retimed(key) or source
        return exact.read(whole(source.shape))
    return values


def _part(record: MultiFileDataset, budget: Budget, key: Key, region: Region) -> Array | None:
    """Return None where one disk chunk would not fit. The plan refuses that later, with figures."""
    source = record.decoded(key, check_range=False)
    fits = CHUNK_COPIES * source.chunk_bytes <= budget.usable
    return source.read(source.affordable(region, MOST_INFLATED)) if fits else None
