"""Clocks that are not CF's: text, digits such as 20200131, and times in several parts."""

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
_COLUMNS = {"hour": 3600, "minute": 60, "second": 1, "datesec": 1}
_TIME = r"(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d(?:\.\d*)?))?)?"
_ZONE = r"\s*(?:Z|UTC|GMT|([-+]\d\d):?(\d\d)?)?"
_STAMP = re.compile(rf"(\d{{4}})[-/.]?(\d\d?)(?:[-/.]?(\d\d?)(?:[T_ ]?{_TIME}{_ZONE})?)?")


def role(name: Hashable, variable: xr.Variable) -> str | None:
    """Return the part of a clock that a variable may be, by its name and attributes."""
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
    if called in ("year", "month", "day", "doy", *_COLUMNS):
        return called
    dated = re.search(r"julian|%y%m%d|yyyy-?mm", unit)
    named = _DATE_NAME.fullmatch(called) and (units.is_none(unit) or variable.dtype.kind in "SUOT")
    return "date" if dated or named else None


def parts(variables: Mapping[Hashable, xr.Variable], dim: Hashable) -> dict[Hashable, str]:
    """Return the variables that may make up such a clock; none beside a whole CF time."""
    along = {name: v for name, v in variables.items() if v.dims[:1] == (dim,)}
    found = {name: part for name, v in along.items() if (part := role(name, v))}
    proper = [
        name
        for name, part in found.items()
        if part == "date"
        and (
            along[name].dtype.kind == "M"
            or time_variables.has_time_units(text(along[name], "units"))
        )
    ]
    of_day = {name: part for name, part in found.items() if part == "time of day"}
    if proper:
        return {proper[0]: "date"} | of_day if len(proper) == 1 and of_day else {}
    return found


def combine(found: Mapping[Hashable, xr.Variable]) -> Array | None:
    """Return the times that the parts give together, or None if their values are no times."""
    by_role = [(role(name, variable), variable) for name, variable in found.items()]
    columns = {part: v.values for part, v in by_role if part and v.dtype.kind in "fiu"}
    dates = [_dates(v) for part, v in by_role if part == "date"] + [_from_columns(columns)]
    date = next((d for d in dates if d is not None and np.isfinite(d).any()), None)
    if date is None:
        return None
    if np.unique(date[np.isfinite(date)] % DAY).size == 1:  # else it holds the time of day too
        times = [_time_of_day(v) for part, v in by_role if part in ("date", "time of day")]
        added = sum(columns[k] * (size * SECOND) for k, size in _COLUMNS.items() if k in columns)
        date = date + next((time for time in times if time is not None), added)
    return np.round(date).astype("timedelta64[us]") + np.datetime64(0, "us")


def _days(year: Array, month: Array, day: Array) -> Array | None:
    months = 12 * (year - 1970) + month - 1
    if ((month < 1) | (month > 12) | (day < 1) | (day > 31)).any():
        return None
    starts = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]")
    first, after = (m.astype("datetime64[D]").astype(np.int64) for m in (starts, starts + 1))
    if (day > after - first).any():  # as on the 30th of February, in a model's calendar
        first = 30 * months
    return np.where(np.isnan(months), np.nan, first + day - 1) * DAY


def _from_columns(columns: dict[str, Array]) -> Array | None:
    if (both := columns.get("date and time")) is not None:
        date, time = both.reshape(len(both), -1)[:, :2].T
        columns = {"year": date // 1000, "doy": date % 1000}
        start = _from_columns(columns)
        return None if start is None else start + _from_digits(time)
    if "year" not in columns:
        return None
    year = columns["year"].astype(float)
    if "doy" not in columns:
        one = np.ones(year.shape)
        return _days(year, columns.get("month", one), columns.get("day", one))
    start = _days(year, np.ones(year.shape), np.ones(year.shape))
    return None if start is None else start + (columns["doy"] - 1) * DAY


def _from_digits(hhmmss: Array) -> Array:
    return (hhmmss // 10000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100) * SECOND


def _fields(values: Array, pattern: re.Pattern[str]) -> Array | None:
    """Return the numbers in each text, as rows, with NaN for those left out."""
    rows = []
    for value in values.tolist():
        plain = (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip(" \0")
        match = pattern.fullmatch(plain)
        if plain and match is None:
            return None
        rows.append([g or "nan" for g in match.groups()] if match else ["nan"] * pattern.groups)
    return np.array(rows, float).reshape(-1, pattern.groups).T


def _from_text(values: Array) -> Array | None:
    fields = _fields(values, _STAMP)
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
        # The astronomers' count, or the modified one; smaller numbers are days of the year.
        origin = 2440588 if np.nanmax(values, initial=0) > 1e6 else 40587
        return (values.astype(float) - origin) * DAY if (values > 367).any() else None
    if time_variables.has_time_units(unit):
        return _from_epoch(values, TimeUnits.of(variable.attrs))
    return _from_number(values.astype(float), stated=bool(re.search("%y|yyyy", unit, re.I)))


def _from_epoch(values: Array, own: TimeUnits) -> Array | None:
    try:
        scale, shift = own.to(TimeUnits("microseconds since 1970-01-01", own.calendar))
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
    if not stated and (digits % 2 or digits < 6 or year.min() < 1600 or year.max() > 2400):
        return None
    if digits > 8:
        full = values * 10 ** (14 - digits)
        if ((full % 10**6 > 240000) | (full % 10**4 >= 6000)).any():  # as in seconds since 1970
            return None
        values = full // 10**6
        time = _from_digits(full % 10**6)
    else:
        values = values * 100 + 1 if digits == 6 and not stated else values
        values, time = np.floor(values), np.round(values % 1 * 86400) * SECOND
    days = _days(values // 10000, values // 100 % 100, values % 100)
    return None if days is None else days + time


def _time_of_day(variable: xr.Variable) -> Array | None:
    values = variable.values
    unit = text(variable, "units").lower()
    if values.dtype.kind in "SUOT":
        fields = _fields(values, re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?"))
        return None if fields is None else np.dot([3600, 60, 1], np.nan_to_num(fields)) * SECOND
    if match := _OF_DAY.fullmatch(unit):
        return values * float(units.ratio(match[1], "microsecond") or np.nan)
    return _from_digits(values) if unit.startswith("hh") else None
