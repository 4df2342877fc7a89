"""What a variable is for, from its CF attributes and, failing those, its name."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xgeb.cf.angles import direction_period
from xgeb.cf.attributes import Variable, attribute, text
from xgeb.cf.clocks import is_time

_FLAG_WORDS = {"qc", "qa", "flag", "flags", "quality", "status", "code", "mask", "id"}
_FLAG_PHRASE = re.compile(r"\b(flags?|status|code|quality (check|control))\b", re.IGNORECASE)
_POSITIONS = {"lat", "lon", "latitude", "longitude", "alt", "altitude", "elevation"}
_POSITION_UNITS = re.compile(r"degrees?_?(north|east|n|e)", re.IGNORECASE)
_CALENDAR = {"date", "datesec", "year", "month", "day", "hour", "minute", "second", "doy", "time"}
# Attributes through which one variable names others as its helpers.
_LINKS = {
    "bounds": "bounds",
    "climatology": "bounds",
    "coordinates": "coordinate",
    "ancillary_variables": "ancillary",
    "cell_measures": "cell measure",
}


def is_position(name: Hashable, variable: Variable) -> bool:
    if direction_period(name, variable):
        return False
    return bool(
        text(variable, "axis")
        or {str(name).lower(), text(variable, "standard_name")} & _POSITIONS
        or _POSITION_UNITS.fullmatch(text(variable, "units"))
    )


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
