"""What a variable is for, from its CF attributes, its units and, failing those, its names."""

import re
from collections.abc import Collection, Hashable

import numpy as np

from xgeb.cf import units
from xgeb.cf.angles import direction_period, full_turn
from xgeb.cf.attributes import VariableLike, attribute, description, is_named_bounds, text, words
from xgeb.cf.packing import PACKING
from xgeb.cf.time_variables import is_time, is_timekeeping

CODES = "flags or codes"
TOTALS = "running totals"
NOT_NUMBERS = "not real numbers"
POSITION = "position"

_CODE_UNITS = re.compile(
    r"\b(codes?|flags?|table|categor\w+|class(es)?|enum\w*|bool\w*|bit ?(mask|field)|status|mask"
    r"|id|wmo|synop|mode|type|binary|on off|yes no|true false)\b"
)
_LEGEND = re.compile(r"\d\s*[=:]\s*[a-z].*\d\s*[=:]\s*[a-z]", re.I)  # "0 = off, 1 = on"
_CODE_NAMES = re.compile(
    r"(flag|binary_mask|_type|_classification|_category|^region|^realization|_level_number)$"
)
_FLAG_NAME = re.compile(r"\b(qc|qa|qf|flags?|quality|status|code|mask|id)\b")
_FLAG_HINT = re.compile(r"q[cf]|fla?g|qual|valid")  # anywhere in a name
_FLAG_PHRASE = re.compile(r"\b(flags?|status|code|quality (check|control))\b")
# Measurements have these words too, such as the leaf area index; but not with whole values.
_LABEL = re.compile(
    r"\b(mode|\w?type|class(ification)?|category|state|index|idx|indicator|serial|sequence|seq"
    r"|version|config\w*|setting|(record|scan|beam|frame|packet|orbit|cycle|channel|profile|cast"
    r"|ensemble|sweep|burst|station|sample) (number|num|no))\b"
)
_SAMPLES = re.compile(
    r"\b(n|num|number)( of)? ?(good |valid )?"
    r"(obs|observations|samples|points|pixels|measurements)\b"
)
_ALTITUDES = {"alt", "altitude", "elevation"}
_WATER_LEVEL = re.compile(r"(sea|water)_surface_height")
_HORIZONTAL_UNITS = re.compile(r"degrees?[_ ]?(north|east|west|n|e|w)", re.IGNORECASE)
_POINTING = re.compile(
    r"azimuth|zenith|\b(az|azi|el|elev|elevation|tilt|pitch|roll|scan\w*|view\w*|look|incidence"
    r"|pointing|nadir|antenna|beam|mirror|telescope|sensor|instrument|solar|sun|[sv][za]a"
    r"|(fixed|rotation) angle)\b"
)
_NATURAL_ANGLE = re.compile(r"\b(wind|waves?|current|arrival|phase)\b")
_UNCERTAINTY = re.compile(
    r"uncertaint|\b(errors?(?! (corr|adj))|err|unc|uncert|std ?err|rmse"
    r"|(?<!high )(precision|accuracy)|confidence|detection (limit|minimum))\b"
)
_DEVIATION = re.compile(
    r"\b(std(?! conditions)|st ?dev|std ?dev|sdev|standard deviation"
    r"|([123]|one) sigma(?! (level|t|theta|0)\b))\b"
)
_TURBULENCE = re.compile(r"\b(wind|direction|velocity|waves?)\b")  # their spread is a measurement
_COMPANION = re.compile(r"sd|sig|sigma|se|sem|var|variance|spread|bias|noise( level)?|ci\d*")
_TOTAL = re.compile(r"\b(accumulated|accum|cumulative|cumul|cum|running (total|sum)|odometer)\b")
_INTERVAL = re.compile(
    r"(hour|dai|week|month)ly|\d ?(h|hrs?|hours?|min\w*|days?)\b|interval|\brate"
)
_CONTENT = {  # ACDD's coverage_content_type, and VAR_TYPE in space physics
    "qualityinformation": "quality information",
    "thematicclassification": CODES,
    "referenceinformation": "reference information",
    "coordinate": "coordinate",
    "support_data": "reference information",
}


