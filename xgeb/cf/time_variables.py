"""Which variables hold times."""

import re
from collections.abc import Hashable

import cftime
import numpy as np

from xgeb.cf import units
from xgeb.cf.attributes import VariableLike, description, text, words

# UDUNITS has five ways to say "since". An epoch has a date, unlike "0:00 GMT" or "midnight".
TIME_UNITS = re.compile(
    r"\s*(\w+)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)(?!\d\d?:)([-+]?\d.*?|.*\d{4}.*?)\s*", re.I
)
_TIME_LIKE_UNITS = re.compile(
    r"\bsince\b|%[ymdh]|yy|hh:?mm|julian|\b(m?jd|utc?|gmt|doy|date|time)\b"
    r"|(of|in)( the)? (day|year)|(decimal|fractional) (hour|day|year)"
)
_CALENDAR = re.compile(
    r"(year|yr|month|mon|day|hour|hr|minute|second|sec|week|epoch|yyyy\w*|hhmm\w*)s?"
    r"|.*\b(x?times?|n?date|datesec|datetime|timestamp|time ?step|utc|julian|m?jd|juld|doy"
    r"|[jy]day|year ?day)\d*\b.*"
)
_TIME_PHRASES = re.compile(r"\b(day of( the)? year|time of day|julian da|time ?stamp|decimal year)")
# Durations that are properties of nature, and not of the sampling.
_MEASURED = re.compile(
    r"\b(waves?|swell|sunshine|age|lifetime|(travel|residence) time|tp|tz|tm\d+|mwp"
    r"|(peak|dominant|crossing|mean|energy) period)\b"
)


def has_time_units(units: object) -> bool:
    return isinstance(units, str) and bool(TIME_UNITS.fullmatch(units))


def has_epoch(variable: VariableLike) -> bool:
    """Return whether a variable holds datetime64, or counts from a date."""
    return variable.dtype.kind == "M" or has_time_units(text(variable, "units"))


def is_time(variable: VariableLike) -> bool:
    """Return whether a variable gives points in time, by its type or CF's attributes."""
    if has_epoch(variable) or _holds_cftime(variable):
        return True
    return text(variable, "axis").upper() == "T" or text(variable, "standard_name") == "time"


def _holds_cftime(variable: VariableLike) -> bool:
    objects = isinstance(variable.dtype, np.dtype) and variable.dtype.kind == "O"
    if not objects or not variable.size or variable.chunks:
        return False
    first = variable[(0,) * variable.ndim].values.item()
    return isinstance(first, cftime.datetime)


def is_timekeeping(name: Hashable, variable: VariableLike) -> bool:
    """Return whether a variable is a time in any form, a part of one, an offset or a duration."""
    decoded = str(variable.attrs.get("dtype")).startswith("timedelta")
    if variable.dtype.kind == "m" or decoded or is_time(variable):
        return True
    unit = text(variable, "units")
    names = description(name, variable)
    if units.is_duration(unit):
        return not _MEASURED.search(names)
    if _TIME_LIKE_UNITS.search(unit.lower().replace("_", " ")):
        return True
    unitless = units.is_none(unit) or units.ratio(unit, "count") == 1
    return unitless and bool(_CALENDAR.fullmatch(words(name)) or _TIME_PHRASES.search(names))
