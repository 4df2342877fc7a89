"""The words and the dates on a picture's axes."""

import datetime
import textwrap
from typing import TYPE_CHECKING

import cftime
import numpy as np
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf.attributes import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def place(array: xr.DataArray) -> list[str]:
    """Return where in a larger array this one was taken."""
    return [f"{name} = {_short(c.values)}" for name, c in array.coords.items() if not c.ndim]


def plain(text: str) -> str:
    """Keep text from files out of Matplotlib's mathematics, and drop control characters."""
    return "".join(c for c in text if c.isprintable() or c == "\n").replace("$", r"\$")


def label(array: xr.DataArray, name: str = "", units: str | None = None, width: int = 32) -> str:
    name = name or text(array, "long_name") or str(array.name or "value")
    units = text(array, "units") if units is None else units
    return plain(textwrap.fill(f"{name} [{units}]" if units else name, width))


def _short(value: Array) -> str:
    if value.dtype.kind == "M":
        return str(value.astype("M8[s]")).replace("T", " ")
    return f"{value:.5g}" if value.dtype.kind == "f" else str(value)


def along(ax: "Axes", coordinate: xr.DataArray) -> Array:
    """Set up the x axis, and return the samples' places on it."""
    from matplotlib import dates, ticker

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
        origin = values[0].replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        units = f"{origin.calendar} calendar"
        days = (values - origin).astype("m8[us]") / np.timedelta64(1, "D")
        year = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(origin.calendar, 365.25)
        if np.ptp(days) > 3 * year:
            values = origin.year + days / year
            units = f"year, {units}"
            ax.xaxis.set(major_locator=ticker.MaxNLocator(integer=True), major_formatter="{x:.0f}")
        else:
            values = days
            form = "%Y-%m-%d" if np.ptp(days) > 6 else "%Y-%m-%d\n%H:%M"
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
            ax.xaxis.set_major_formatter(
                lambda d, _: (origin + datetime.timedelta(d)).strftime(form)
            )
    elif values.dtype.kind not in "fiu":
        values = np.arange(values.size)
        units = "index"
    is_date = coordinate.dtype.kind in "MO"
    ax.set_xlabel(label(coordinate, str(coordinate.name) if is_date else "", units, width=100))
    return values
