"""Which dimension to work along."""

from collections.abc import Hashable

import xarray as xr

from xgeb.labelled import roles


def choose(obj: xr.DataArray | xr.Dataset, dim: Hashable | None) -> Hashable:
    """Return `dim` if it exists, or the default where it is None."""
    found = default(obj) if dim is None else dim
    if found is None or not isinstance(found, Hashable) or found not in obj.dims:
        raise ValueError(complaint(dim, list(obj.dims)))
    return found


def complaint(dim: Hashable | None, dims: list[Hashable]) -> str:
    problem = "Cannot tell which dimension is time" if dim is None else f"No dimension {dim!r}"
    if not dims:
        return f"{problem}: the data have no dimensions. Denoise a series, not a single value."
    return f"{problem}. The dimensions are {dims}: name one, as in dim={dims[0]!r}."


def default(obj: xr.DataArray | xr.Dataset) -> Hashable | None:
    """Return the only dimension, else a ragged array's samples, else time; None if unsure."""
    if len(obj.dims) == 1:
        return next(iter(obj.dims))
    ragged = sample_dimensions(obj) if isinstance(obj, xr.Dataset) else []
    return ragged[0] if len(ragged) == 1 else time_dimension(obj)


def time_dimension(obj: xr.DataArray | xr.Dataset) -> Hashable | None:
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    times = {name: v for name, v in variables.items() if v.ndim == 1 and roles.is_time(v)}
    for candidates in (
        {dim for dim in obj.dims if str(dim).lower() == "time"},
        {dim for dim in obj.dims if dim in times},
        {variable.dims[0] for variable in times.values()},
    ):
        if len(candidates) == 1:
            return candidates.pop()
    return None


def sample_dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which a CF ragged array lays its series end to end."""
    vectors = [v for v in dataset.variables.values() if v.ndim == 1]
    counted = [roles.text(v, "sample_dimension") for v in vectors]
    indexed = [v.dims[0] for v in vectors if roles.text(v, "instance_dimension")]
    return [dim for dim in dataset.dims if dim in counted] or list(dict.fromkeys(indexed))
