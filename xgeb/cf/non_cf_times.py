"""Times that are not in CF's form: text, digits such as 20200131, and several variables together.

`parts` picks the variables that may hold such a time, and `combine` reads their values.
"""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf import time_variables, units
from xgeb.cf.attributes import text, words
from xgeb.cf.time_units import TimeUnits

SECOND = 1e6  # everything here counts microseconds since 1970, with NaN for none
DAY = 86400 * SECOND

_DATE_NAME = re.compile(r".*\b(x?times?|n?dates?|datetime|timestamp|yyyymm\w*)\b.*")
_OF_DAY = re.compile(r"(\w+) (?:since (?:0?0:00|midnight)|of(?: the)? day).*")
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1, "datesec": 1}
_TIME = r"(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d(?:\.\d*)?))?)?"
_ZONE = r"\s*(?:Z|UTC|GMT|([-+]\d\d):?(\d\d)?)?"
_TIMESTAMP = re.compile(rf"(\d{{4}})[-/.]?(\d\d?)(?:[-/.]?(\d\d?)(?:[T_ ]?{_TIME}{_ZONE})?)?")
_HH_MM_SS = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?")

_JULIAN_1970 = 2440588  # the Julian day number of 1970-01-01
_MODIFIED_JULIAN_1970 = 40587
_SMALLEST_JULIAN = 1e6  # as a Julian day it is before 1900 BC; as a modified one, after AD 4500
_LAST_DAY_OF_YEAR = 367  # the end of a leap year, counted from 1
# Digits without units are a date only if they begin with such a year.
_EARLIEST_YEAR = 1600
_LATEST_YEAR = 2400


def time_part(name: Hashable, variable: xr.Variable) -> str | None:
    """Return the part of a time that a variable may be, by its name and attributes."""
    unit = text(variable, "units").lower()
    called = words(name)
    if "yyyyddd,hhmmss" in unit:
        return "date and time"
    if variable.ndim != 1:
        return None
    if variable.dtype.kind == "M" or time_variables.has_time_units(unit):
        return "date"
    if _OF_DAY.fullmatch(unit) or re.fullmatch(r"hh:?mm:?ss", unit):
        return "time of day"
    if called in ("year", "month", "day", "doy", *_SECONDS_IN):
        return called
    dated = re.search(r"julian|%y%m%d|yyyy-?mm", unit)
    named = _DATE_NAME.fullmatch(called) and (units.is_none(unit) or variable.dtype.kind in "SUOT")
    return "date" if dated or named else None


def parts(variables: Mapping[Hashable, xr.Variable], dim: Hashable) -> dict[Hashable, str]:
    """Return the variables that may make up such a time, with the part that each would be.

    A CF time counts only if there is just one, and a time of day beside it.
    """
    found = {}
    for name, variable in variables.items():
        if variable.dims[:1] == (dim,):
            part = time_part(name, variable)
            if part:
                found[name] = part
    cf_times = [
        name
        for name in found
        if found[name] == "date" and time_variables.has_epoch(variables[name])
    ]
    if not cf_times:
        return found
    of_day = {name: part for name, part in found.items() if part == "time of day"}
    if len(cf_times) == 1 and of_day:
        return {cf_times[0]: "date"} | of_day
    return {}


def combine(found: Mapping[Hashable, xr.Variable]) -> Array | None:
    """Return the times that the parts give together, or None if their values are no times."""
    by_part = [(time_part(name, variable), variable) for name, variable in found.items()]
    columns = {part: v.values for part, v in by_part if part and v.dtype.kind in "fiu"}
    dates = [_dates(v) for part, v in by_part if part == "date"]
    dates.append(_from_columns(columns))
    date = next((d for d in dates if d is not None and np.isfinite(d).any()), None)
    if date is None:
        return None
    lacks_time_of_day = np.unique(date[np.isfinite(date)] % DAY).size == 1
    if lacks_time_of_day:
        times = [_time_of_day(v) for part, v in by_part if part in ("date", "time of day")]
        from_columns = sum(
            columns[part] * (size * SECOND) for part, size in _SECONDS_IN.items() if part in columns
        )
        date = date + next((time for time in times if time is not None), from_columns)
    return np.round(date).astype("timedelta64[us]") + np.datetime64(0, "us")


def _days(year: Array, month: Array, day: Array) -> Array | None:
    """Return the start of each day, or None if some are no dates."""
    months = 12 * (year - 1970) + month - 1
    if ((month < 1) | (month > 12) | (day < 1) | (day > 31)).any():
        return None
    starts = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]")
    first = starts.astype("datetime64[D]").astype(np.int64)
    after = (starts + 1).astype("datetime64[D]").astype(np.int64)
    if (day > after - first).any():  # as on the 30th of February, in a model's calendar
        first = 30 * months
    return np.where(np.isnan(months), np.nan, first + day - 1) * DAY