def is_latitude_or_longitude(name: Hashable, variable: VariableLike) -> bool:
    if direction_period(name, variable):  # whose units may be "degrees north" too
        return False
    called = {str(name).lower(), text(variable, "standard_name")}
    return bool(
        called & {"lat", "lon", "latitude", "longitude"}
        or _HORIZONTAL_UNITS.fullmatch(text(variable, "units"))
    )


def _is_projected(name: Hashable, variable: VariableLike) -> bool:
    called = {str(name).lower(), text(variable, "standard_name")}
    return bool(called & {"projection_x_coordinate", "projection_y_coordinate"})


def is_horizontal(name: Hashable, variable: VariableLike) -> bool:
    """Return whether a variable is a latitude, a longitude or a projected coordinate."""
    if text(variable, "axis").upper() in ("X", "Y"):
        return not direction_period(name, variable)
    return is_latitude_or_longitude(name, variable) or _is_projected(name, variable)


def is_position(name: Hashable, variable: VariableLike, by_axis: bool = True) -> bool:
    """Return whether a variable says where the data are, horizontally or vertically."""
    if direction_period(name, variable) or _WATER_LEVEL.search(text(variable, "standard_name")):
        return False
    if full_turn(variable) and re.search(r"\b(lat|lon|latitude|longitude)$", words(name)):
        return True
    return bool(
        is_latitude_or_longitude(name, variable)
        or _is_projected(name, variable)
        or (by_axis and text(variable, "axis"))
        or text(variable, "_CoordinateAxisType")
        or {str(name).lower(), text(variable, "standard_name")} & _ALTITUDES
    )


def why_not_measured(
    name: Hashable, variable: VariableLike, linked: str | None, siblings: Collection[str]
) -> str | None:
    """Return what a data variable is, if it is not a measurement.

    `linked` is the role that another variable gives it, and `siblings` are the words of each name
    in its group.
    """
    added = _added_words(name, siblings)
    if variable.dtype.kind in "fiu" and _is_flag(name, variable, added):
        return CODES
    if is_timekeeping(name, variable):
        return "time"
    if variable.dtype.kind not in "fiu":
        return CODES if any(map(_FLAG_NAME.match, added)) else NOT_NUMBERS
    return linked or _declared(name, variable) or _described(name, variable, added)


def doubt(name: Hashable, variable: VariableLike, why: str) -> int:
    """Return how likely a variable that is passed over for this reason is a measurement after all.

    It is 0 where attributes state its role, 1 where its name says that it describes other data, and
    2 for what an instrument may well have measured.
    """
    if variable.dtype.kind not in "fiu":
        return 0
    if why in ("pointing angles", "integers without units", TOTALS):
        return 2
    if why == POSITION:
        return 0 if is_horizontal(name, variable) else 2
    if why == "time" and not is_time(variable):
        return 2 if units.is_duration(text(variable, "units")) else 1
    if why == CODES:
        return int(not _is_declared_flag(variable) and not _is_integer(variable))
    return int(why in ("uncertainties", "numbers of samples"))


def _declared(name: Hashable, variable: VariableLike) -> str | None:
    """Return the role that a variable's structure or attributes state outright."""
    if len(set(variable.dims)) < variable.ndim:
        return "matrices"
    if is_named_bounds(name):
        return "bounds"
    if {"cf_role", "sample_dimension", "instance_dimension", "compress"} & set(variable.attrs):
        return "index"
    content = text(variable, "coverage_content_type") or text(variable, "VAR_TYPE")
    return _CONTENT.get(content.lower())


