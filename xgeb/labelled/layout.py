"""Which samples along a dimension form a series, in what order, and at what times."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf import features, non_cf_times
from xgeb.cf.attributes import text, variables_of
from xgeb.labelled import dimension
from xgeb.series.outputs import Selection
from xgeb.series.sampling_times import SamplingTimes
from xgeb.settings import Settings


@dataclasses.dataclass(frozen=True)
class Layout:
    """The series along one dimension."""

    dim: Hashable
    segments: tuple[Selection, ...]
    unassigned: Array | None
    coordinate: xr.Variable | None
    clock: xr.Variable | None = None  # the samples' times, if they are only numbered

    def keys(self) -> tuple[Array, Array] | None:
        """Return the coordinate as numbers, and where it is missing; None if it has no numbers."""
        return None if self.coordinate is None else _keys(self.coordinate)

    def positions(self) -> Array:
        """Return the design points of the random design."""
        keys = self.keys()
        if keys is None or not np.isfinite(keys[0]).all() or keys[1].any():
            raise ValueError(
                f"Method 'zhang2005-irregular' takes its design points from the coordinate of "
                f"{self.dim!r}, which must hold a number or a date for every sample. Assign one "
                "with assign_coords, or use method='geb'."
            )
        # Subtract first: nanoseconds since 1970 do not fit a float.
        return (keys[0] - keys[0][:1]).astype(float)


def find(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Layout:
    """Return the layout: one series in the order of its coordinate, or a ragged array's many."""
    length = obj.sizes[dim]
    members = _ragged_members(obj, dim) if isinstance(obj, xr.Dataset) else None
    members = _labelled_members(obj, dim) if members is None else members
    name = ordering(obj, dim)
    coordinate = None if name is None else _places(obj, name, dim)
    keys = None if coordinate is None else _keys(coordinate)
    if members is None:
        return Layout(
            dim, (_ordered(slice(0, length), keys),), None, coordinate, _clock(obj, dim, name)
        )
    unassigned = np.ones(length, bool)
    for member in members:
        unassigned[member] = False
    segments = tuple(_ordered(member, keys) for member in members)
    loose = np.flatnonzero(unassigned) if unassigned.any() else None
    return Layout(dim, segments, loose, coordinate)


def _clock(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, own: Hashable | None
) -> xr.Variable | None:
    name = dimension.clock(obj, dim)
    variables = variables_of(obj)
    numbered = own is None or (
        variables[own].dtype.kind in "iu" and not text(variables[own], "units")
    )
    return _places(obj, name, dim) if numbered and name not in (None, own) else None


