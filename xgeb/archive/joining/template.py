"""A file's structure as xarray objects, so that it is judged by the same rules as they are."""

from collections.abc import Callable
from typing import Any

import dask.array as dsa
import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import Key, Tree, Variable, keys, owner
from xgeb.archive.joining import characters
from xgeb.arrays import Array
from xgeb.cf import non_cf_times, packing, time_variables


def datasets(
    tree: Tree, values: Callable[[Key], Array] | None = None, by: object = None
) -> dict[str, xr.Dataset]:
    """Return each group. Only what orders or divides the samples gets its `values`."""
    variables: dict[Key, xr.Variable] = {}
    widths = characters.width_dimensions(tree)
    for path, name in keys(tree):
        stored = tree[path].variables[name]
        # xarray cannot hold a repeated dimension, or a scalar with a dimension's name.
        repeats_dimension = len(set(stored.dims)) < len(stored.dims)
        if repeats_dimension or (not stored.dims and name in tree[path].dims):
            continue
        is_text = bool(stored.dims) and owner(tree, path, stored.dims[-1]) in widths
        variable = _empty(stored, is_text)
        if values is not None and _is_structural(name, variable, by):
            data = values((path, name))
            if is_text:
                data = characters.as_text(data)
            variable = xr.Variable(variable.dims, data, variable.attrs, variable.encoding)
        variables[path, name] = variable
    return {path: _dataset(tree, path, variables) for path in tree}


def _empty(stored: Variable, is_text: bool) -> xr.Variable:
    """Describe a variable as xarray does once it has unpacked it, and joined its characters."""
    dims = stored.dims[:-1] if is_text else stored.dims
    shape = stored.shape[: len(dims)]
    dtype = stored.dtype
    attrs = {k: v for k, v in stored.attrs.items() if k not in packing.PACKING}
    encoding: dict[str, Any] = {k: v for k, v in stored.attrs.items() if k in packing.PACKING}
    if stored.user_type is not None and stored.user_type.kind == "Enum":
        dtype = np.dtype(dtype, metadata={"enum": stored.user_type.members})
    data = dsa.empty(shape, dtype=stored.dtype, chunks=tuple((size,) for size in shape))
    return xr.Variable(dims, data, attrs, encoding | {"dtype": dtype})


def _is_structural(name: str, variable: xr.Variable, by: object) -> bool:
    """Return whether a variable orders the samples, or divides them into series."""
    divides = {"sample_dimension", "instance_dimension", "cf_role"} & set(variable.attrs)
    if variable.ndim != 1:
        return False
    tells_time = non_cf_times.time_part(name, variable) or time_variables.is_time(variable)
    return name == by or variable.dims == (name,) or bool(divides or tells_time)


def _dataset(tree: Tree, path: str, variables: dict[Key, xr.Variable]) -> xr.Dataset:
    """Return a group's variables, with the coordinates that it inherits."""
    own = {name: v for (group, name), v in variables.items() if group == path}
    dims = {str(dim) for variable in own.values() for dim in variable.dims}
    found = {dim: own.get(dim, variables.get(owner(tree, path, dim))) for dim in sorted(dims)}
    coords = {dim: v for dim, v in found.items() if v is not None and v.dims == (dim,)}
    data = {name: variable for name, variable in own.items() if name not in coords}
    return xr.Dataset(data, xr.Coordinates(coords, indexes={}), tree[path].attrs)