def _described(name: Hashable, variable: VariableLike, added: list[str]) -> str | None:
    """Return the role that a variable's names and units suggest."""
    names = description(name, variable)
    if _is_pointing(names, variable):
        return "pointing angles"
    # Files put an `axis` on what is measured upwards too, such as a cloud's base.
    if is_position(name, variable, by_axis=is_bare_number(variable)):
        return POSITION
    if _is_uncertainty(names, variable, added):
        return "uncertainties"
    if _SAMPLES.search(names):
        return "numbers of samples"
    if _TOTAL.search(names) and not _INTERVAL.search(names):
        return TOTALS
    if _is_integer(variable) and units.is_none(text(variable, "units")):
        return "integers without units"
    return None


def _added_words(name: Hashable, siblings: Collection[str]) -> list[str]:
    """Return what a name adds to that of another variable, as "sd" in temp_sd beside temp."""
    own = words(name).split()
    added = []
    for k in range(1, len(own)):
        head = " ".join(own[:k])
        tail = " ".join(own[k:])
        if head in siblings:
            added.append(tail)
        if tail in siblings:
            added.append(head)
    return added


def _is_integer(variable: VariableLike) -> bool:
    stored = variable.encoding.get("dtype", variable.dtype)
    packed = any(attribute(variable, key) is not None for key in PACKING)
    return np.dtype(stored).kind in "iu" and not packed


def is_bare_number(variable: VariableLike) -> bool:
    """Return whether the units say nothing of a physical quantity."""
    unit = text(variable, "units")
    return units.is_none(unit) or unit.lower() in ("count", "counts", "number", "#", "integer")


def may_be_label(name: Hashable, variable: VariableLike) -> bool:
    """Return whether a variable is named as a code is, if its values are whole."""
    return is_bare_number(variable) and bool(_LABEL.search(description(name, variable)))


def has_flag_name(name: Hashable) -> bool:
    return bool(_FLAG_NAME.search(words(name)))


def may_be_flag(name: Hashable) -> bool:
    """Return whether a companion's name hints at a flag, as "state" and "DQF" do."""
    own = words(name)
    return has_flag_name(name) or bool(_LABEL.search(own) or _FLAG_HINT.search(own))


def is_flag(name: Hashable, variable: VariableLike) -> bool:
    """Return whether a variable that accompanies another holds flags, by its attributes or name."""
    return has_flag_name(name) or _is_flag(name, variable, [])


def _is_declared_flag(variable: VariableLike) -> bool:
    unit = text(variable, "units")
    stored = variable.encoding.get("dtype")
    return bool(
        {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
        or "enum" in (getattr(stored, "metadata", None) or {})
        or _CODE_NAMES.search(text(variable, "standard_name"))
        or _CODE_UNITS.search(words(unit))
        or (_LEGEND.search(unit) and not full_turn(variable))
    )


def _is_flag(name: Hashable, variable: VariableLike, added: list[str]) -> bool:
    if _is_declared_flag(variable):
        return True
    if any(map(_FLAG_NAME.match, added)) or re.search(r"\bflags?\b", words(name)):
        return True  # such a flag often has the units of its data
    if _is_integer(variable) and may_be_label(name, variable):
        return True
    # A name alone proves little: `qc` in kg/kg is cloud water.
    return is_bare_number(variable) and bool(
        has_flag_name(name) or _FLAG_PHRASE.search(description(name, variable))
    )


def _is_pointing(names: str, variable: VariableLike) -> bool:
    if not text(variable, "units"):
        return bool(re.search(r"azimuth|zenith angle", names))
    named = _POINTING.search(names) and not _NATURAL_ANGLE.search(names)
    return bool(named and full_turn(variable))


def _is_uncertainty(names: str, variable: VariableLike, added: list[str]) -> bool:
    if _UNCERTAINTY.search(names) or "standard_error_multiplier" in variable.attrs:
        return True
    if _TURBULENCE.search(names):
        return False
    methods = words(text(variable, "cell_methods"))
    return bool(_DEVIATION.search(f"{names} {methods}")) or any(map(_COMPANION.fullmatch, added))
