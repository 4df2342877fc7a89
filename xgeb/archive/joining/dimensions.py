"""The dimensions along which a set of files continue one another."""

import dataclasses
import posixpath

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key, keys, owner
from xgeb.cf import features, non_cf_times
from xgeb.labelled import dimension


@dataclasses.dataclass(frozen=True)
class Clock:
    """What may order the files along a dimension."""

    stamps: list[Key]  # the parts of a time that is not CF's, if their values bear that out
    variable: Key | None


Clocks = dict[Key, Clock]  # by dimension


def find(files: list[File], groups: dict[str, xr.Dataset], dim: str | None) -> Clocks:
    """Return time, then any other record that each file keeps beside it, such as a log."""
    first = files[0]
    if any(map(features.sample_dimensions, groups.values())):
        raise ValueError(
            f"{first.name} holds a ragged array, whose series cannot be joined or checked for "
            "repeats. Denoise each such file by itself."
        )
    clocks: Clocks = {}
    for path, name in _main_dimensions(first, groups, dim).items():
        joined = owner(first.tree, path, name)
        if clocks.get(joined, Clock([], None)) == Clock([], None):
            clocks[joined] = _clock(first, groups[path], path, name)
    for path, dataset in groups.items():
        for name in map(str, dataset.dims):
            other = owner(first.tree, path, name)
            grows = name in first.tree[other[0]].unlimited or dimension.times(dataset, name)
            if grows and other not in clocks and _continues(files, other, clocks):
                clocks[other] = _clock(first, dataset, path, name)
    return clocks


def _main_dimensions(first: File, groups: dict[str, xr.Dataset], dim: str | None) -> dict[str, str]:
    found = {path: dimension.time_dimension(dataset) for path, dataset in groups.items()}
    if not any(found.values()):
        found = {
            p: min(first.tree[p].unlimited, default=dim) or dimension.default(d)
            for p, d in groups.items()
        }
        if not any(name in groups[path].dims for path, name in found.items()):
            raise ValueError(
                f"{first.name} has no time dimension to join files along. Name one with dim=."
            )
    return {path: str(name) for path, name in found.items() if name in groups[path].dims}


def _clock(first: File, dataset: xr.Dataset, path: str, dim: str) -> Clock:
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
        return Clock(parts, None)
    return Clock(parts, _home(first, path, name))


def _home(first: File, path: str, name: str) -> Key:
    """Return the group that holds a variable, which its descendants inherit."""
    while name not in first.tree[path].variables:
        path = posixpath.dirname(path)
    return path, name


def _continues(files: list[File], dim: Key, joined: Clocks) -> bool:
    """Return whether a dimension stands apart from those joined, and differs between the files."""
    tree = files[0].tree
    dims = {
        key: {owner(tree, key[0], d) for d in files[0].variable(key).dims} for key in keys(tree)
    }
    along = [key for key in dims if dim in dims[key]]
    if any(dims[key] & set(joined) for key in along) or any(
        set(along) - set(keys(f.tree)) for f in files
    ):
        return False
    telling = [key for key in along if len(dims[key]) == 1] or along
    expected = {key: files[0].values(key) for key in telling}
    return any(
        file.variable(key).attrs.get("units") != files[0].variable(key).attrs.get("units")
        or not np.array_equal(file.values(key), values, equal_nan=values.dtype.kind == "f")
        for file in files[1:]
        for key, values in expected.items()
    )
