"""Rows that lie along one dimension, and yet are no series: stations, inlets or casts in turn.

Times and positions give the signs, which one series can show too. A sign is certain only if the
measured values jump with it. Only the first rows are looked at, and values only after a sign.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xgeb import subsampling
from xgeb.arrays import Array
from xgeb.cf import features, roles, time_variables
from xgeb.cf.attributes import linked_roles, text, variables_of
from xgeb.labelled import dimension, reading, sampling
from xgeb.labelled.layout import Layout, sort_keys

MOST_ROWS = 1 << 14  # it bounds the time that the look takes
FEWEST_ROWS = 16  # the shortest series that is denoised; fewer rows prove nothing

# These thresholds are empirical: they trade a refused series against a table that is averaged.
REPEATED = 1 / 3  # of the times; two series that share all of theirs repeat a half
MOSTLY = 0.8
# A step between neighbouring rows, over the median distance from the middle. It is 1.2 to 1.4 for
# places in random order, and far less along a track.
SCATTERED = 0.8
# Smaller steps may be the jitter of one place.
FEWEST_DEGREES = 0.05
FEWEST_METRES = 10
LEVEL_SHARE = 0.25  # of the distance between a profile's levels
MOST_LEVELS = 16  # that an instrument visits in turn
INTERLEAVED = 2  # how much more the rows of one time differ than those of one series
FAR_DEGREES = 1  # larger steps are more than the error of a poor fix
# The largest step in a round, over its range. A sine wave of eight samples stays below this, and
# three places in any order lie above.
ABRUPT = 0.45
CORRELATED = 0.5  # the steps of a value with those of its position
# The share of the power of a level's steps in a tenth of the frequencies, above which it is a tide.
TIDAL = 0.7


@dataclasses.dataclass(frozen=True)
class Mixture:
    """What shows that the rows are no series, and the options that would separate them."""

    evidence: str
    remedy: str
    is_certain: bool

    def refusal(self, dim: Hashable) -> str:
        return (
            f"The rows along {dim!r} are not one series: {self.evidence}. {self.remedy}. If they "
            f"are one all the same, pass dim={dim!r}."
        )

    def warning(self, dim: Hashable) -> str:
        if not self.is_certain:
            return (
                f"The rows along {dim!r} are denoised as one series, though {self.evidence}. "
                f"Check that they are one. {self.remedy}."
            )
        return (
            f"The rows along {dim!r} are averaged with each other, though they seem to be no one "
            f"series: {self.evidence}. {self.remedy}."
        )


def mixture(
    obj: xr.DataArray | xr.Dataset, layout: Layout, measured: Sequence[Hashable] = ()
) -> Mixture | None:
    """Look for times that repeat throughout, and for positions that jump from row to row."""
    dim = layout.dim
    if isinstance(obj, xr.Dataset) and dim in features.sample_dimensions(obj):
        return None  # a ragged array says what its series are
    length = obj.sizes[dim]
    steps = min(length, MOST_ROWS)
    orders = (sampling.early(segment, length, steps) for segment in layout.segments[:MOST_LEVELS])
    order = max(orders, key=len, default=np.zeros(0, int))
    if order.size < FEWEST_ROWS:
        return None
    variables = dict(variables_of(obj))
    if isinstance(obj, xr.DataArray):
        measured = [obj.name or "the data"]
        variables.setdefault(measured[0], obj.variable)
    variables = {k: v for k, v in variables.items() if dim in v.dims and v.size}
    # A few series of a grid would cost a pass over all of it.
    measured = [name for name in measured if name in variables and variables[name].ndim <= 2]
    table = _Table(variables, measured, dim, order)
    first = None
    for sign in itertools.chain(_repeated_times(obj, table), _jumping_positions(obj, table)):
        if sign.is_certain:
            return sign
        first = first or sign
    return first


@dataclasses.dataclass(frozen=True)
class _Table:
    """The first rows of one series, in its order."""

    variables: Mapping[Hashable, xr.Variable]
    measured: Sequence[Hashable]
    dim: Hashable
    order: Array

    @property
    def vectors(self) -> list[Hashable]:
        """The variables along the dimension alone, with text and identifiers first."""
        names = [name for name, variable in self.variables.items() if variable.ndim == 1]
        return sorted(names, key=lambda name: self.variables[name].dtype.kind == "f")

    @functools.cached_property
    def measurements(self) -> list[Array]:
        """The values of each measured variable, with NaN at the gaps."""
        values = map(self.read, self.measured)
        return [_with_gaps(each) for each in values if each.dtype.kind in "fiu"]

    @property
    def columns(self) -> list[Array]:
        return [column for values in self.measurements for column in values.T]

    def read(self, name: Hashable) -> Array:
        """Return a row for each step, with a few of the middle levels of a profile as columns."""
        variable = self.variables[name]
        axis = variable.dims.index(self.dim)
        steps = int(self.order.max()) + 1
        region = subsampling.middle_series(variable.shape, axis, steps, MOST_LEVELS * steps)
        (values,) = dask.compute(reading.part(variable, region), scheduler="synchronous")
        if values is None or values.shape[axis] < steps:
            return np.full((self.order.size, 1), np.nan)
        return np.moveaxis(values, axis, 0).reshape(steps, -1)[self.order]

    def labels(self, name: Hashable) -> Array:
        """Return a number for each distinct value of a vector, and -1 where it is missing."""
        try:
            return np.asarray(pd.factorize(self.read(name)[:, 0])[0])
        except TypeError:  # each value is itself an array
            return np.full(self.order.size, -1)


def _repeated_times(obj: xr.DataArray | xr.Dataset, table: _Table) -> Iterator[Mixture]:
    """A coarse clock repeats too. So something must also tell the rows of one time apart."""
    clock = dimension.clock(obj, table.dim)
    if clock is None:
        if table.dim not in table.variables or dimension.time_dimension(obj) != table.dim:
            return
        clock = table.dim
    if clock in obj.indexes and obj.indexes[clock].is_unique:
        return
    times = table.variables[clock][table.order]
    keys = sort_keys(times if times.chunks is None else times.compute(scheduler="synchronous"))
    if keys is None:
        return
    repeats = (np.diff(keys.numbers) == 0) & ~keys.missing[1:]
    starts = np.flatnonzero(np.r_[True, ~repeats])
    if repeats.mean() < REPEATED or starts.size < 3:
        return
    evidence = f"the times in {clock} repeat throughout"
    clocks = [k for k in table.vectors if time_variables.is_timekeeping(k, table.variables[k])]
    others = [name for name in table.vectors if name != clock and name not in clocks]
    sizes = np.diff(starts, append=table.order.size)
    for name in others:
        labels = table.labels(name)
        if _names_the_rows_of_a_time(labels, sizes):
            is_certain = _values_differ_by(labels, table)
            yield Mixture(f"{evidence}, for each {name}", _separate_by(name), is_certain)
    for name in others:
        if table.variables[name].dtype.kind in "fiu" and _starts_again(table.read(name), starts):
            remedy = _separate_by(clock if np.median(sizes) >= FEWEST_ROWS else None)
            # Another clock may tell the rows apart, as the hour does beside a date.
            has_finer_clock = any(np.diff(table.labels(k))[repeats].all() for k in clocks)
            ranks = np.arange(table.order.size) - np.repeat(starts, sizes)
            is_certain = not has_finer_clock and _values_differ_by(ranks, table)
            yield Mixture(f"{evidence}, with unlike values of {name}", remedy, is_certain)
            return


def _names_the_rows_of_a_time(labels: Array, sizes: Array) -> bool:
    """Return whether few labels recur from time to time, and none within one."""
    count = labels.max() + 1
    if not 1 < count <= min(2 * sizes.max(), labels.size / 3) or (labels < 0).any():
        return False
    times = np.repeat(np.arange(sizes.size), sizes)
    repeated = labels.size - np.unique(times * count + labels).size
    # Rounded noise would repeat by chance in one of every `count` pairs of rows.
    by_chance = (sizes * (sizes - 1) / 2).sum() / count
    return bool(by_chance >= 4 and repeated < by_chance / FEWEST_ROWS)


def _starts_again(values: Array, starts: Array) -> bool:
    """Return whether a time's first row is nearer the first than the last of the time before.

    In one series it lies next to the last.
    """
    if values.dtype.kind not in "fiu":
        return False
    values = values[:, 0].astype(float)
    from_last = abs(values[starts[1:]] - values[starts[1:] - 1])
    from_first = abs(values[starts[1:]] - values[starts[:-1]])
    telling = np.isfinite(from_last + from_first) & (np.diff(starts) > 1)
    nearer = from_last[telling] > INTERLEAVED * from_first[telling]
    # Noise alone gives that at about a third of the times, so few times must all agree.
    return bool(nearer.size >= 8 and nearer.mean() > max(MOSTLY, 1 - nearer.size / 100))


def _separate_by(name: Hashable | None) -> str:
    if name is None:
        return "Name the variable that tells the series apart in by="
    return f"To denoise each by itself, pass by={name!r}"


def _jumping_positions(obj: xr.DataArray | xr.Dataset, table: _Table) -> Iterator[Mixture]:
    linked = linked_roles(variables_of(obj))
    for name, variable in table.variables.items():
        is_position = name in variables_of(obj) and name != table.dim  # and not the array itself
        if not is_position or variable.dtype.kind not in "fiu" or variable.ndim > 2:
            continue
        is_coordinate = name in obj.coords or linked.get(name) == "coordinate"
        evidence = f"{name} jumps from one row to the next"
        if variable.ndim == 1 and _jumps(name, table, is_coordinate):
            remedy = _separate_by(_label_of_places(name, table))
            yield Mixture(evidence, remedy, _values_jump_with(name, table))
        if variable.ndim == 2 and _levels_shift(name, table, is_coordinate):
            (other,) = set(variable.dims) - {table.dim} or {table.dim}
            remedy = f"To denoise each profile by itself, pass dim={other!r}"
            yield Mixture(evidence, remedy, _values_jump_with(name, table))


def _jumps(name: Hashable, table: _Table, is_coordinate: bool) -> bool:
    variable = table.variables[name]
    if roles.is_latitude_or_longitude(name, variable):
        return _is_scattered(_finite(table.read(name)), FEWEST_DEGREES)
    if not features.is_vertical(name, variable):
        return False
    levels = _finite(table.read(name))
    if _goes_round(levels):
        return True
    metres = features.metres_in_a_unit(variable)
    return is_coordinate and metres is not None and _is_scattered(levels, FEWEST_METRES / metres)


def _levels_shift(name: Hashable, table: _Table, is_coordinate: bool) -> bool:
    """Return whether the k-th level of one profile lies far from that of the next."""
    variable = table.variables[name]
    metres = features.metres_in_a_unit(variable)
    declared = is_coordinate or text(variable, "axis").upper() == "Z"
    if not declared or metres is None or not features.is_vertical(name, variable):
        return False
    levels = table.read(name)
    spacings = _finite(abs(np.diff(levels, axis=1)))
    if not spacings.size:
        return False
    least = max(FEWEST_METRES / metres, LEVEL_SHARE * float(np.median(spacings)))
    return _is_scattered(_finite(levels[:, levels.shape[1] // 2]), least)


def _values_jump_with(name: Hashable, table: _Table) -> bool:
    """Return whether the measurements show that a position's jumps lead to other places."""
    positions = _with_gaps(table.read(name))
    middle = _finite(positions[:, positions.shape[1] // 2])
    if roles.is_latitude_or_longitude(name, table.variables[name]):
        scattered = [_is_scattered(_finite(column), 0) for column in table.columns]
        if _is_scattered(middle, FAR_DEGREES) and 2 * sum(scattered) >= max(len(scattered), 1):
            return True
    elif not _goes_round(middle) and _is_tidal(middle):
        return False  # a mooring that the current knocks down
    if positions.shape[1] == 1 and _values_differ_by(table.labels(name), table):
        return True
    for values in table.measurements:
        if positions.shape[1] in (1, values.shape[1]):
            beside = np.broadcast_to(positions, values.shape)
            if any(map(_steps_correlate, values.T, beside.T)):
                return True
    return False


def _values_differ_by(labels: Array, table: _Table) -> bool:
    return any(_is_interleaved(column, labels) for column in table.columns)


def _is_interleaved(values: Array, labels: Array) -> bool:
    """Return whether a row is nearer the last one of its own label than the row before it."""
    rows = pd.DataFrame({"value": values, "label": labels})[labels >= 0].dropna()
    rows["from_neighbour"] = rows.value.diff().abs()
    rows["from_own"] = rows.groupby("label").value.diff().abs()
    changes = rows[rows.label.diff() != 0].dropna()
    if len(changes) < FEWEST_ROWS / 2 or not changes.from_own.any():  # or it is itself a label
        return False
    if changes.from_neighbour.mean() <= INTERLEAVED * changes.from_own.mean():
        return False
    # So is a row of a daily cycle, with the hour as its label. But that goes round smoothly.
    typical = changes.groupby("label").mean()
    return bool(typical.from_neighbour.max() > ABRUPT * np.ptp(typical.value))


def _steps_correlate(values: Array, positions: Array) -> bool:
    known = np.isfinite(values + positions)
    steps = np.diff([values[known], positions[known]])
    if known.sum() < FEWEST_ROWS or not steps.std(axis=1).all():
        return False
    by_chance = 4 / np.sqrt(known.sum())  # over three standard deviations, for steps of white noise
    return bool(abs(np.corrcoef(steps)[0, 1]) > max(CORRELATED, by_chance))


def _is_tidal(levels: Array) -> bool:
    power = np.sort(abs(np.fft.rfft(np.diff(levels))) ** 2)[::-1]
    return bool(power[: power.size // 10].sum() > TIDAL * power.sum())


def _with_gaps(values: Array) -> Array:
    return np.where(abs(values) < reading.LARGEST_VALUE, values.astype(float), np.nan)


def _finite(values: Array) -> Array:
    return values[abs(values) < reading.LARGEST_VALUE].astype(float)


def _runs(values: Array) -> tuple[Array, Array]:
    """Return each run's value and length; nothing if they are few, or long enough to be series."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    if starts.size < max(FEWEST_ROWS, values.size / FEWEST_ROWS):
        starts = starts[:0]
    return values[starts], np.diff(starts, append=values.size)


def _is_scattered(values: Array, least_step: float) -> bool:
    places, _ = _runs(values)
    if not places.size:
        return False
    step = np.median(abs(np.diff(places)))
    return bool(step > max(least_step, SCATTERED * np.median(abs(places - np.median(places)))))


def _goes_round(values: Array) -> bool:
    """Return whether a few levels come in the same order again and again, each for as long."""
    levels, lengths = _runs(values)
    count = np.unique(levels).size
    if not 1 < count <= min(MOST_LEVELS, levels.size / 3):
        return False
    again = (levels[count:] == levels[:-count]) & (lengths[count:] == lengths[:-count])
    return bool(again.mean() > MOSTLY)


def _label_of_places(position: Hashable, table: _Table) -> Hashable | None:
    """Return a variable that names the places, if each has rows enough to be a series."""
    places = table.labels(position)
    if places.size < FEWEST_ROWS * (places.max() + 1):
        return None
    for name in table.vectors:
        is_label = table.variables[name].dtype.kind != "f"
        if is_label and np.array_equal(table.labels(name), places):
            return name
    return position
