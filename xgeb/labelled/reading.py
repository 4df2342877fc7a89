"""A variable's values with NaN at their gaps: from memory, lazily from Dask, or from an archive.

Some choices rest on a sample of the values. The sample depends on the shape alone, and for a Dask
array the choice is itself a task, so every route makes the same one.
"""

import functools
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import xarray as xr

from xgeb import chunked, subsampling
from xgeb.arrays import Array, Region, float_type
from xgeb.cf import decoding, packing, valid_ranges

READER = "xgeb_reader"  # in the encoding of a variable that stands for one in an archive
LARGEST_VALUE = 1e30  # from here on it is a fill value, such as NetCDF's default


def when_computed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function now, or return a `Delayed` call if one of its arguments is lazy."""
    if any(map(dask.is_dask_collection, arguments)):
        return dask.delayed(function, pure=True)(*arguments)
    return function(*arguments)


def blockwise(function: Callable[..., Array], dtype: Any, data: Any, *arguments: Any) -> Any:
    """Apply a function of each value by itself: lazily, if the data are lazy."""
    if not dask.is_dask_collection(data):
        return function(data, *arguments)
    return chunked.map_blocks(function, data, *arguments, meta=np.empty((0,) * data.ndim, dtype))


def stored(variable: xr.Variable) -> Any:
    """Return a Dask array, or the values: through a view, so that a file's are not cached."""
    return variable[...].values if variable.chunks is None else variable.data


def decoded(variable: xr.Variable) -> Any:
    """Return the values, with what xarray's decoding has left undone."""
    data = stored(variable)
    mask = decoding.masker(variable) if data.dtype.kind in "fiu" else None
    return data if mask is None else blockwise(mask, float_type(data.dtype), data)


def part(variable: xr.Variable, region: Region) -> Any:
    """Return a region, decoded. An archive gives None where it cannot afford to read it."""
    read = variable.encoding.get(READER)
    return decoded(variable[region]) if read is None else read(region)


def has_valid_range(variable: xr.Variable) -> bool:
    return any(end.size for end in packing.range_ends(variable.attrs))


def valid(variable: xr.Variable) -> Any:
    """Return the decoded values, with NaN where they leave a valid range that can be believed."""
    data = decoded(variable)
    if not has_valid_range(variable) or not data.size:
        return data
    regions = subsampling.start_middle_and_end(data.shape, valid_ranges.MOST_VALUES)
    judge = functools.partial(
        _believed_range,
        decoding.stored_attributes(variable),
        variable.encoding.get("dtype"),
        not any(name in variable.attrs for name in packing.PACKING),
    )
    believed = when_computed(judge, *(data[region] for region in regions))
    return blockwise(_without_invalid, float_type(data.dtype), data, believed)


def _believed_range(
    attrs: dict[Any, Any], stored_type: Any, unpacked: bool, *parts: Array
) -> packing.Range:
    """Arithmetic keeps a variable's attributes, but drops its encoding and so its stored type."""
    sample = np.concatenate([values.ravel() for values in parts])
    dtype = np.dtype(stored_type or sample.dtype)
    sample = sample.astype(float_type(sample.dtype))
    sample = sample[abs(sample) < LARGEST_VALUE]
    declared = valid_ranges.limits(attrs, dtype, unpacked)
    if stored_type is None:
        return valid_ranges.of_computed_values(sample, declared)
    other = valid_ranges.limits(packing.in_other_units(attrs), dtype, unpacked)
    return valid_ranges.of_stored_values(sample, declared, other)


def _without_invalid(values: Array, believed: packing.Range) -> Array:
    values = np.asarray(values, float_type(values.dtype))
    outside = valid_ranges.is_outside(values, believed)
    return np.where(outside, np.nan, values) if outside.any() else values


def aligned(name: str, values: xr.DataArray, array: xr.DataArray, remedy: str) -> xr.Variable:
    """Return an option's values, after checking that they broadcast against the data."""
    extra = [dim for dim in values.dims if dim not in array.dims]
    if extra:
        raise ValueError(
            f"{name} has the dimensions {extra}, which the data {array.dims} lack. "
            "Select along them, or rename them."
        )
    try:
        xr.align(array, values, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{name} does not align with the data: {error}. "
            f"Give it the same sizes and coordinates, as in {remedy}."
        ) from None
    return values.variable.to_base_variable()
