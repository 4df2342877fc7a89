"""The dimensions along which a set of files continue one another."""

import dataclasses
import posixpath

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key, keys, owner
from xgeb.archive.joining import characters
from xgeb.cf import features, non_cf_times, roles
from xgeb.labelled import dimension


@dataclasses.dataclass(frozen=True)
class TimeVariables:
    """The variables that may order the files along a dimension."""

    parts: list[Key]  # of a time that is not in CF's form, if their values bear that out
    coordinate: Key | None
    follows: Key | None = None  # failing those, a dimension that has the same steps

    @property
    def is_empty(self) -> bool:
        return not self.parts and self.coordinate is None


JoinedDimensions = dict[Key, TimeVariables]


def find(files: list[File], groups: dict[str, xr.Dataset], dim: str | None) -> JoinedDimensions:
    """Return time, then any other dimension that continues from file to file, such as a log's."""
    first = files[0]
    if any(map(features.sample_dimensions, groups.values())):
        raise ValueError(
            f"{first.name} holds a ragged array, whose series cannot be joined or checked for "
            "repeats. Denoise each such file by itself."
        )
    joined: JoinedDimensions = {}
    for path, name in _main_dimensions(first, groups, dim).items():
        main = owner(first.tree, path, name)
        if main not in joined or joined[main].is_empty:
            joined[main] = _time_variables(first, groups[path], path, name)
    for path, dataset in groups.items():
        for name in map(str, dataset.dims):
            other = owner(first.tree, path, name)
            if other in joined:
                continue
            has_times = bool(dimension.times(dataset, name))
            leader = None if has_times else _leader(files, dataset, other, joined)
            grows = has_times or name in first.tree[other[0]].unlimited
            if leader is not None:
                joined[other] = TimeVariables([], None, follows=leader)
            elif grows and _continues(files, other, joined):
                joined[other] = _time_variables(first, dataset, path, name)
    return joined


def _main_dimensions(first: File, groups: dict[str, xr.Dataset], dim: str | None) -> dict[str, str]:
    """Return each group's time. Failing any: what is unlimited, else `dim`, else the default."""
    found = {path: dimension.time_dimension(dataset) for path, dataset in groups.items()}
    if not any(found.values()):
        for path, dataset in groups.items():
            unlimited = first.tree[path].unlimited
            found[path] = min(unlimited) if unlimited else dim or dimension.default(dataset)
    present = {path: str(name) for path, name in found.items() if name in groups[path].dims}
    if not present:
        raise ValueError(
            f"{first.name} has no time dimension to join files along. Name one with dim=."
        )
    return present


def _time_variables(first: File, dataset: xr.Dataset, path: str, dim: str) -> TimeVariables:
    parts = [_home(first, path, str(name)) for name in non_cf_times.parts(dataset.variables, dim)]
    candidates = dimension.times(dataset, dim)
    name = dimension.clock(dataset, dim)
    if name is None and len(candidates) > 1:
        raise ValueError(
            f"{first.name} has several times along {dim}: {', '.join(map(str, candidates))}. "
            "Give the one that orders the samples the attribute axis='T'."
        )
    name = str(name or next(iter(candidates), dim))
    variable = dataset.variables.get(name)
    if variable is None or variable.dims != (dim,) or variable.dtype.kind not in "fiumM":
        return TimeVariables(parts, None)
    return TimeVariables(parts, _home(first, path, name))


def _home(first: File, path: str, name: str) -> Key:
    """Return the group that holds a variable, which its descendants inherit."""
    while name not in first.tree[path].variables:
        path = posixpath.dirname(path)
    return path, name


def _leader(
    files: list[File], dataset: xr.Dataset, dim: Key, joined: JoinedDimensions
) -> Key | None:
    """Return the joined dimension for each of whose steps `dim` has one, if there is such.

    Moorings and ships give the position at each time so, along a dimension of its own.
    """
    first = files[0]
    lengths = _lengths(files, dim)
    leader = next((other for other in joined if _lengths(files, other) == lengths), None)
    widths = characters.width_dimensions(first.tree)
    if leader is None or max(lengths) < 2 or dim in widths:
        return None
    along = {key: dims for key, dims in _dims_of(first).items() if dim in dims}
    if any(dims - widths != {dim} for dims in along.values()):  # an axis of a grid, by chance
        return None
    variables = {name: v for name, v in dataset.variables.items() if (dim[0], name) in along}
    has_position = any(roles.is_position(name, v) for name, v in variables.items())
    return leader if has_position or _continues(files, dim, joined) else None


def _lengths(files: list[File], dim: Key) -> list[int]:
    path, name = dim
    return [file.tree[path].dims.get(name, 0) for file in files]


def _dims_of(file: File) -> dict[Key, set[Key]]:
    return {
        key: {owner(file.tree, key[0], name) for name in file.variable(key).dims}
        for key in keys(file.tree)
    }


def with_grid(file: File, joined: set[Key]) -> set[Key]:
    """Return the joined dimensions, and every other that a variable along one of them has."""
    return joined.union(*(dims for dims in _dims_of(file).values() if dims & joined))


def _continues(files: list[File], dim: Key, joined: JoinedDimensions) -> bool:
    """Return whether a dimension stands apart from those joined, and differs between the files."""
    first = files[0]
    dims_of = _dims_of(first)
    along = [key for key, dims in dims_of.items() if dim in dims]
    if any(dims_of[key] & set(joined) for key in along):
        return False
    if any(set(along) - set(keys(file.tree)) for file in files):
        return False
    compared = [key for key in along if len(dims_of[key]) == 1] or along  # the cheapest to read
    expected = {key: first.values(key) for key in compared}
    for file in files[1:]:
        for key, values in expected.items():
            if file.variable(key).attrs.get("units") != first.variable(key).attrs.get("units"):
                return True
            if not np.array_equal(file.values(key), values, equal_nan=values.dtype.kind == "f"):
                return True
    return False
