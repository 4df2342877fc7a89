"""Which dimension to work along, and which variable is its clock: the time of each sample."""

import re
from collections.abc import Hashable, Iterable, Mapping
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from xgeb.cf import features, time_variables, units
from xgeb.cf.attributes import bounds, linked_roles, text, variables_of, words
from xgeb.cf.features import Labelled
from xgeb.options import closest
from xgeb.settings import Settings

_TIME_NAMES = re.compile(
    r"(.* )?([nx]?times?|dates?|date ?time|timestamps?|t(ime)? ?steps?)\d*( .*)?|[mn]?t"
)
_AXIS_NAMES = re.compile(rf"(range|gate)s?|{_TIME_NAMES.pattern}")
_CALENDAR_NAMES = re.compile(r"(year|month|week|day|hour|minute|second|epoch|step)s?|doy|dayofyear")
_SPATIAL_NAMES = re.compile(r"[xyij]|r?(lat|lon)\w*|(row|col|cell|node|member|location)s?")


def choose(obj: Labelled, dim: Hashable | None) -> Hashable:
    """Return `dim` if it exists, or the default where it is None."""
    found = default(obj) if dim is None else dim
    if found is None or not isinstance(found, Hashable) or found not in obj.dims:
        raise ValueError(complaint(dim, [obj]))
    return found


def guess(obj: Labelled, settings: Settings, by: Hashable | None) -> Hashable | None:
    """Return the default, unless it is too short and the data plainly run along another."""
    if by is not None:
        return of_labels(obj, by)
    found = default(obj)
    if found is None or settings.across or settings.depth(np.array(obj.sizes[found])):
        return found
    longer = [dim for dim in long_enough(obj, settings) if not is_spatial(obj, dim)]
    if len(longer) != 1:
        return found
    (other,) = longer
    coordinate = variables_of(obj).get(other, xr.Variable((), 0))
    if features.is_vertical(other, coordinate):
        return other
    return other if obj.sizes[found] == 1 and is_continuous(obj, other) else found


def is_continuous(obj: Labelled, dim: Hashable) -> bool:
    """Return whether a dimension is shown to be a physical axis, and no list of gauges or cells."""
    coordinate = variables_of(obj).get(dim, xr.Variable((), 0))
    if features.is_vertical(dim, coordinate) or _AXIS_NAMES.fullmatch(words(dim)):
        return True
    return bool(times(obj, dim)) or not units.is_none(text(coordinate, "units"))


def long_enough(obj: Labelled, settings: Settings) -> list[Hashable]:
    """Return the dimensions along which a series could be denoised."""
    usable = features.usable_dimensions(obj)
    return [dim for dim in usable if settings.depth(np.array(obj.sizes[dim]))]


def is_spatial(obj: Labelled, dim: Hashable) -> bool:
    return dim in _spatial_dimensions(obj) or bool(_SPATIAL_NAMES.fullmatch(words(dim)))


def of_labels(obj: Labelled, by: Hashable) -> Hashable:
    """Return the dimension of the rows that `by` labels."""
    vectors = {name: v for name, v in variables_of(obj).items() if v.ndim == 1}
    if isinstance(by, Hashable) and by in vectors:
        return vectors[by].dims[0]
    if not isinstance(by, str):
        raise TypeError(f"by must be one variable's name, not a {type(by).__name__}.")
    kind = "variable" if isinstance(obj, xr.Dataset) else "coordinate of this DataArray"
    raise ValueError(
        f"by={by!r} names no {kind} with one label for each row.{closest(by, vectors)} "
        f"There are: {', '.join(map(str, vectors)) or 'none'}."
    )


def complaint(dim: Hashable | None, objects: list[Labelled]) -> str:
    """Return the message for a dimension that is absent, or that cannot be guessed."""
    problem = "Cannot tell which dimension is time" if dim is None else f"No dimension {dim!r}"
    dims = list(dict.fromkeys(name for obj in objects for name in obj.dims))
    if not dims:
        return f"{problem}: the data have no dimensions. Denoise a series, not a single value."
    likeliest = next((found for found in map(hint, objects) if found is not None), dims[0])
    if isinstance(dim, list | tuple | set):
        return (
            f"dim takes no {type(dim).__name__}: name one dimension, as in dim={likeliest!r}. "
            "Those whose series should help each other go in across=."
        )
    if dim is None and any(features.feature_type(obj) == "point" for obj in objects):
        return (
            "The featureType 'point' says that the samples are unrelated, and no series. If they "
            f"are one all the same, name its dimension, as in dim={likeliest!r}."
        )
    return f"{problem}. The dimensions are {dims}: name one, as in dim={likeliest!r}."


