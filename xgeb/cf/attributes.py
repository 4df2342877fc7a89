"""Attributes, in whatever form a file or xarray has left them, and the variables that they name."""

import posixpath
import re
from collections.abc import Hashable, Mapping
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xgeb.arrays import Array

Attributes = Mapping[Any, Any]
Variable = xr.Variable | xr.DataArray


def attribute(variable: Variable, name: str) -> Any:
    """Return an attribute, whether or not decoding has moved it to the encoding."""
    return variable.attrs.get(name, variable.encoding.get(name))


def text(variable: Variable, name: str) -> str:
    value = attribute(variable, name)
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    value = value.decode("latin-1") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def numbers(attrs: Attributes, name: str) -> Array:
    value = np.atleast_1d(attrs.get(name, []))
    return value if value.dtype.kind in "fiu" else np.zeros(0)


def words(name: Hashable) -> str:
    """Return a name in lower case, with spaces for its underscores and between its capitals."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced)).lower()


def description(name: Hashable, variable: Variable) -> str:
    """Return the words of all a variable's names."""
    long_name = text(variable, "long_name") or text(variable, "description")
    return " ; ".join(words(part) for part in (name, text(variable, "standard_name"), long_name))


def variables_of(obj: xr.DataArray | xr.Dataset) -> Mapping[Hashable, xr.Variable]:
    return obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables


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


def _named(variable: Variable) -> list[tuple[str, str]]:
    """Return each name with its role. In "term: name", the term is no variable."""
    return [
        (name, role)
        for link, role in ROLES.items()
        for name in re.sub(r"[^\s:]+:", " ", text(variable, link)).split()
    ]


def helpers(variables: Mapping[Hashable, xr.Variable]) -> dict[Hashable, str]:
    """Return the role of each variable that another of the same group names."""
    return {
        name: role for owner, v in variables.items() for name, role in _named(v) if name != owner
    }


def helpers_in_tree(groups: Mapping[str, xr.Dataset]) -> dict[tuple[str, Hashable], str]:
    """Return the same by group and name, for links that may lead from one group to another."""
    found: dict[tuple[str, Hashable], str] = {}
    for path, dataset in groups.items():
        for owner, variable in dataset.variables.items():
            for name, role in _named(variable):
                if (key := _resolve(name, path, groups)) and key != (path, owner):
                    found[key] = role
    return found


def _resolve(name: str, path: str, groups: Mapping[str, xr.Dataset]) -> tuple[str, str] | None:
    """Follow a path; or seek a bare name in the group, and then in its ancestors."""
    if "/" in name:
        return posixpath.split(posixpath.normpath(posixpath.join(path, name)))
    places = [path, *map(str, PurePosixPath(path).parents)]
    return next(((p, name) for p in places if p in groups and name in groups[p].variables), None)


def bounds(variables: Mapping[Hashable, xr.Variable]) -> set[Hashable]:
    """Return the variables that hold the edges of cells, whether linked or only named so."""
    linked = helpers(variables)
    return {name for name in variables if linked.get(name) == "bounds" or is_named_bounds(name)}


def is_named_bounds(name: Hashable) -> bool:
    return str(name).lower().endswith(("_bnds", "_bounds", "_bnd", "_bound"))
