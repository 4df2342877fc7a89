"""The attributes through which one variable names others as its helpers."""

import posixpath
import re
from collections.abc import Hashable, Mapping
from pathlib import PurePosixPath

import xarray as xr

from xgeb.cf.attributes import Variable, text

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
