"""What each dimension is for: CF's feature types, ragged arrays and the edges of cells."""

import re
from collections.abc import Hashable

import xarray as xr

from xgeb.cf import roles, time_variables, units
from xgeb.cf.attributes import bounds, text, variables_of, words

Labelled = xr.DataArray | xr.Dataset

_EDGES = re.compile(r"n?b(ou)?nds?\d?|nb2?|nv\d?|axis nbounds|vertices|.* (bnds|bounds)")
_INSTANCES = re.compile(r"(n|num )?(station|site|traj|trajectory|timeseries|drifter|buoy)s?")
_VERTICAL = re.compile(r"z|(n )?(depth|height|altitude|alt|lev|level|pres|pressure|range)s?")

_MOST_NAMED_EDGES = 4  # of a cell, where only the dimension's name tells: a quadrilateral
_MOST_EDGES = 8  # where a variable of bounds tells: enough for a mesh of hexagons or octagons


def feature_type(obj: Labelled) -> str:
    """Return the declared type in lower case, or "profile" where other metadata show it."""
    declared = next((v for k, v in obj.attrs.items() if words(k) == "feature type"), "")
    declared = str(declared).strip().lower()
    if declared:
        return declared
    identifiers = {text(v, "cf_role") for v in variables_of(obj).values()} - {""}
    return "profile" if identifiers == {"profile_id"} or _holds_casts(obj) else ""


def _holds_casts(obj: Labelled) -> bool:
    """`cdm_data_type` says "profile" of fixed gates too, so each must have levels of its own."""
    if "profile" not in str(obj.attrs.get("cdm_data_type", "")).lower():
        return False
    return any(
        v.ndim == 2 and text(v, "axis").upper() == "Z" and metres_in_a_unit(v)
        for v in variables_of(obj).values()
    )


def sample_dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which a CF ragged array lays its series end to end."""
    vectors = [v for v in dataset.variables.values() if v.ndim == 1]
    counted = [text(v, "sample_dimension") for v in vectors]
    indexed = [v.dims[0] for v in vectors if text(v, "instance_dimension")]
    return [dim for dim in dataset.dims if dim in counted] or list(dict.fromkeys(indexed))


def usable_dimensions(obj: Labelled) -> list[Hashable]:
    """Return the dimensions, less those that number the edges of a cell."""
    variables = variables_of(obj)
    edges = set()
    for dim, size in obj.sizes.items():
        if size <= _MOST_NAMED_EDGES and _EDGES.fullmatch(words(dim)):
            edges.add(dim)
    for name in bounds(variables):
        if variables[name].ndim:
            dim = variables[name].dims[-1]
            size = obj.sizes[dim]
            if size == 2 or (size <= _MOST_EDGES and dim not in variables):
                edges.add(dim)
    return [dim for dim in obj.dims if dim not in edges or str(dim).lower() == "time"]


def instance_dimensions(obj: Labelled) -> set[Hashable]:
    """Return the dimensions that number stations or trajectories."""
    named = {dim for dim in obj.dims if _INSTANCES.fullmatch(words(dim))}
    return named | {
        v.dims[0]
        for v in variables_of(obj).values()
        if v.ndim and text(v, "cf_role") in ("timeseries_id", "trajectory_id")
    }


def horizontal_dimensions(obj: Labelled, only_1d: bool = False) -> set[Hashable]:
    """Return the dimensions of the latitudes and longitudes; with `only_1d`, of the 1-D ones."""
    found: set[Hashable] = set()
    for name, variable in variables_of(obj).items():
        if only_1d and variable.ndim > 1:
            continue
        if roles.is_horizontal(name, variable):
            found.update(variable.dims)
    return found


def is_at_one_place(obj: Labelled) -> bool:
    sizes = [v.size for name, v in variables_of(obj).items() if roles.is_horizontal(name, v)]
    return set(sizes) == {1}


def cast_dimension(obj: Labelled) -> Hashable | None:
    """Return the dimension that runs along each profile."""
    variables = variables_of(obj)
    usable = usable_dimensions(obj)
    casts = {d for v in variables.values() if text(v, "cf_role") for d in v.dims}
    times = {v.dims[0] for v in variables.values() if v.ndim == 1 and time_variables.is_time(v)}
    vertical = {d for name, v in variables.items() if is_vertical(name, v) for d in v.dims}
    vertical |= {dim for dim in usable if _VERTICAL.fullmatch(words(dim))}
    between_casts = casts | times | horizontal_dimensions(obj)
    free = [dim for dim in usable if dim not in between_casts]
    found = [dim for dim in free if dim in vertical] or free
    if not found and len(usable) == 1 and (vertical or not casts):  # one cast, or a flat table
        found = usable
    return max(found, key=lambda dim: obj.sizes[dim], default=None)


def cast_coordinates(obj: Labelled) -> set[Hashable]:
    """Return the pressures or depths at which profiles were sampled, with their adjusted copies."""
    along = cast_dimension(obj) if "profile" in feature_type(obj) else None
    variables = {name: v for name, v in variables_of(obj).items() if along in v.dims}
    declared = {
        name: text(v, "standard_name")
        for name, v in variables.items()
        if text(v, "axis").upper() == "Z" and metres_in_a_unit(v)
    }
    quantities = set(declared.values()) - {""}
    return {*declared, *(n for n, v in variables.items() if text(v, "standard_name") in quantities)}


def metres_in_a_unit(variable: xr.Variable) -> float | None:
    """Return the metres in a unit of height, or roughly those in a unit of pressure under water."""
    unit = text(variable, "units")
    found = units.ratio(unit, "m") or units.ratio(unit, "dbar")
    return None if found is None else float(found)


def is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    called = (words(name), text(variable, "standard_name"))
    return text(variable, "axis").upper() == "Z" or any(map(_VERTICAL.fullmatch, called))
