"""What each dimension is for: CF's feature types, ragged arrays and the edges of cells."""

import re
from collections.abc import Hashable

import xarray as xr

from xgeb.cf import roles, time_variables
from xgeb.cf.attributes import bounds, text, variables_of, words

Labelled = xr.DataArray | xr.Dataset

_EDGES = re.compile(r"n?b(ou)?nds?\d?|nb2?|nv\d?|axis nbounds|vertices|.* (bnds|bounds)")
_INSTANCES = re.compile(r"(n|num )?(station|site|traj|trajectory|timeseries|drifter|buoy)s?")
_VERTICAL = re.compile(r"z|(n )?(depth|height|altitude|alt|lev|level|pres|pressure|range)s?")


def feature_type(obj: Labelled) -> str:
    """Return the declared type in lower case, or "profile" where only an identifier shows it."""
    declared = next((v for k, v in obj.attrs.items() if words(k) == "feature type"), "")
    found = {text(v, "cf_role") for v in variables_of(obj).values()} - {""}
    return str(declared).strip().lower() or ("profile" if found == {"profile_id"} else "")


def sample_dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which a CF ragged array lays its series end to end."""
    vectors = [v for v in dataset.variables.values() if v.ndim == 1]
    counted = [text(v, "sample_dimension") for v in vectors]
    indexed = [v.dims[0] for v in vectors if text(v, "instance_dimension")]
    return [dim for dim in dataset.dims if dim in counted] or list(dict.fromkeys(indexed))


def usable_dimensions(obj: Labelled) -> list[Hashable]:
    """Return the dimensions, less those that number the edges of a cell."""
    variables = variables_of(obj)
    edges = {dim for dim, size in obj.sizes.items() if size <= 4 and _EDGES.fullmatch(words(dim))}
    for name in bounds(variables):
        few = [dim for dim in variables[name].dims[-1:] if obj.sizes[dim] <= 8]
        edges.update(dim for dim in few if dim not in variables or obj.sizes[dim] == 2)
    return [dim for dim in obj.dims if dim not in edges or str(dim).lower() == "time"]


def instance_dimensions(obj: Labelled) -> set[Hashable]:
    """Return the dimensions that number stations or trajectories."""
    named = {dim for dim in obj.dims if _INSTANCES.fullmatch(words(dim))}
    return named | {
        v.dims[0]
        for v in variables_of(obj).values()
        if v.ndim and text(v, "cf_role") in ("timeseries_id", "trajectory_id")
    }


def horizontal_dimensions(obj: Labelled, most: int = 9) -> set[Hashable]:
    """Return the dimensions of the latitudes and longitudes that have at most so many."""
    return {
        dim
        for name, v in variables_of(obj).items()
        if v.ndim <= most and roles.is_horizontal(name, v)
        for dim in v.dims
    }


def is_at_one_place(obj: Labelled) -> bool:
    sizes = [v.size for name, v in variables_of(obj).items() if roles.is_horizontal(name, v)]
    return set(sizes) == {1}


def cast_dimension(obj: Labelled) -> Hashable | None:
    """Return the dimension that runs along each profile."""
    variables = variables_of(obj)
    usable = usable_dimensions(obj)
    casts = {d for v in variables.values() if text(v, "cf_role") for d in v.dims}
    times = {v.dims[0] for v in variables.values() if v.ndim == 1 and time_variables.is_time(v)}
    vertical = {d for name, v in variables.items() if _is_vertical(name, v) for d in v.dims}
    vertical |= {dim for dim in usable if _VERTICAL.fullmatch(words(dim))}
    free = [dim for dim in usable if dim not in casts | times | horizontal_dimensions(obj)]
    found = [dim for dim in free if dim in vertical] or free
    if not found and len(usable) == 1 and (vertical or not casts):  # one cast, or a flat table
        found = usable
    return max(found, key=obj.sizes.__getitem__, default=None)


def _is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    called = (words(name), text(variable, "standard_name"))
    return text(variable, "axis").upper() == "Z" or any(map(_VERTICAL.fullmatch, called))
