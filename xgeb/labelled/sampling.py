"""A bounded look at a variable's values, for the choices that its attributes cannot make."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xgeb import subsampling
from xgeb.arrays import Array, Region, replace_at
from xgeb.cf import angles, decoding, value_checks
from xgeb.labelled.layout import Layout
from xgeb.series.outputs import Selection

READER = "xgeb_reader"  # in the encoding of a variable that stands for one in an archive

# These bound the time that the look takes.
MOST_VALUES = 1 << 18
MOST_CROSSED = 1 << 22  # values in the steps looked at, since a disk chunk often holds a whole step
MOST_STEPS = 1 << 16
FEWEST_STEPS = 32  # a first glance; wide grids get no more

LARGEST_VALUE = 1e30  # from here on it is a fill value, such as NetCDF's default


def series(variable: xr.Variable, layout: Layout, most: int = MOST_STEPS) -> Array | None:
    """Return the first steps of the middle series, as rows; None if Dask would have to compute.

    The part depends on the shape alone, so that files and arrays in memory are judged alike.
    """
    read = variable.encoding.get(READER)
    if not variable.size or (read is None and variable.chunks is not None):
        return None
    axis = variable.dims.index(layout.dim)
    region = _region(variable.shape, axis, most)
    values = _decoded(variable, region) if read is None else read(region)
    if values is None:
        return None
    steps = values.shape[axis]
    order = [_early(segment, variable.shape[axis], steps) for segment in layout.segments]
    rows = np.moveaxis(values, axis, -1).reshape(-1, steps)
    rows = rows[:, np.concatenate([np.zeros(0, int), *order])]
    if rows.dtype.kind not in "fiu":  # lists of numbers pass for numbers until they are read
        return rows
    rows = rows.astype(float)
    return np.where(abs(rows) < LARGEST_VALUE, rows, np.nan)


def why_not_measured(
    name: Hashable, variable: xr.Variable, layout: Layout, counts: bool
) -> str | None:
    """Judge by the values. A glance settles most variables, and spares reading more."""
    rows = series(variable, layout, FEWEST_STEPS)
    if rows is None or value_checks.is_plainly_noisy(variable, rows):
        return None
    rows = series(variable, layout)
    return None if rows is None else value_checks.why_not_measured(name, variable, rows, counts)


def period(array: xr.DataArray, layout: Layout) -> float | None:
    """Return the period of a quantity that wraps."""
    if not array.size:
        return None
    return angles.period(array.name, array, lambda: series(array.variable, layout))


def _region(shape: tuple[int, ...], axis: int, most_steps: int) -> Region:
    values_in_a_step = math.prod(replace_at(shape, axis, 1))
    affordable = max(MOST_CROSSED // values_in_a_step, FEWEST_STEPS)
    steps = min(affordable, most_steps, shape[axis])
    return subsampling.middle_series(shape, axis, steps, MOST_VALUES)


def _decoded(variable: xr.Variable, region: Region) -> Array:
    values = variable[region].values
    mask = decoding.masker(variable)
    return values if mask is None or values.dtype.kind not in "fiu" else mask(values)


def _early(segment: Selection, length: int, steps: int) -> Array:
    """Return a series' samples among the first steps, in its order."""
    if not isinstance(segment, slice):
        return segment[segment < steps]
    start, stop, stride = segment.indices(length)
    if stride > 0:
        return np.arange(start, min(stop, steps))
    return np.arange(min(start, steps - 1), stop, -1)
