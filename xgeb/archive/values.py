"""From stored numbers to physical ones: packing, missing values, valid ranges and time units."""

import dataclasses
import datetime
import re
from typing import Any

import cftime
import numpy as np

from xgeb.archive.model import Variable
from xgeb.jit import Array
from xgeb.labelled import metadata, stored
from xgeb.series.block import float_type
from xgeb.series.tile import DEFAULT_FILL

Range = tuple[float, float]

_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "ms": 1e-3,
    "week": 604800,
}
_SECONDS |= dict.fromkeys(("second", "sec", "s"), 1) | dict.fromkeys(("minute", "min"), 60)
_SECONDS |= dict.fromkeys(("hour", "hr", "h"), 3600) | dict.fromkeys(("day", "d"), 86400)


def _numbers(attrs: dict[str, Any], name: str) -> Array:
    value = np.atleast_1d(attrs.get(name, []))
    return value if value.dtype.kind in "fiu" else np.zeros(0)


def packing(variable: Variable) -> tuple[float, float]:
    """Return the scale and the offset."""
    try:
        scale, offset = (
            variable.attrs.get(k, v) for k, v in zip(metadata.PACKING, (1, 0), strict=True)
        )
        return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])
    except (ValueError, IndexError):
        raise ValueError(
            f"scale_factor={scale!r} and add_offset={offset!r} must be numbers."
        ) from None


def unpacked_type(variable: Variable) -> np.dtype[Any]:
    """Return float32 where that resolves the stored values with room to spare, else float64."""
    scale, offset = packing(variable)
    coarse = (scale, offset) != (1, 0) and abs(offset) > 2**20 * abs(scale)
    return np.dtype(float) if coarse else float_type(variable.dtype)


def _declared_range(variable: Variable) -> tuple[Range, bool]:
    """Return the valid range, and whether it is in stored units: the attribute's type tells."""
    attrs, dtype = variable.attrs, variable.dtype
    both = _numbers(attrs, "valid_range")
    ends = (
        (both[:1], both[1:])
        if both.size == 2
        else (_numbers(attrs, "valid_min"), _numbers(attrs, "valid_max"))
    )
    kinds = {end.dtype.kind for end in ends if end.size}
    in_stored_units = packing(variable) == (1, 0) or not (dtype.kind in "iu" and "f" in kinds)
    limits = []
    for end, otherwise in zip(ends, (-np.inf, np.inf), strict=True):
        if end.size and dtype.kind == "f":
            with np.errstate(over="ignore"):
                end = end.astype(dtype)
        elif end.size and end.dtype.kind == "i" and end[0] < 0:
            end = stored.unsigned(end.astype(dtype), attrs) if "_Unsigned" in attrs else end
        limits.append(float(end[0]) if end.size and not np.isnan(end[0]) else otherwise)
    return (min(limits), max(limits)), in_stored_units


def valid_range(variable: Variable) -> Range:
    """Return the valid range in physical units; infinite where none is declared."""
    (low, high), in_stored_units = _declared_range(variable)
    scale, offset = packing(variable) if in_stored_units else (1, 0)
    ends = (low * scale + offset, high * scale + offset) if scale else (-np.inf, np.inf)
    return min(ends), max(ends)


def gap_markers(variable: Variable) -> list[Any]:
    """Return the stored numbers that mean missing."""
    default = [DEFAULT_FILL] if variable.dtype.kind == "f" else stored.default_fill(variable.dtype)
    declared = metadata.markers(variable.attrs)
    return declared if {"_FillValue", "_Unsigned"} & set(variable.attrs) else declared + default


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Unpacks values, with NaN at the gaps.

    With `check_range`, values outside the valid range become infinite. They are gaps too, and can
    still be counted after any number of passes.
    """

    variable: Variable
    dtype: np.dtype[Any]
    check_range: bool = False
    conversion: tuple[float, float] = (1, 0)  # to other time units

    def __call__(self, raw: Array) -> Array:
        gaps = stored.is_marked(raw, gap_markers(self.variable))
        values = raw = stored.unsigned(raw, self.variable.attrs)
        for scale, offset in (packing(self.variable), self.conversion):
            if (scale, offset) != (1, 0):
                values = np.multiply(values, scale, dtype=float)
                values += offset
        outside = None
        if self.check_range:
            gaps |= ~np.isfinite(raw)
            (low, high), in_stored_units = _declared_range(self.variable)
            if (low, high) != (-np.inf, np.inf):
                compared = raw if in_stored_units else values
                slack = 0 if in_stored_units else abs(packing(self.variable)[0]) / 2
                outside = (compared < low - slack) | (compared > high + slack)
        values = np.require(values, self.dtype, "W")
        if outside is not None:
            values[outside] = np.inf
        values[gaps] = np.nan
        return values


@dataclasses.dataclass(frozen=True)
class Remarker:
    """Replaces several markers of missing values by one."""

    markers: list[Any]
    marker: Any

    def __call__(self, raw: Array) -> Array:
        marked = stored.is_marked(raw, self.markers)
        if any(marker != marker for marker in self.markers):
            marked |= np.isnan(raw)
        return np.where(marked, self.marker, raw)


def calendar(attrs: dict[str, Any]) -> str:
    name = str(attrs.get("calendar", "standard")).strip().lower()
    return _CALENDARS.get(name, name)


def time_conversion(units: str, target: str, calendar: str) -> tuple[float, float]:
    """Return the factor and the shift that take times from one unit and epoch to another."""
    if units == target:
        return 1, 0
    steps, epochs = [], []
    for text in (units, target):
        step, epoch = re.split(r"\s+since\s+", text.strip(), maxsplit=1, flags=re.IGNORECASE)
        steps.append(_SECONDS.get(step.lower()) or _SECONDS[step.lower().removesuffix("s")])
        epochs.append(cftime.num2date(0, f"days since {epoch}", calendar))
    return steps[0] / steps[1], (epochs[0] - epochs[1]) / datetime.timedelta(seconds=1) / steps[1]