def _from_columns(columns: dict[str, Array]) -> Array | None:
    """Read the dates from numbers for the year, and for the month and day or the day of year."""
    if "date and time" in columns:  # pairs of YYYYDDD and HHMMSS
        both = columns["date and time"]
        date, time = both.reshape(len(both), -1)[:, :2].T
        start = _from_columns({"year": date // 1000, "doy": date % 1000})
        return None if start is None else start + _from_hhmmss(time)
    if "year" not in columns:
        return None
    year = columns["year"].astype(float)
    ones = np.ones(year.shape)
    if "doy" not in columns:
        return _days(year, columns.get("month", ones), columns.get("day", ones))
    start = _days(year, ones, ones)
    return None if start is None else start + (columns["doy"] - 1) * DAY


def _from_hhmmss(digits: Array) -> Array:
    hours = digits // 10000
    minutes = digits // 100 % 100
    seconds = digits % 100
    return (3600 * hours + 60 * minutes + seconds) * SECOND


def _fields(values: Array, pattern: re.Pattern[str]) -> Array | None:
    """Return a row for each of the pattern's groups, with NaN where a text leaves it out."""
    rows = []
    for value in values.tolist():
        plain = value.decode("latin-1") if isinstance(value, bytes) else str(value)
        plain = plain.strip(" \0")
        match = pattern.fullmatch(plain)
        if match:
            rows.append([group or "nan" for group in match.groups()])
        elif plain:
            return None
        else:
            rows.append(["nan"] * pattern.groups)
    return np.array(rows, float).reshape(-1, pattern.groups).T


def _from_text(values: Array) -> Array | None:
    fields = _fields(values, _TIMESTAMP)
    if fields is None:
        return None
    days = _days(fields[0], fields[1], np.nan_to_num(fields[2], nan=1))
    hour, minute, second, zone, zone_minute = np.nan_to_num(fields[3:])
    minutes = 60 * (hour - zone) + minute - np.copysign(zone_minute, zone)
    return None if days is None else days + (60 * minutes + second) * SECOND


def _dates(variable: xr.Variable) -> Array | None:
    values = variable.values
    unit = text(variable, "units")
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "us")) / np.timedelta64(1, "us")
    if values.dtype.kind not in "fiu":
        return _from_text(values)
    if "julian" in unit.lower() and not time_variables.has_time_units(unit):
        return _from_julian(values)
    if time_variables.has_time_units(unit):
        return _from_epoch(values, TimeUnits.of(variable.attrs))
    return _from_number(values.astype(float), stated=bool(re.search("%y|yyyy", unit, re.I)))


def _from_julian(values: Array) -> Array | None:
    """Read Julian days, or modified ones. Days of the year often go by that name too."""
    largest = np.nanmax(values, initial=0)
    if largest <= _LAST_DAY_OF_YEAR:
        return None
    origin = _JULIAN_1970 if largest > _SMALLEST_JULIAN else _MODIFIED_JULIAN_1970
    return (values.astype(float) - origin) * DAY


def _from_epoch(values: Array, own: TimeUnits) -> Array | None:
    try:
        scale, shift = own.to_unix_microseconds()
    except ValueError:
        return None
    return values * float(scale) + float(shift)


def _from_number(values: Array, stated: bool) -> Array | None:
    """Read YYYYMM, YYYYMMDD or more digits. Unless units state that, the year must be recent."""
    known = values[np.isfinite(values)]
    if not known.size or known.min() < 1:
        return None
    digits = len(str(int(known.max())))
    year = known / 10 ** (digits - 4)
    recent = year.min() >= _EARLIEST_YEAR and year.max() <= _LATEST_YEAR
    if not stated and (digits % 2 or digits < len("YYYYMM") or not recent):
        return None
    if digits > len("YYYYMMDD"):
        full = values * 10 ** (len("YYYYMMDDHHMMSS") - digits)
        hhmmss = full % 10**6
        mmss = full % 10**4
        if ((hhmmss > 24_00_00) | (mmss >= 60_00)).any():  # as in seconds since 1970
            return None
        yyyymmdd = full // 10**6
        time = _from_hhmmss(hhmmss)
    else:
        if digits == len("YYYYMM") and not stated:
            values = values * 100 + 1  # the first of the month
        yyyymmdd = np.floor(values)
        time = np.round(values % 1 * 86400) * SECOND  # a fraction of the day
    days = _days(yyyymmdd // 10000, yyyymmdd // 100 % 100, yyyymmdd % 100)
    return None if days is None else days + time


def _time_of_day(variable: xr.Variable) -> Array | None:
    values = variable.values
    unit = text(variable, "units").lower()
    if values.dtype.kind in "SUOT":
        fields = _fields(values, _HH_MM_SS)
        return None if fields is None else np.dot([3600, 60, 1], np.nan_to_num(fields)) * SECOND
    match = _OF_DAY.fullmatch(unit)
    if match:
        return values * float(units.ratio(match[1], "microsecond") or np.nan)
    return _from_hhmmss(values) if unit.startswith("hh") else None
