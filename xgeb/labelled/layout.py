"""Which samples along a dimension form a series, in what order, and at what times."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf import features, non_cf_times
from xgeb.cf.attributes import text, variables_of
from xgeb.labelled import dimension, reading
from xgeb.series.outputs import Selection
from xgeb.series.sampling_times import SamplingTimes
from xgeb.settings import Settings

_SAFE_DIFFERENCE = 2.0**62  # half the range of an int64, so that the subtraction cannot overflow


class SortKeys(NamedTuple):
    """A coordinate as numbers that sort as it does."""

    numbers: Array
    missing: Array


@dataclasses.dataclass(frozen=True)
class Layout:
    """The series along one dimension."""

    dim: Hashable
    segments: tuple[Selection, ...]  # the samples of each series, in order
    unassigned: Array | None  # the samples of a ragged array that belong to no series
    coordinate: xr.Variable | None  # what orders the samples
    clock: xr.Variable | None = None  # the samples' times, if they are only numbered
    by: Hashable | None = None  # the variable that the user has named to tell the series apart

    @functools.cached_property
    def keys(self) -> SortKeys | None:
        """The coordinate as numbers, and where it is missing; None if it has no numbers."""
        return None if self.coordinate is None else sort_keys(self.coordinate)

    def positions(self) -> Array:
        """Return the design points of the random design."""
        keys = self.keys
        if keys is None or not np.isfinite(keys.numbers).all() or keys.missing.any():
            raise ValueError(
                f"Method 'zhang2005-irregular' takes its design points from the coordinate of "
                f"{self.dim!r}, which must hold a number or a date for every sample. Assign one "
                "with assign_coords, or use method='geb'."
            )
        # Subtract first: nanoseconds since 1970 do not fit a float.
        return (keys.numbers - keys.numbers[:1]).astype(float)


def find(obj: xr.DataArray | xr.Dataset, dim: Hashable, by: Hashable | None = None) -> Layout:
    """Return the layout: one series in the order of its coordinate, or a table's many."""
    length = obj.sizes[dim]
    members = _ragged_members(obj, dim) if isinstance(obj, xr.Dataset) else None
    if by is not None:
        members = _members_by(obj, dim, by, members)
    elif members is None:
        members = _table_members(obj, dim)
    name = ordering(obj, dim)
    coordinate = None if name is None else _coordinate(obj, name, dim)
    clock = _clock(obj, dim, name)
    if by is not None and clock is not None:  # a row's number says nothing of its series' steps
        coordinate = clock.compute(scheduler="synchronous")
    keys = None if coordinate is None else sort_keys(coordinate)
    if members is None:
        return Layout(dim, (_ordered(slice(0, length), keys),), None, coordinate, clock)
    in_no_series = np.ones(length, bool)
    for member in members:
        in_no_series[member] = False
    segments = tuple(_ordered(member, keys) for member in members)
    unassigned = np.flatnonzero(in_no_series) if in_no_series.any() else None
    return Layout(dim, segments, unassigned, coordinate, by=by)


def _clock(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, ordered_by: Hashable | None
) -> xr.Variable | None:
    """Return the samples' times, if what orders them is at most a sample number."""
    name = dimension.clock(obj, dim)
    if name is None or name == ordered_by:
        return None
    if ordered_by is not None:
        order = variables_of(obj)[ordered_by]
        if order.dtype.kind not in "iu" or text(order, "units"):
            return None
    return _coordinate(obj, name, dim)


