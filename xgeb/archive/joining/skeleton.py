"""A file's structure as xarray objects, so that it is judged by the same rules as they are."""

from collections.abc import Callable

import dask.array as dsa
import xarray as xr

from xgeb.archive.formats.model import Key, Tree, owner
from xgeb.arrays import Array
from xgeb.cf import clocks


def datasets(tree: Tree, values: Callable[[Key], Array] | None = None) -> dict[str, xr.Dataset]:
    """Return each group, undecoded. Only what orders or divides the samples gets its `values`."""
    variables: dict[Key, xr.Variable] = {}
    for path, group in tree.items():
        for name, stored in group.variables.items():
            # xarray cannot hold a repeated dimension, or a scalar with a dimension's name.
            if len(set(stored.dims)) < len(stored.dims) or (not stored.dims and name in group.dims):
                continue
            chunks = tuple((size,) for size in stored.shape)
            variable = xr.Variable(
                stored.dims,
                dsa.empty(stored.shape, dtype=stored.dtype, chunks=chunks),
                stored.attrs,
            )
            if values is not None and _is_structural(name, variable):
                variable = xr.Variable(stored.dims, values((path, name)), stored.attrs)
            variables[path, name] = variable
    return {path: _dataset(tree, path, variables) for path in tree}


def _is_structural(name: str, variable: xr.Variable) -> bool:
    ragged = {"sample_dimension", "instance_dimension"} & set(variable.attrs)
    return variable.ndim == 1 and (
        variable.dims == (name,) or bool(ragged) or clocks.is_time(variable)
    )


def _dataset(tree: Tree, path: str, variables: dict[Key, xr.Variable]) -> xr.Dataset:
    own = {name: v for (group, name), v in variables.items() if group == path}
    dims = {str(dim) for variable in own.values() for dim in variable.dims}
    found = {dim: own.get(dim, variables.get(owner(tree, path, dim))) for dim in sorted(dims)}
    coords = {dim: v for dim, v in found.items() if v is not None and v.dims == (dim,)}
    data = {name: variable for name, variable in own.items() if name not in coords}
    return xr.Dataset(data, xr.Coordinates(coords, indexes={}))
