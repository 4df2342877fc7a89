"""What a variable is for, from its CF attributes and, failing those, its name."""

import math
import re
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import xarray as xr

Variable = xr.Variable | xr.DataArray

_FLAG_WORDS = {"qc", "qa", "flag", "flags", "quality", "status", "code", "mask", "id"}
_FLAG_PHRASE = re.compile(r"\b(flags?|status|code|quality (check|control))\b", re.IGNORECASE)
_POSITIONS = {"lat", "lon", "latitude", "longitude", "alt", "altitude", "elevation"}
_POSITION_UNITS = re.compile(r"degrees?_?(north|east|n|e)", re.IGNORECASE)
_DEGREES = re.compile(r"(decimal |compass |arc ?|angular )?(°|deg(s|rees?)?(?![a-z])|degt$)")
_NO_ANGLE = re.compile(
    r"(°|degs?|degrees?)\W*(c|k|f|celsius|kelvin|fahrenheit|e|east|w|west)\b|/|-1|\bper\b"
)
_DIRECTION = re.compile(
    r"direction(?!al)|heading|bearing|azimuth|\b(course|yaw|m?wd\d*)\b|(?<!na)dir\d*\b"
)
_SPREAD = re.compile(
    r"\b(std|stdev|stddev|sd|sigma)\b|deviation|spread|variance|error(?! corr)|uncert|shear"
)
_CALENDAR = {"date", "datesec", "year", "month", "day", "hour", "minute", "second", "doy", "time"}
_TIME_UNITS = re.compile(r"\s*\w+\s+since\s", re.IGNORECASE)
# Attributes through which one variable names others as its helpers.
_LINKS = {
    "bounds": "bounds",
    "climatology": "bounds",
    "coordinates": "coordinate",
    "ancillary_variables": "ancillary",
    "cell_measures": "cell measure",
}


def attribute(variable: Variable, name: str) -> Any:
    """Return an attribute, whether or not decoding has moved it to the encoding."""
    return variable.attrs.get(name, variable.encoding.get(name))


def text(variable: Variable, name: str) -> str:
    value = attribute(variable, name)
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    value = value.decode("latin-1") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def has_time_units(units: object) -> bool:
    return isinstance(units, str) and bool(_TIME_UNITS.match(units))


def is_time(variable: Variable) -> bool:
    if variable.dtype.kind == "M" or has_time_units(text(variable, "units")):
        return True
    if variable.dtype.kind == "O" and variable.ndim == 1 and variable.size and not variable.chunks:
        return isinstance(variable[0].values.item(), cftime.datetime)
    return text(variable, "axis").upper() == "T" or text(variable, "standard_name") == "time"


def is_position(name: Hashable, variable: Variable) -> bool:
    if direction_period(name, variable):
        return False
    return bool(
        text(variable, "axis")
        or {str(name).lower(), text(variable, "standard_name")} & _POSITIONS
        or _POSITION_UNITS.fullmatch(text(variable, "units"))
    )


def full_turn(variable: Variable) -> float | None:
    """Return a full turn in the variable's units, if they are those of an angle."""
    units = text(variable, "units").lower().replace("_", " ")
    if units in ("rad", "radian", "radians"):
        return math.tau
    return 360.0 if _DEGREES.match(units) and not _NO_ANGLE.search(units) else None


def direction_period(name: Hashable, variable: Variable) -> float | None:
    """Return the period of a direction or heading; None for all else, such as the spread of one."""
    standard_name = text(variable, "standard_name")
    if standard_name.endswith(("_from_direction", "_to_direction")) and not text(variable, "units"):
        return 360.0  # CF gives these in degrees
    words = f"{name} {standard_name} {text(variable, 'long_name')}".lower().replace("_", " ")
    return full_turn(variable) if _DIRECTION.search(words) and not _SPREAD.search(words) else None


def helpers(*datasets: xr.Dataset) -> dict[str, str]:
    """Return the role of each variable of the first group that one here, or elsewhere, names."""
    return {
        name.rpartition("/")[2]: role
        for dataset in datasets
        for owner, variable in dataset.variables.items()
        for link, role in _LINKS.items()
        for name in text(variable, link).split()
        if name != owner and (dataset is datasets[0] or "/" in name)
    }


def why_not_measured(name: Hashable, variable: Variable, linked: dict[str, str]) -> str | None:
    """Return what a data variable is, if it is not a measurement."""
    duration = variable.dtype.kind == "m" or str(variable.attrs.get("dtype")).startswith(
        "timedelta"
    )
    if duration or is_time(variable) or str(name).lower() in _CALENDAR:
        return "time"
    if variable.dtype.kind not in "fiu":
        return "not real numbers"
    if _is_flag(name, variable):
        return "flags or codes"
    if str(name) in linked:
        return linked[str(name)]
    if str(name).endswith(("_bnds", "_bounds")):
        return "bounds"
    if {"cf_role", "sample_dimension", "instance_dimension", "compress"} & set(variable.attrs):
        return "index"
    if is_position(name, variable):
        return "position"
    packed = any(attribute(variable, key) is not None for key in ("scale_factor", "add_offset"))
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind in "iu" and not packed and _is_unitless(variable):
        return "integers without units"
    return None


def _is_unitless(variable: Variable) -> bool:
    return text(variable, "units").lower() in ("", "1", "unitless", "none", "n/a", "-")


def _is_flag(name: Hashable, variable: Variable) -> bool:
    if {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs):
        return True
    if text(variable, "standard_name").endswith(("flag", "binary_mask")):
        return True
    # A name alone proves little: `qc` in kg/kg is cloud water.
    named = _FLAG_WORDS & set(re.split(r"[\W_]+", str(name).lower()))
    return _is_unitless(variable) and bool(
        named or _FLAG_PHRASE.search(text(variable, "long_name"))
    )
