"""Times: which variables hold them, their calendars, and going from one epoch to another."""

import datetime
import re
from typing import Any

import cftime

from xgeb.cf.attributes import Variable, text

_TIME_UNITS = re.compile(r"\s*\w+\s+since\s", re.IGNORECASE)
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


def has_time_units(units: object) -> bool:
    return isinstance(units, str) and bool(_TIME_UNITS.match(units))


def is_time(variable: Variable) -> bool:
    if variable.dtype.kind == "M" or has_time_units(text(variable, "units")):
        return True
    if variable.dtype.kind == "O" and variable.ndim == 1 and variable.size and not variable.chunks:
        return isinstance(variable[0].values.item(), cftime.datetime)
    return text(variable, "axis").upper() == "T" or text(variable, "standard_name") == "time"


def calendar(attrs: dict[str, Any]) -> str:
    name = str(attrs.get("calendar", "standard")).strip().lower()
    return _CALENDARS.get(name, name)


def time_conversion(units: str, target: str, calendar: str) -> tuple[float, float]:
    """Return the factor and the shift that take times from one unit and epoch to another."""
    if units == target:
        return 1, 0
    steps, epochs = [], []
    for spelling in (units, target):
        step, epoch = re.split(r"\s+since\s+", spelling.strip(), maxsplit=1, flags=re.IGNORECASE)
        steps.append(_SECONDS.get(step.lower()) or _SECONDS[step.lower().removesuffix("s")])
        epochs.append(cftime.num2date(0, f"days since {epoch}", calendar))
    return steps[0] / steps[1], (epochs[0] - epochs[1]) / datetime.timedelta(seconds=1) / steps[1]
