"""Files that state one time: that of their only step, or that from which their offsets count."""

import dataclasses
import posixpath
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key, keys
from xgeb.archive.joining import statics, times
from xgeb.arrays import Array, Region
from xgeb.cf import time_units, time_variables, units
from xgeb.cf.attributes import bounds, text, words
from xgeb.labelled import dimension

_PLAIN_NAMES = ("time", "times", "xtime", "date", "datetime", "timestamp")


@dataclasses.dataclass(frozen=True)
class _OneStep:
    """Reads some variables with a first axis of length 1, which the file lacks."""

    read: Callable[[Path, Key, Region], Array]
    keys: frozenset[Key]

    def __call__(self, path: Path, key: Key, region: Region) -> Array:
        if key not in self.keys:
            return self.read(path, key, region)
        return self.read(path, key, region[1:])[None][region[0]]


def give_dimension(files: list[File], groups: dict[str, xr.Dataset]) -> None:
    """Let such files appear to have times along a dimension, as all others do."""
    for path, dataset in groups.items():
        dim = dimension.time_dimension(dataset)
        if dim is not None and _is_bare(files, dataset, path, str(dim)):
            _add_step(files, groups, (path, str(dim)))
        elif clock := _scalar_clock(files, dataset, path):
            if offsets := _offsets(dataset, dim):
                _anchor(files, clock, (path, offsets))
            elif dim is None and _is_one_step(files[0], groups, path):
                _add_step(files, groups, clock)


def _is_bare(files: list[File], dataset: xr.Dataset, path: str, dim: str) -> bool:
    """Return whether a time dimension has one step, and the data do not use it."""
    users = [name for name, v in dataset.variables.items() if dim in v.dims]
    edges = bounds(dataset.variables)
    return all(file.tree[path].dims.get(dim) == 1 for file in files) and all(
        name in edges or time_variables.is_timekeeping(name, dataset.variables[name])
        for name in users
    )


def _is_one_step(first: File, groups: dict[str, xr.Dataset], path: str) -> bool:
    """An unlimited dimension with no coordinate counts records, which continue in the next file."""
    records = first.tree[path].unlimited - set(groups[path].coords)
    below = (d for p, d in groups.items() if PurePosixPath(p).is_relative_to(path))
    return not records and all(dimension.time_dimension(dataset) is None for dataset in below)


def _scalar_clock(files: list[File], dataset: xr.Dataset, path: str) -> Key | None:
    scalars = {
        name: v
        for name, v in dataset.variables.items()
        if not v.ndim and (time_variables.is_time(v) or words(name) in _PLAIN_NAMES)
    }
    moving = {
        name: v
        for name, v in scalars.items()
        if statics.first_to_differ(files[0], files, (path, str(name)))
    }
    found = moving or scalars
    name = dimension.main_clock(dataset, found) or next(iter(found), None)
    return None if name is None else (path, str(name))


def _offsets(dataset: xr.Dataset, dim: object) -> str | None:
    """Return the variable that counts from the file's one time, if nothing else tells the time."""
    for name, v in dataset.variables.items():
        if v.ndim == 1 and dim in (None, v.dims[0]) and units.is_duration(text(v, "units")):
            dated = map(_has_epoch, dimension.times(dataset, v.dims[0]).values())
            if words(name) in ("time", "time offset", "offset", "step") and not any(dated):
                return str(name)
    return None


def _has_epoch(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or time_variables.has_time_units(text(variable, "units"))


def _anchor(files: list[File], clock: Key, offsets: Key) -> None:
    """Write each file's one time into the units of its offsets."""
    if not time_variables.has_time_units(times.units_of(files[0], clock).text):
        return
    for file in files:
        start = file.variable(clock).decoder(np.dtype(float))(np.atleast_1d(file.values(clock)))
        own = times.units_of(file, clock)
        attrs = file.variable(offsets).attrs
        attrs["units"] = f"{attrs['units']} since {time_units.date_text(start[0], own)}"
        if "calendar" in file.variable(clock).attrs:
            attrs["calendar"] = own.calendar


def _add_step(files: list[File], groups: dict[str, xr.Dataset], dim: Key) -> None:
    """Put the clock, and whatever else differs between the files, along a dimension."""
    first = files[0]
    lifted = frozenset(
        key
        for key in keys(first.tree)
        if posixpath.commonpath([key[0], dim[0]]) == dim[0]
        and dim[1] not in first.variable(key).dims
        and (key == dim or _changes(files, key, groups[key[0]]))
    )
    for file in files:
        file.read = _OneStep(file.read, lifted)
        file.tree[dim[0]].dims[dim[1]] = 1
        for path, name in lifted:
            old = file.variable((path, name))
            file.tree[path].variables[name] = dataclasses.replace(
                old,
                dims=(dim[1], *old.dims),
                shape=(1, *old.shape),
                chunks=None if old.chunks is None else (1, *old.chunks),
                codecs=old.codecs and {"compressors": old.codecs["compressors"]},
            )


def _changes(files: list[File], key: Key, dataset: xr.Dataset) -> bool:
    """A grid that changes is not given a time: it is refused later, as in any files."""
    if statics.locates(key[1], dataset) or key[1] in dataset.dims:
        return False
    if len({file.variable(key).shape for file in files}) > 1:
        return False
    return statics.first_to_differ(files[0], files, key) is not None