def ordering(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the variable whose order the samples are taken in, if there is one."""
    coordinate = obj.coords.variables.get(dim)
    own = dim if coordinate is not None and coordinate.dims == (dim,) else None
    clock = dimension.clock(obj, dim)
    if clock is None or clock == own:
        return own
    if isinstance(obj, xr.Dataset) and dim in features.sample_dimensions(obj):
        return clock
    # A sample number that starts again, as in joined files, would interleave their samples.
    return clock if own is not None and not pd.Index(obj[own].values).is_unique else own


def _coordinate(obj: xr.DataArray | xr.Dataset, name: Hashable, dim: Hashable) -> xr.Variable:
    """Return the coordinate, or what it stands for: the dates in its digits, or ranks."""
    variables = variables_of(obj)
    index = getattr(obj.xindexes.get(name), "index", None)  # not every kind wraps one of pandas
    if isinstance(index, pd.MultiIndex):
        return _multiindex_ranks(index, dim)
    own = variables[name]
    kinds = non_cf_times.parts(variables, dim)
    parts = {part: variables[part] for part in kinds}
    if own.dtype.kind not in "fiu" or any(part.chunks for part in parts.values()):
        return own
    if set(kinds.values()) <= {"year"}:
        return own
    if name not in parts and pd.Index(own.values).is_unique:
        return own
    times = non_cf_times.combine(parts)
    if times is None or np.unique(times).size < np.unique(own.values).size:
        return own
    return xr.Variable((dim,), times)


def _multiindex_ranks(index: pd.MultiIndex, dim: Hashable) -> xr.Variable:
    """Return each sample's rank, by one level after another. Labels rank as they first appear."""
    keys = []
    for k in range(index.nlevels):
        level = index.get_level_values(k)
        found = sort_keys(xr.Variable((dim,), level))
        keys.append(pd.factorize(level)[0] if found is None else found.numbers)
    order = np.lexsort(keys[::-1])  # which sorts by its last key first
    return xr.Variable((dim,), np.argsort(order))


def sort_keys(coordinate: xr.Variable) -> SortKeys | None:
    """Return numbers that sort as the coordinate does, and where it is missing; None for labels."""
    native = isinstance(coordinate.dtype, np.dtype)  # else pandas' own, such as zoned dates
    values = coordinate.values if native else np.asarray(coordinate.to_index(), object)
    if values.dtype.kind == "O" and values.size:
        if isinstance(values[0], cftime.datetime):
            values = (values - values[0]).astype("timedelta64[us]")
        else:
            index = pd.Index(values.tolist(), tupleize_cols=False)
            if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
                return SortKeys(index.asi8, index.isna())
            values = np.asarray(index.mid if isinstance(index, pd.IntervalIndex) else index)
    if values.dtype.kind in "mM":
        return SortKeys(values.view(np.int64), np.isnat(values))
    if values.dtype.kind not in "fiu":
        return None
    if values.dtype.kind == "u":  # their differences would wrap around
        values = values.astype(np.int64)
    return SortKeys(values, np.isnan(values))


def _ordered(member: Selection, keys: SortKeys | None) -> Selection:
    """Sort a series' samples. Ties, and those with no coordinate, stay behind their forerunner."""
    if keys is None:
        return member
    key = keys.numbers[member]
    missing = keys.missing[member]
    if missing.all():
        return member
    if missing.any():
        first_known = np.argmin(missing)
        known = np.where(missing, first_known, np.arange(key.size))
        key = key[np.maximum.accumulate(known)]  # a forward fill
    if (key[1:] >= key[:-1]).all():
        return member
    descending = (key[1:] <= key[:-1]).all()
    if isinstance(member, slice):
        if descending:
            stop = member.start - 1 if member.start else None
            return slice(member.stop - 1, stop, -1)
        member = np.arange(member.start, member.stop)
    return member[::-1] if descending else member[np.argsort(key, kind="stable")]


def _ragged_members(dataset: xr.Dataset, dim: Hashable) -> list[Selection] | None:
    """Return the samples of each series of a CF ragged array; None if there is no such array."""
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and text(variable, "sample_dimension") == dim:
            return _contiguous(name, _whole_numbers(variable), dataset.sizes[dim])
    for variable in dataset.variables.values():
        if variable.dims == (dim,) and text(variable, "instance_dimension"):
            return _indexed(_whole_numbers(variable))
    return None


def _members_by(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, by: Hashable, ragged: list[Selection] | None
) -> list[Selection]:
    """Return the rows that share each label, within each series of a ragged array."""
    along = dimension.of_labels(obj, by)
    if along != dim:
        raise ValueError(f"by={by!r} labels the rows along {along!r}, and not along {dim!r}.")
    labels = variables_of(obj)[by].to_base_variable().compute(scheduler="synchronous")
    codes = pd.factorize(reading.decoded(labels))[0]  # -1 where the label is missing
    if ragged is None:
        return _indexed(codes)
    index = np.full(codes.size, -1)
    for k, member in enumerate(ragged):
        index[member] = k * codes.size + codes[member]
    return _indexed(np.where(codes < 0, -1, index))


def _table_members(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Selection] | None:
    """Split a flat table, in which each row names its station, trajectory or profile."""
    labels = [v for v in variables_of(obj).values() if v.dims == (dim,) and text(v, "cf_role")]
    if len(obj.dims) > 1:  # it is hardly such a table, so nothing is computed to find out
        labels = [variable for variable in labels if variable.chunks is None]
    columns = [pd.factorize(variable.values)[0] for variable in labels]
    # A column splits the table if it has several labels, with two rows or more to each on average.
    repeated = [c for c in columns if c.size and 0 < c.max() < c.size // 2]
    if not repeated:
        return None
    _, series_of_row = np.unique(np.stack(repeated), axis=1, return_inverse=True)
    return _indexed(series_of_row.ravel())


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
    return [slice(start, stop) for start, stop in itertools.pairwise(stops)]


def _indexed(index: Array) -> list[Selection]:
    """Return the samples that have each index: as a slice, where they are adjacent."""
    order = np.argsort(index, kind="stable")
    labels, starts = np.unique(index[order], return_index=True)
    members: list[Selection] = []
    for label, samples in zip(labels, np.split(order, starts)[1:], strict=True):
        if label < 0:  # missing
            continue
        first = int(samples[0])
        last = int(samples[-1])
        members.append(slice(first, last + 1) if last - first < samples.size else samples)
    return members


def by_clock(layout: Layout, settings: Settings) -> Layout:
    """Return the layout with its clock for a coordinate, if that runs forwards along the series."""
    if layout.clock is None or not settings.uses_time:
        return layout
    # A lazy clock is small, and is read here as an index would have been on opening.
    clock = layout.clock.compute(scheduler="synchronous")
    timed = dataclasses.replace(layout, coordinate=clock)
    keys = timed.keys
    if keys is None:
        return layout
    (order,) = layout.segments
    known = keys.numbers[order][~keys.missing[order]]
    return timed if (known[1:] >= known[:-1]).all() else layout


def sampling_times(layout: Layout, settings: Settings) -> tuple[SamplingTimes, ...] | None:
    """Return the sampling times of each of the layout's series, if the settings use them."""
    if settings.method.random_design:
        positions = layout.positions()
        return tuple(SamplingTimes(positions[segment]) for segment in layout.segments)
    keys = layout.keys if settings.uses_time else None
    if keys is None or layout.coordinate is None:
        return None
    numbers, missing = keys
    tick = _days_in_a_tick(layout.coordinate) or 1.0
    return tuple(SamplingTimes.of(tick * _centred(numbers[s], missing[s])) for s in layout.segments)


def distances(layout: Layout, length: int) -> Array:
    """Return where each sample lies, in `interval_units`; without a coordinate, its number."""
    keys = layout.keys
    if keys is None or layout.coordinate is None:
        return np.arange(length, dtype=float)
    return (_days_in_a_tick(layout.coordinate) or 1.0) * _centred(*keys)


def holds_dates(coordinate: xr.Variable | None) -> bool:
    """Return whether a coordinate holds dates or durations, and not plain numbers."""
    return coordinate is not None and _days_in_a_tick(coordinate) is not None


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
    return np.where(missing, np.nan, np.where(abs(rough) < _SAFE_DIFFERENCE, exact, rough))
