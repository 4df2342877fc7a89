"""The joined record as xarray objects, with the few values that choices are made from."""

import functools
import math

import numpy as np
import xarray as xr

from xgeb.archive.formats.model import Key, Region, Tree, whole
from xgeb.archive.joining import skeleton
from xgeb.archive.joining.record import Record
from xgeb.archive.planning.blocks import CHUNK_COPIES
from xgeb.archive.planning.budget import Budget, too_large
from xgeb.arrays import Array
from xgeb.labelled import dimension, sampling


def datasets(record: Record, tree: Tree, budget: Budget) -> dict[str, xr.Dataset]:
    groups = skeleton.datasets(tree, functools.partial(_whole, record, budget))
    for path, dataset in groups.items():
        for name in dataset.data_vars:
            reader = functools.partial(_part, record, budget, (path, str(name)))
            dataset.variables[name].encoding[sampling.READER] = reader
    return dimension.with_inherited(groups)


def _whole(record: Record, budget: Budget, key: Key) -> Array:
    source = record.stored(key)
    if (needed := 32 * source.shape[0]) > budget.usable:
        raise too_large(f"A series of {source.shape[0]:,} samples along {key[1]}", needed, budget)
    if source.dtype.kind not in "fiu":
        return source.read(whole(source.shape))
    values = record.decoded(key, check_range=False).read(whole(source.shape))
    if (abs(values) > 2**53).any() and not np.isnan(values).any():  # floats would round these
        exact = record.retimed(key) or source
        return exact.read(whole(source.shape))
    return values


def _part(record: Record, budget: Budget, key: Key, region: Region) -> Array | None:
    """Return None where one disk chunk would not fit. The plan refuses that later, with figures."""
    source = record.decoded(key, check_range=False)
    fits = CHUNK_COPIES * math.prod(source.chunks) * source.dtype.itemsize <= budget.usable
    return source.read(region) if fits else None
