"""Files that state one time: that of their only step, or that from which their offsets count."""

import dataclasses
import posixpath
from pathlib import Path, PurePosixPath

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key, Reader, Variable, keys
from xgeb.archive.joining import common_epoch, static_variables
from xgeb.arrays import Array, Region
from xgeb.cf import time_units, time_variables, units
from xgeb.cf.attributes import bounds, text, words
from xgeb.labelled import dimension

_PLAIN_NAMES = ("time", "times", "xtime", "date", "datetime", "timestamp")


@dataclasses.dataclass(frozen=True)
class _OneStepReader:
    """Reads some variables with a first axis of length 1, which the file lacks."""

    read: Reader
    keys: frozenset[Key]

    def __call__(self, path: Path, key: Key, region: Region) -> Array:
        if key not in self.keys:
            return self.read(path, key, region)
        values = self.read(path, key, region[1:])
        return values[np.newaxis][region[0]]


def with_time_dimension(files: list[File], groups: dict[str, xr.Dataset]) -> list[File]:
    """Return views of such files that have their times along a dimension, as all others do."""
    for path, dataset in groups.items():
        dim = dimension.time_dimension(dataset)
        if dim is not None and _is_unused(files, dataset, path, str(dim)):
            files = _with_step(files, groups, (path, str(dim)))
            continue
        clock = _scalar_clock(files, dataset, path)
        if clock is None:
            continue
        offsets = _offsets(dataset, dim)
        if offsets:
            files = _with_epoch(files, clock, (path, offsets))
        elif dim is None and _is_one_step(files[0], groups, path):
            files = _with_step(files, groups, clock)
    return files


def _is_unused(files: list[File], dataset: xr.Dataset, path: str, dim: str) -> bool:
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
    """Return the scalar that gives a file's time; best, one that differs between the files."""
    scalars = {
        name: v
        for name, v in dataset.variables.items()
        if not v.ndim and (time_variables.is_time(v) or words(name) in _PLAIN_NAMES)
    }
    differing = {
        name: v
        for name, v in scalars.items()
        if static_variables.first_to_differ(files[0], files, (path, str(name)))
    }
    found = differing or scalars
    name = dimension.main_clock(dataset, found) or next(iter(found), None)
    return None if name is None else (path, str(name))


def _offsets(dataset: xr.Dataset, dim: object) -> str | None:
    """Return the variable that counts from the file's one time, if nothing else tells the time."""
    for name, v in dataset.variables.items():
        if v.ndim == 1 and dim in (None, v.dims[0]) and units.is_duration(text(v, "units")):
            dated = map(time_variables.has_epoch, dimension.times(dataset, v.dims[0]).values())
            if words(name) in ("time", "time offset", "offset", "step") and not any(dated):
                return str(name)
    return None


def _with_epoch(files: list[File], clock: Key, offsets: Key) -> list[File]:
    """Return views in which each file's one time is the epoch in the units of its offsets."""
    if not time_variables.has_time_units(common_epoch.units_of(files[0], clock).text):
        return files
    views = []
    for file in files:
        decode = file.variable(clock).decoder(np.dtype(float))
        start = float(decode(np.atleast_1d(file.values(clock)))[0])
        own = common_epoch.units_of(file, clock)
        variable = file.variable(offsets)
        attrs = dict(variable.attrs)
        attrs["units"] = f"{attrs['units']} since {time_units.date_text(start, own)}"
        if "calendar" in file.variable(clock).attrs:
            attrs["calendar"] = own.calendar
        dated = dataclasses.replace(variable, attrs=attrs)
        views.append(file.view(file.read, {offsets: dated}, {}))
    return views


def _with_step(files: list[File], groups: dict[str, xr.Dataset], dim: Key) -> list[File]:
    """Return views with the time, and whatever else differs between the files, along `dim`."""
    first = files[0]
    home, name = dim
    moved = set()
    for key in keys(first.tree):
        sees_dim = posixpath.commonpath([key[0], home]) == home
        lacks_dim = name not in first.variable(key).dims
        if sees_dim and lacks_dim and (key == dim or _changes(files, key, groups[key[0]])):
            moved.add(key)
    views = []
    for file in files:
        variables = {key: _with_first_axis(file.variable(key), name) for key in moved}
        views.append(file.view(_OneStepReader(file.read, frozenset(moved)), variables, {dim: 1}))
    return views


def _with_first_axis(variable: Variable, dim: str) -> Variable:
    codecs = variable.codecs
    if codecs:  # its shards and chunks have the old number of axes
        codecs = {"compressors": codecs["compressors"]}
    return dataclasses.replace(
        variable,
        dims=(dim, *variable.dims),
        shape=(1, *variable.shape),
        chunks=None if variable.chunks is None else (1, *variable.chunks),
        codecs=codecs,
    )


def _changes(files: list[File], key: Key, dataset: xr.Dataset) -> bool:
    """A grid that changes is not given a time: it is refused later, as in any files."""
    if static_variables.is_location(key[1], dataset) or key[1] in dataset.dims:
        return False
    return static_variables.first_to_differ(files[0], files, key) is not None
