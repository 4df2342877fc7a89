"""What the figures of series and of maps share: their values, their labels and the time axis."""

import dataclasses
import datetime
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import cftime
import dask
import numpy as np
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf.attributes import text
from xgeb.diagnostics import findings
from xgeb.labelled.variable import CheckedVariable
from xgeb.series.outputs import PER_SAMPLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


CAPTION_WIDTH = 112  # characters
_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}


def fields_at(checked: CheckedVariable, where: Mapping[Any, int]) -> dict[str, Array]:
    """Return the job's fields at these indexes, from no more data than they depend on."""
    if where and checked.variable.chunks is None:  # Dask leaves out the windows that are far away
        checked = dataclasses.replace(checked, variable=checked.variable.chunk())
    of_series = {name: k for name, k in where.items() if name != checked.dim}
    fields = {}
    for field, values in checked.run().items():
        indexes = where if field in PER_SAMPLE else of_series
        fields[field] = values[tuple(indexes.get(d, slice(None)) for d in checked.variable.dims)]
    return dask.compute(fields)[0]


def hint(fields: Mapping[str, Array], checked: CheckedVariable) -> list[str]:
    """Return the lines of a caption that give advice, if there is any."""
    across_used = bool(checked.job.settings.across)
    words = findings.hint(findings.votes(fields), as_flags=False, across_used=across_used)
    return textwrap.wrap(f"hint: {words}", CAPTION_WIDTH) if words else []


def place(array: xr.DataArray) -> list[str]:
    """Return where in a larger array this one was taken."""
    return [f"{name} = {_short(c.values)}" for name, c in array.coords.items() if not c.ndim]


def literal(text: str) -> str:
    """Keep text from files out of Matplotlib's mathematics, and drop control characters."""
    return "".join(c for c in text if c.isprintable() or c == "\n").replace("$", r"\$")


def label(array: xr.DataArray, name: str = "", units: str | None = None, width: int = 32) -> str:
    name = name or text(array, "long_name") or str(array.name or "value")
    units = text(array, "units") if units is None else units
    return literal(textwrap.fill(f"{name} [{units}]" if units else name, width))


def _short(value: Array) -> str:
    if value.dtype.kind == "M":
        return str(value.astype("M8[s]")).replace("T", " ")
    return f"{value:.5g}" if value.dtype.kind == "f" else str(value)


def set_time_axis(ax: "Axes", coordinate: xr.DataArray) -> Array:
    """Set up the x axis, and return the samples' places on it."""
    from matplotlib import dates

    values = coordinate.values
    units = None
    if values.dtype.kind == "M":
        units = ""
        locator = dates.AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
        units = "s"
    elif values.size and isinstance(values[0], cftime.datetime):
        values, units = _set_calendar_ticks(ax, values)
    elif values.dtype.kind not in "fiu":
        values = np.arange(values.size)
        units = "index"
    is_date = coordinate.dtype.kind in "MO"
    ax.set_xlabel(label(coordinate, str(coordinate.name) if is_date else "", units, width=100))
    return values


def _set_calendar_ticks(ax: "Axes", times: Array) -> tuple[Array, str]:
    """Return places and units for cftime's dates, which Matplotlib does not know."""
    from matplotlib import ticker

    origin = times[0].replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    days = (times - origin).astype("m8[us]") / np.timedelta64(1, "D")
    year = _DAYS_IN_A_YEAR.get(origin.calendar, 365.25)
    if np.ptp(days) > 3 * year:  # enough for ticks at whole years
        ax.xaxis.set(major_locator=ticker.MaxNLocator(integer=True), major_formatter="{x:.0f}")
        return origin.year + days / year, f"year, {origin.calendar} calendar"
    ticks = 6
    form = "%Y-%m-%d" if np.ptp(days) > ticks else "%Y-%m-%d\n%H:%M"
    ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks))
    ax.xaxis.set_major_formatter(lambda day, _: (origin + datetime.timedelta(day)).strftime(form))
    return days, f"{origin.calendar} calendar"
