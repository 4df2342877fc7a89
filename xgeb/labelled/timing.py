"""When each series' samples were taken, from the coordinate that orders them."""

import dataclasses
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf.attributes import text
from xgeb.labelled.layout import Layout
from xgeb.options import Settings
from xgeb.series.timeline import Timeline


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


def timelines(layout: Layout, settings: Settings) -> tuple[Timeline, ...] | None:
    """Return a timeline for each of the layout's series, if the settings use one."""
    if settings.method.random_design:
        positions = layout.positions()
        return tuple(Timeline(positions[segment]) for segment in layout.segments)
    keys = layout.keys() if settings.uses_time else None
    if keys is None or layout.coordinate is None:
        return None
    (numbers, missing), tick = keys, _days_in_a_tick(layout.coordinate) or 1.0
    return tuple(Timeline.of(tick * _centred(numbers[s], missing[s])) for s in layout.segments)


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