def hint(obj: Labelled, among: Iterable[Hashable] | None = None) -> Hashable | None:
    """Return the default, else the longest dimension; stations and places come last."""
    usable = features.usable_dimensions(obj)
    if among is not None:
        usable = [dim for dim in among if dim in usable]
    found = default(obj)
    if found in usable:
        return found
    return max(usable, key=lambda dim: (not is_spatial(obj, dim), obj.sizes[dim]), default=None)


def _spatial_dimensions(obj: Labelled) -> set[Hashable]:
    return features.instance_dimensions(obj) | features.horizontal_dimensions(obj, only_1d=True)


def default(obj: Labelled) -> Hashable | None:
    """Return a ragged array's samples, a cast's levels, the only dimension or time; else None."""
    kind = features.feature_type(obj)
    usable = features.usable_dimensions(obj)
    ragged = features.sample_dimensions(obj) if isinstance(obj, xr.Dataset) else []
    if kind == "point":
        return None
    if len(ragged) == 1:
        return ragged[0]
    time = time_dimension(obj)
    repeated = time is not None and obj.sizes[time] > 1 and features.is_at_one_place(obj)
    if kind in ("profile", "trajectoryprofile") and not repeated:
        return features.cast_dimension(obj)
    return usable[0] if len(usable) == 1 else time


def _time_variables(obj: Labelled) -> dict[Hashable, xr.Variable]:
    variables = variables_of(obj)
    edges = bounds(variables)
    return {
        name: v for name, v in variables.items() if name not in edges and time_variables.is_time(v)
    }


def times(obj: Labelled, dim: Hashable) -> dict[Hashable, xr.Variable]:
    """Return the variables that give a time for each sample along a dimension."""
    return {name: v for name, v in _time_variables(obj).items() if v.dims == (dim,)}


def clock(obj: Labelled, dim: Hashable) -> Hashable | None:
    """Return the one that says when a sample was taken, and not when it was sent or processed."""
    found = times(obj, dim)
    return dim if dim in found else main_clock(obj, found)


def main_clock(obj: Labelled, found: Mapping[Hashable, xr.Variable]) -> Hashable | None:
    """Return the time that is declared to be that of the data, among several."""
    linked = linked_roles(variables_of(obj))
    if len(found) > 1:
        found = {
            name: v
            for name, v in found.items()
            if text(v, "standard_name") != "forecast_reference_time"
        }
    for candidates in (  # the strongest evidence first
        [name for name, v in found.items() if text(v, "axis").upper() == "T"],
        [name for name in found if str(name).lower() == "time"],
        [name for name, v in found.items() if text(v, "standard_name") == "time"],
        [name for name in found if name in obj.coords or linked.get(name) == "coordinate"],
    ):
        if len(candidates) == 1:
            return candidates[0]
    return None


def with_inherited(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Give each group its ancestors' feature type, and their times and ragged indexes."""
    result = {}
    for path, dataset in groups.items():
        for ancestor in map(str, PurePosixPath(path).parents):
            if ancestor in groups:
                dataset = _inherit(dataset, groups[ancestor])
        result[path] = dataset
    return result


def _inherit(dataset: xr.Dataset, parent: xr.Dataset) -> xr.Dataset:
    for name, v in parent.variables.items():
        counted = text(v, "sample_dimension") in dataset.dims
        shared = v.ndim == 1 and dataset.sizes.get(v.dims[0]) == v.size
        indexing = shared and (text(v, "instance_dimension") or time_variables.is_time(v))
        if (counted or indexing) and name not in dataset.variables:
            dataset = dataset.assign({name: v})
    kind = features.feature_type(dataset) or features.feature_type(parent)
    return dataset.assign_attrs(featureType=kind) if kind else dataset


def time_dimension(obj: Labelled) -> Hashable | None:
    """Return the dimension of time, or None if no evidence points to just one."""
    usable = features.usable_dimensions(obj)
    found = _time_variables(obj)
    instances = features.instance_dimensions(obj)
    spatial = _spatial_dimensions(obj)
    declared = [
        v
        for name, v in found.items()
        if "time" in (str(name).lower(), text(v, "standard_name")) or text(v, "axis") == "T"
    ]
    for candidates in (  # the strongest evidence first
        {dim for dim in usable if str(dim).lower() == "time"},
        {dim for dim in usable if dim in found},
        _spanned(declared, spatial) - instances,
        {dim for dim in usable if _TIME_NAMES.fullmatch(words(dim))},
        _spanned(found.values(), spatial) - instances,
        {dim for dim in usable if _CALENDAR_NAMES.fullmatch(words(dim))},
    ):
        candidates = candidates.intersection(usable)
        if len(candidates) == 1:
            return candidates.pop()
    return None


def _spanned(times: Iterable[xr.Variable], spatial: set[Hashable]) -> set[Hashable]:
    """Return the dimensions that times run along. Each station may have times of its own."""
    own = [set(v.dims) - spatial if v.ndim > 1 else set(v.dims) for v in times]
    return {dims.pop() for dims in own if len(dims) == 1}