def ordering(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the variable whose order the samples are taken in, if there is one."""
    own = dim if dim in obj.coords and obj.coords[dim].dims == (dim,) else None
    clock = dimension.clock(obj, dim)
    if clock is None or clock == own:
        return own
    if isinstance(obj, xr.Dataset) and dim in features.sample_dimensions(obj):
        return clock
    # A sample number that starts again, as in joined files, would interleave their samples.
    return clock if own is not None and not pd.Index(obj[own].values).is_unique else own


def _places(obj: xr.DataArray | xr.Dataset, name: Hashable, dim: Hashable) -> xr.Variable:
    """Return the coordinate, or what it stands for: the dates in its digits, or ranks."""
    variables = variables_of(obj)
    if isinstance(index := obj.xindexes.get(name), xr.indexes.PandasMultiIndex):
        return _from_levels(index.index, dim)
    own = variables[name]
    roles = non_cf_times.parts(variables, dim)
    parts = {part: variables[part] for part in roles}
    if own.dtype.kind not in "fiu" or any(part.chunks for part in parts.values()):
        return own
    if set(roles.values()) <= {"year"} or (name not in parts and pd.Index(own.values).is_unique):
        return own
    times = non_cf_times.combine(parts)
    finer = times is not None and np.unique(times).size >= np.unique(own.values).size
    return xr.Variable((dim,), times) if finer else own


def _from_levels(index: pd.MultiIndex, dim: Hashable) -> xr.Variable:
    """Return each sample's rank, by one level after another. Labels rank as they first appear."""
    keys = []
    for k in range(index.nlevels):
        level = index.get_level_values(k)
        found = _keys(xr.Variable((dim,), level))
        keys.append(pd.factorize(level)[0] if found is None else found[0])
    return xr.Variable((dim,), np.argsort(np.lexsort(keys[::-1])))


def _keys(coordinate: xr.Variable) -> tuple[Array, Array] | None:
    """Return numbers that sort as the coordinate does, and where it is missing; None for labels."""
    native = isinstance(coordinate.dtype, np.dtype)  # else pandas' own, such as zoned dates
    values = coordinate.values if native else np.asarray(coordinate.to_index(), object)
    if values.dtype.kind == "O" and values.size:
        if isinstance(values[0], cftime.datetime):
            values = (values - values[0]).astype("timedelta64[us]")
        else:
            index = pd.Index(values.tolist(), tupleize_cols=False)
            if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
                return index.asi8, index.isna()
            values = np.asarray(index.mid if isinstance(index, pd.IntervalIndex) else index)
    if values.dtype.kind in "mM":
        return values.view(np.int64), np.isnat(values)
    if values.dtype.kind not in "fiu":
        return None
    return values.astype(np.int64) if values.dtype.kind == "u" else values, np.isnan(values)


def _ordered(member: Selection, keys: tuple[Array, Array] | None) -> Selection:
    """Sort a series' samples. Ties, and those with no coordinate, stay behind their forerunner."""
    if keys is None:
        return member
    key = keys[0][member]
    missing = keys[1][member]
    if missing.all():
        return member
    if missing.any():
        known = np.where(missing, np.argmin(missing), np.arange(key.size))
        key = key[np.maximum.accumulate(known)]
    if (key[1:] >= key[:-1]).all():
        return member
    descending = (key[1:] <= key[:-1]).all()
    if isinstance(member, slice):
        if descending:
            return slice(member.stop - 1, member.start - 1 if member.start else None, -1)
        member = np.arange(member.start, member.stop)
    return member[::-1] if descending else member[np.argsort(key, kind="stable")]


def _ragged_members(dataset: xr.Dataset, dim: Hashable) -> list[Selection] | None:
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and text(variable, "sample_dimension") == dim:
            return _contiguous(name, _whole_numbers(variable), dataset.sizes[dim])
    for variable in dataset.variables.values():
        if variable.dims == (dim,) and text(variable, "instance_dimension"):
            return _indexed(_whole_numbers(variable))
    return None


def _labelled_members(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Selection] | None:
    """Split a flat table, in which each row names its station, trajectory or profile."""
    labels = [v for v in variables_of(obj).values() if v.dims == (dim,) and text(v, "cf_role")]
    if len(obj.dims) > 1:  # it is hardly such a table, so nothing is computed to find out
        labels = [variable for variable in labels if variable.chunks is None]
    columns = [pd.factorize(variable.values)[0] for variable in labels]
    repeated = [c for c in columns if c.size and 0 < c.max() < c.size // 2]
    if not repeated:
        return None
    return _indexed(np.unique(np.stack(repeated), axis=1, return_inverse=True)[1].ravel())


def _whole_numbers(variable: xr.Variable) -> Array:
    """Return the values, with -1 where they are missing."""
    values = variable.values
    markers = [variable.attrs[k] for k in ("_FillValue", "missing_value") if k in variable.attrs]
    missing = np.isnan(values) | np.isin(values, np.hstack([[], *markers]))
    return np.where(missing, -1, values.astype(float)).astype(np.int64)


def _contiguous(name: Hashable, counts: Array, length: int) -> list[Selection]:
    stops = np.cumsum(np.r_[0, np.maximum(counts, 0)]).tolist()
    if stops[-1] > length:
        raise ValueError(
            f"The ragged array's counts in {name!r} add up to {stops[-1]}, but there are only "
            f"{length} samples. Denoise before selecting samples, or correct the counts."
        )
    return [slice(*stops[k : k + 2]) for k in range(counts.size)]


def _indexed(index: Array) -> list[Selection]:
    order = np.argsort(index, kind="stable")
    labels, starts = np.unique(index[order], return_index=True)
    groups = [g for g, label in zip(np.split(order, starts)[1:], labels, strict=True) if label >= 0]
    return [slice(int(g[0]), int(g[-1]) + 1) if g[-1] - g[0] < g.size else g for g in groups]


def by_clock(layout: Layout, settings: Settings) -> Layout:
    """Return the layout with its clock for a coordinate, if that runs forwards along the series."""
    if layout.clock is None or not settings.uses_time:
        return layout
    # A lazy clock is small, and is read here as an index would have been on opening.
    clock = layout.clock.compute(scheduler="synchronous")
    timed = dataclasses.replace(layout, coordinate=clock)
    if (keys := timed.keys()) is None:
        return layout
    (order,) = layout.segments
    known = keys[0][order][~keys[1][order]]
    return timed if (known[1:] >= known[:-1]).all() else layout


def timelines(layout: Layout, settings: Settings) -> tuple[SamplingTimes, ...] | None:
    """Return a timeline for each of the layout's series, if the settings use one."""
    if settings.method.random_design:
        positions = layout.positions()
        return tuple(SamplingTimes(positions[segment]) for segment in layout.segments)
    keys = layout.keys() if settings.uses_time else None
    if keys is None or layout.coordinate is None:
        return None
    (numbers, missing) = keys
    tick = _days_in_a_tick(layout.coordinate) or 1.0
    return tuple(SamplingTimes.of(tick * _centred(numbers[s], missing[s])) for s in layout.segments)


def interval_units(coordinate: xr.Variable | None) -> str:
    """Return the units of a distance along the coordinate; "days" for dates, "" if it has none."""
    if coordinate is None:
        return ""
    if _days_in_a_tick(coordinate):
        return "days"
    return re.split(r"\s+since\s", text(coordinate, "units"), flags=re.IGNORECASE)[0]


def _days_in_a_tick(coordinate: xr.Variable) -> float | None:
    """Return the unit of the numbers that stand for dates or durations; None for anything else."""
    unit: Any
    if coordinate.dtype.kind in "mM":
        unit = getattr(coordinate.dtype, "unit", None) or np.datetime_data(coordinate.dtype)[0]
    elif coordinate.dtype.kind != "O" or not coordinate.size:
        return None
    elif isinstance(coordinate.values[0], cftime.datetime):
        unit = "us"
    else:
        unit = getattr(pd.Index(coordinate.values.tolist(), tupleize_cols=False), "unit", None)
    return None if unit is None else float(np.timedelta64(1, unit) / np.timedelta64(1, "D"))


def _centred(numbers: Array, missing: Array) -> Array:
    """Return floats about a middle time. Nanoseconds since 1970 do not fit a float."""
    known = numbers[~missing & np.isfinite(numbers)]
    if not known.size:
        return np.full(numbers.size, np.nan)
    middle = known[known.size // 2]
    with np.errstate(over="ignore"):
        rough = numbers.astype(float) - float(middle)
        exact = numbers.astype(np.int64) - int(middle) if numbers.dtype.kind == "i" else rough
    return np.where(missing, np.nan, np.where(abs(rough) < 2.0**62, exact, rough))
