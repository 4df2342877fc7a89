"""Attributes, in whatever form a file or xarray has left them, and the variables that they name."""

import functools
import posixpath
import re
from collections.abc import Hashable, Mapping
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xgeb.arrays import Array

Attributes = Mapping[Any, Any]
VariableLike = xr.Variable | xr.DataArray

# The attributes by which a variable names others, and the role that each gives them.
ROLES = {
    "ancillary_variables": "ancillary",
    "DELTA_PLUS_VAR": "uncertainties",  # in space physics
    "DELTA_MINUS_VAR": "uncertainties",
    "formula_terms": "formula terms",
    "cell_measures": "cell measure",
    "grid_mapping": "grid mapping",
    "geometry": "geometry",
    "node_coordinates": "coordinate",
    "coordinates": "coordinate",
    "bounds": "bounds",
    "climatology": "bounds",
}


def attribute(variable: VariableLike, name: str) -> Any:
    """Return an attribute, whether or not decoding has moved it to the encoding."""
    return variable.attrs.get(name, variable.encoding.get(name))


def text(variable: VariableLike, name: str) -> str:
    """Return an attribute as text; "" if it is absent or no text."""
    value = attribute(variable, name)
    if value is None:
        return ""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    value = value.decode("latin-1") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def numbers(attrs: Attributes, name: str) -> Array:
    """Return an attribute as an array of numbers; empty if it is absent or holds none."""
    value = np.atleast_1d(attrs.get(name, []))
    return value if value.dtype.kind in "fiu" else np.zeros(0)


@functools.lru_cache(maxsize=4096, typed=True)
def words(name: Hashable) -> str:
    """Return a name in lower case, with spaces for its underscores and between its capitals."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced)).lower()


def description(name: Hashable, variable: VariableLike) -> str:
    """Return the words of all a variable's names."""
    long_name = text(variable, "long_name") or text(variable, "description")
    return " ; ".join(words(part) for part in (name, text(variable, "standard_name"), long_name))


def variables_of(obj: xr.DataArray | xr.Dataset) -> Mapping[Hashable, xr.Variable]:
    """Return a Dataset's variables, or a DataArray's coordinates."""
    return obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables


def _references(variable: VariableLike) -> list[tuple[str, str]]:
    """Return each name that a variable's attributes refer to, with its role."""
    found = []
    given = variable.attrs.keys() | variable.encoding.keys()
    for link, role in ROLES.items():
        if link not in given:
            continue
        names = re.sub(r"[^\s:]+:", " ", text(variable, link))  # "term: name" refers to the name
        found += [(name, role) for name in names.split()]
    return found


def linked_roles(variables: Mapping[Hashable, xr.Variable]) -> dict[Hashable, str]:
    """Return the role of each variable that another of the same group names."""
    found: dict[Hashable, str] = {}
    for owner, variable in variables.items():
        for name, role in _references(variable):
            if name != owner:
                found[name] = role
    return found


def linked_roles_in_tree(groups: Mapping[str, xr.Dataset]) -> dict[tuple[str, Hashable], str]:
    """Return those roles by group and name, for links that may lead from one group to another."""
    found: dict[tuple[str, Hashable], str] = {}
    for path, dataset in groups.items():
        for owner, variable in dataset.variables.items():
            for name, role in _references(variable):
                key = resolve(name, path, groups)
                if key is not None and key != (path, owner):
                    found[key] = role
    return found


def resolve(name: str, path: str, groups: Mapping[str, xr.Dataset]) -> tuple[str, str] | None:
    """Follow a path; or seek a bare name in the group, and then in its ancestors."""
    if "/" in name:
        return posixpath.split(posixpath.normpath(posixpath.join(path, name)))
    for place in [path, *map(str, PurePosixPath(path).parents)]:
        if place in groups and name in groups[place].variables:
            return place, name
    return None


def bounds(variables: Mapping[Hashable, xr.Variable]) -> set[Hashable]:
    """Return the variables that hold the edges of cells, whether linked or only named so."""
    linked = linked_roles(variables)
    return {name for name in variables if linked.get(name) == "bounds" or is_named_bounds(name)}


def is_named_bounds(name: Hashable) -> bool:
    return str(name).lower().endswith(("_bnds", "_bounds", "_bnd", "_bound"))
