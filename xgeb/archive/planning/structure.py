"""The joined files as xarray objects, with the few values that choices are made from."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import Key, Tree, whole
from xgeb.archive.joining import template
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.planning.blocks import CHUNK_COPIES
from xgeb.archive.planning.budget import ALWAYS_ALLOWED_BYTES, Budget, too_large
from xgeb.archive.planning.file_trust import read_text
from xgeb.arrays import Array, Region
from xgeb.labelled import dimension, reading
from xgeb.memory import format_bytes

MOST_INFLATED = 1 << 31  # bytes, for one look at a variable's values
BYTES_PER_STEP = 32  # of a coordinate: about four arrays of float64, as it is decoded and ordered
LARGEST_EXACT = 2**53  # float64 holds every whole number up to this


def datasets(
    joined: MultiFileDataset,
    tree: Tree,
    budget: Budget,
    series_bytes: Callable[[int], int],
    by: object,
) -> dict[str, xr.Dataset]:
    """Return a Dataset for each group, whose data variables have readers in place of values.

    `series_bytes` tells what a series of some length takes, for a refusal to name enough.
    """
    groups = template.datasets(
        tree, functools.partial(_read_coordinate, joined, budget, series_bytes), by
    )
    for path, dataset in groups.items():
        for name in dataset.data_vars:
            reader = functools.partial(_read_region, joined, budget, (path, str(name)))
            dataset.variables[name].encoding[reading.READER] = reader
    return dimension.with_inherited(groups)


def _read_coordinate(
    joined: MultiFileDataset, budget: Budget, series_bytes: Callable[[int], int], key: Key
) -> Array:
    """Return a variable that orders or groups the samples; refuse one that does not fit."""
    source = joined.stored(key)
    length = source.shape[0]
    inflating = CHUNK_COPIES * source.chunk_bytes
    if BYTES_PER_STEP * length > budget.usable:
        what = f"A series of {length:,} samples along {key[1]}"
        raise too_large(what, max(series_bytes(length), inflating), budget)
    if inflating > max(budget.usable, ALWAYS_ALLOWED_BYTES):
        what = f"A disk chunk of {format_bytes(source.chunk_bytes)} in {key[1]}"
        raise too_large(what, inflating + source.chunk_bytes, budget)
    if source.dtype.kind not in "fiu":
        return source.read(whole(source.shape))
    values = joined.decoded(key, check_range=False).read(whole(source.shape))
    if (abs(values) > LARGEST_EXACT).any() and not np.isnan(
        values
    ).any():  # floats would round these
        exact = joined.retimed(key) or source
        return exact.read(whole(source.shape))
    return values


def _read_region(
    joined: MultiFileDataset, budget: Budget, key: Key, region: Region
) -> Array | None:
    """Return None where one disk chunk would not fit. The plan refuses that later, with figures."""
    source = joined.stored(key)
    if CHUNK_COPIES * source.chunk_bytes > budget.usable:
        return None
    if source.dtype.kind not in "fiu":
        return read_text(source, region)
    return joined.decoded(key, check_range=False).read(source.affordable(region, MOST_INFLATED))
