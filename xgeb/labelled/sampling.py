"""A bounded look at a variable's values, for the choices that its attributes cannot make."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import dask
import numpy as np
import xarray as xr

from xgeb import subsampling
from xgeb.arrays import Array, Region, replace_at
from xgeb.cf import angles, value_checks
from xgeb.labelled import reading
from xgeb.labelled.layout import Layout
from xgeb.labelled.trust import Trust
from xgeb.series.outputs import Selection

# These bound the time that the look takes.
MOST_VALUES = 1 << 18
MOST_CROSSED = 1 << 22  # values in the steps looked at, since a disk chunk often holds a whole step
MOST_STEPS = 1 << 16
FEWEST_STEPS = 32  # a first glance; wide grids get no more


def series(variable: xr.Variable, layout: Layout, trust: Trust, most: int = MOST_STEPS) -> Any:
    """Return the trusted first steps of the middle series, as rows: `Delayed`, if they are lazy.

    The part depends on the shape alone, so that every route is judged alike. It is None if there is
    nothing that can be read.
    """
    if not variable.size:
        return None
    axis = variable.dims.index(layout.dim)
    region = _region(variable.shape, axis, most)
    values = reading.part(variable, region)
    if values is None:
        return None
    steps = values.shape[axis]
    order = [early(segment, variable.shape[axis], steps) for segment in layout.segments]
    arrange = functools.partial(_as_rows, axis, np.concatenate([np.zeros(0, int), *order]))
    return reading.when_computed(arrange, values, trust.mask(variable.dims, region))


def _as_rows(axis: int, order: Array, values: Array, trusted: Array | None) -> Array:
    if values.dtype.kind in "fiu":  # lists of numbers pass for numbers until they are read
        values = values.astype(float)
        values[~(abs(values) < reading.LARGEST_VALUE)] = np.nan
        # An archive may have read less of one than of the other.
        if trusted is not None and all(map(_broadcasts, trusted.shape, values.shape)):
            np.copyto(values, np.nan, where=~trusted)
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])[:, order]


def _broadcasts(size: int, wanted: int) -> bool:
    return size in (1, wanted)


def why_not_measured(
    name: Hashable, variable: xr.Variable, layout: Layout, trust: Trust, counts: bool
) -> Any:
    """Return what the values show a variable to be, or None: `Delayed`, if they are lazy."""
    attributes = xr.Variable((), 0, variable.attrs)  # for a task, which must not hold the data
    glance = series(variable, layout, trust, FEWEST_STEPS)
    if glance is None:
        return None
    if not dask.is_dask_collection(glance) and value_checks.is_plainly_noisy(attributes, glance):
        return None  # as for most variables, which spares reading more
    judge = functools.partial(_judge, name, attributes, counts)
    return reading.when_computed(judge, glance, series(variable, layout, trust))


def _judge(
    name: Hashable, attributes: xr.Variable, counts: bool, glance: Array, rows: Array | None
) -> str | None:
    if rows is None or value_checks.is_plainly_noisy(attributes, glance):
        return None
    return value_checks.why_not_measured(name, attributes, rows, counts)


def period(array: xr.DataArray, layout: Layout, trust: Trust) -> tuple[float | None, Any]:
    """Return the period of a quantity that wraps.

    Where lazy values have the last word, that is a guess, and second comes the `Delayed` period.
    """
    if not array.size:
        return None, None
    lazy_rows = None

    def sample() -> Array | None:
        nonlocal lazy_rows
        rows = series(array.variable, layout, trust)
        if dask.is_dask_collection(rows):
            lazy_rows = rows
            return None
        return rows

    guess = angles.period(array.name, array, sample)
    if lazy_rows is None:
        return guess, None
    attributes = xr.Variable((), 0, array.attrs, array.encoding)  # without the data, for a task
    return guess, reading.when_computed(
        functools.partial(_period, array.name, attributes), lazy_rows
    )


def _period(name: Hashable, attributes: xr.Variable, rows: Array) -> float | None:
    return angles.period(name, attributes, lambda: rows)


def _region(shape: tuple[int, ...], axis: int, most_steps: int) -> Region:
    values_in_a_step = math.prod(replace_at(shape, axis, 1))
    affordable = max(MOST_CROSSED // values_in_a_step, FEWEST_STEPS)
    steps = min(affordable, most_steps, shape[axis])
    return subsampling.middle_series(shape, axis, steps, MOST_VALUES)


def early(segment: Selection, length: int, steps: int) -> Array:
    """Return a series' samples among the first steps, in its order."""
    if not isinstance(segment, slice):
        return segment[segment < steps]
    start, stop, stride = segment.indices(length)
    if stride > 0:
        return np.arange(start, min(stop, steps))
    return np.arange(min(start, steps - 1), stop, -1)
