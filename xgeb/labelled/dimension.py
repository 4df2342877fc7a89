"""Which dimension to work along."""

from collections.abc import Hashable, Mapping
from pathlib import PurePosixPath

import xarray as xr

from xgeb.cf import clocks, roles
from xgeb.cf.attributes import text


def choose(obj: xr.DataArray | xr.Dataset, dim: Hashable | None) -> Hashable:
    """Return `dim` if it exists, or the default where it is None."""
    found = default(obj) if dim is None else dim
    if found is None or not isinstance(found, Hashable) or found not in obj.dims:
        raise ValueError(complaint(dim, obj.sizes))
    return found


def complaint(dim: Hashable | None, sizes: Mapping[Hashable, int]) -> str:
    problem = "Cannot tell which dimension is time" if dim is None else f"No dimension {dim!r}"
    if not sizes:
        return f"{problem}: the data have no dimensions. Denoise a series, not a single value."
    longest = max(sizes, key=sizes.__getitem__)
    return f"{problem}. The dimensions are {list(sizes)}: name one, as in dim={longest!r}."


def default(obj: xr.DataArray | xr.Dataset) -> Hashable | None:
    """Return the only dimension, else a ragged array's samples, else time; None if unsure."""
    if len(obj.dims) == 1:
        return next(iter(obj.dims))
    ragged = sample_dimensions(obj) if isinstance(obj, xr.Dataset) else []
    return ragged[0] if len(ragged) == 1 else time_dimension(obj)


def times(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> dict[Hashable, xr.Variable]:
    """Return the variables that give a time for each sample along a dimension."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    return {name: v for name, v in variables.items() if v.dims == (dim,) and clocks.is_time(v)}


def clock(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the one that says when a sample was taken, and not when it was sent or processed."""
    found = times(obj, dim)
    linked = roles.helpers(obj) if isinstance(obj, xr.Dataset) else {}
    for candidates in (
        [name for name in found if name == dim],
        [name for name, v in found.items() if text(v, "axis").upper() == "T"],
        [name for name in found if str(name).lower() == "time"],
        [name for name, v in found.items() if text(v, "standard_name") == "time"],
        [name for name in found if name in obj.coords or linked.get(str(name)) == "coordinate"],
    ):
        if len(candidates) == 1:
            return candidates[0]
    return None


def with_inherited(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Give each group the times and ragged indexes that its ancestors hold for its dimensions."""
    result = {}
    for path, dataset in groups.items():
        for parent in map(str, PurePosixPath(path).parents):
            for name, v in groups[parent].variables.items() if parent in groups else ():
                counted = text(v, "sample_dimension") in dataset.dims
                shared = v.ndim == 1 and dataset.sizes.get(v.dims[0]) == v.size
                indexing = shared and (text(v, "instance_dimension") or clocks.is_time(v))
                if (counted or indexing) and name not in dataset.variables:
                    dataset = dataset.assign({name: v})
        result[path] = dataset
    return result


def time_dimension(obj: xr.DataArray | xr.Dataset) -> Hashable | None:
    timed = {dim: times(obj, dim) for dim in obj.dims}
    for candidates in (
        {dim for dim in obj.dims if str(dim).lower() == "time"},
        {dim for dim in obj.dims if dim in timed[dim]},
        {dim for dim in obj.dims if timed[dim]},
    ):
        if len(candidates) == 1:
            return candidates.pop()
    return None


def sample_dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which a CF ragged array lays its series end to end."""
    vectors = [v for v in dataset.variables.values() if v.ndim == 1]
    counted = [text(v, "sample_dimension") for v in vectors]
    indexed = [v.dims[0] for v in vectors if text(v, "instance_dimension")]
    return [dim for dim in dataset.dims if dim in counted] or list(dict.fromkeys(indexed))
