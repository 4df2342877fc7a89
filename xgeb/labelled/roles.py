"""What a variable is for, from its CF attributes and, failing those, its name."""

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
_DEGREES = re.compile(
    r"(°|deg|degs|(arc_?|angular_)?degrees?)[_ ]?(t|true|magnetic|north|n)?(\s.*)?"
)
_DIRECTION = re.compile(r"direction|heading|bearing|azimuth|\bcourse\b|\byaw\b|dir\b|\bwd\b")
_SPREAD = re.compile(
    r"\b(std|stdev|stddev|sd|sigma)\b|deviation|spread|variance|error|uncert|shear"
)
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
    if is_direction(name, variable):
        return False
    return bool(
        text(variable, "axis")
        or {str(name).lower(), text(variable, "standard_name")} & _POSITIONS
        or _POSITION_UNITS.fullmatch(text(variable, "units"))
    )


def is_angle(variable: Variable) -> bool:
    return bool(_DEGREES.fullmatch(text(variable, "units").lower()))


def is_direction(name: Hashable, variable: Variable) -> bool:
    """Return whether this is a direction or heading in degrees, and not the spread of one."""
    words = f"{name} {text(variable, 'standard_name')} {text(variable, 'long_name')}"
    words = words.lower().replace("_", " ")
    return is_angle(variable) and bool(_DIRECTION.search(words)) and not _SPREAD.search(words)


def helpers(dataset: xr.Dataset) -> dict[str, str]:
    """Return the role of each variable that another one names as its helper."""
    return {
        name: role
        for owner, variable in dataset.variables.items()
        for link, role in _LINKS.items()
        for name in text(variable, link).split()
        if name != owner
    }


def why_not_measured(name: Hashable, variable: Variable, linked: dict[str, str]) -> str | None:
    """Return what a data variable is, if it is not a measurement."""
    if variable.dtype.kind == "m" or is_time(variable):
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
