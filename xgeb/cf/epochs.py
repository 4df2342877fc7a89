"""The date in units such as "days since 2000-01-05 12", which is read alike in every calendar.

xarray and cftime cannot serve here. What they make of an epoch depends on its calendar and its
year, and they drop without a word whatever part of it they do not understand.
"""

import bisect
import functools
import re
import warnings
from fractions import Fraction
from typing import NamedTuple

import cftime
import pandas as pd

DAY = 86400  # seconds

# The calendar in which cftime counts the days of each of CF's.
_DAYS_AS_IN = {
    "standard": "standard",
    "proleptic_gregorian": "proleptic_gregorian",
    "tai": "proleptic_gregorian",
    "utc": "proleptic_gregorian",
    "julian": "julian",
    "noleap": "noleap",
    "all_leap": "all_leap",
    "360_day": "360_day",
}
# UTC gained a second at the end of June, and of December, in these years.
_JUNE_LEAPS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_DECEMBER_LEAPS = (*range(1972, 1980), 1987, 1989, 1990, 1995, 1998, 2005, 2008, 2016)
_AFTER_LEAPS = sorted([(y, 7) for y in _JUNE_LEAPS] + [(y + 1, 1) for y in _DECEMBER_LEAPS])
_FIRST_UTC_YEAR = 1972  # before it, UTC was adjusted by fractions of a second
_UNANNOUNCED = (2027, 7)  # the first month before which a leap second may yet be added

_DATES = (
    r"(?P<year>[-+]?\d+)- ?(?P<month>\d\d?)- ?(?P<day>\d\d?)(?!\d)",
    r"(?P<year>\d{4})(?P<mark>[/. ])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)(?!\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<either>\d\d?)[-/.](?P<other>\d\d?)[-/.](?P<year>\d{4})(?!\d)",
    r"(?P<year>\d{4}|[-+]?\d{1,3}(?=-|$))(?:[-/]?(?P<month>\d\d?))?(?=\s*(?:Z|UTC|GMT)?$)",
)
_UTC = r"(?:\s*\(?(?:Z|UTC?|GMT)(?![a-z])\)?)?"
_CLOCK = re.compile(
    r"(?:(?:[\s_:,T]*|-(?=\d+:\d+:))(?P<hour>\d\d?)"
    r"(?:(?:: ?|(?<=\d\d))(?P<minute>\d\d?)(?:(?:: ?|(?<=\d\d))(?P<second>\d\d?(?:\.\d*)?))?)?"
    r"(?!\d)(?:\s*(?P<half>[ap])\.?m\b\.?)?)?"
    rf"{_UTC}(?:(?:\s*(?P<sign>[-+])|\s+)"
    r"(?P<zone_hour>\d\d?)(?::(?P<zone_minute>\d\d?)|(?P<packed_minute>\d\d))?(?!\d))?"
    rf"{_UTC}[\s,;]*(?P<remark>[a-z(\[].*?)?[\s.\0]*",
    re.I,
)
_DOTTED_CLOCK = re.compile(r"(?<=[ T_])(\d\d?)\.(\d\d)\.(\d\d)(?!\d)")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)


class Epoch(NamedTuple):
    """A date and a time, in no calendar yet."""

    year: int
    month: int
    day: int
    minutes: int  # since that day began at Greenwich
    second: Fraction  # of the minute, which has 61 of them if it ends in a leap second
    remark: str  # words that follow and are not understood, such as the name of a time zone


def read(text: str) -> Epoch:
    """Read an epoch in the forms of CF and UDUNITS, and in others that have one meaning."""
    text = _DOTTED_CLOCK.sub(r"\1:\2:\3", text)
    for pattern in _DATES:
        date = re.match(pattern, text)
        clock = date and _CLOCK.fullmatch(text, date.end())
        if date and clock:
            month, day = _month_and_day(date)
            minutes, second = _time(clock)
            return Epoch(int(date["year"]), month, day, minutes, second, clock["remark"] or "")
    return read(_in_digits(text))


def _month_and_day(date: re.Match[str]) -> tuple[int, int]:
    fields = date.groupdict()
    if "either" not in fields:
        return int(fields["month"] or 1), int(fields.get("day") or 1)
    month, day = sorted([int(fields["either"]), int(fields["other"])])
    if month != day and day <= 12:
        raise ValueError(f"{date[0]!r} may have the day or the month first")
    return month, day


def _time(clock: re.Match[str]) -> tuple[int, Fraction]:
    """Return the minutes since the day began at Greenwich, and the second."""
    hour = int(clock["hour"] or 0)
    minute = int(clock["minute"] or 0)
    second = Fraction(clock["second"] or 0)
    zone_hour = int(clock["zone_hour"] or 0)
    zone_minute = int(clock["zone_minute"] or clock["packed_minute"] or 0)
    if max(hour, zone_hour) > 24 or max(minute, zone_minute) >= 60 or second >= 61:
        raise ValueError(f"{clock.string!r} has no valid time of day")
    half = (clock["half"] or "").lower()
    if half == "a" and hour == 12:
        hour = 0
    elif half == "p" and hour < 12:
        hour += 12
    zone = 60 * zone_hour + zone_minute
    if clock["sign"] == "-":
        zone = -zone
    return 60 * hour + minute - zone, second


def _in_digits(text: str) -> str:
    """Let pandas rewrite a date that names its month, such as "5-Jan-2000 12:00"."""
    problem = ValueError(f"{text!r} is no date of the form 2000-01-31 12:00:00")
    if not _MONTH_NAME.search(text) or not re.search(r"\d{4}", text):
        raise problem
    plain = re.sub(r"(UTC|GMT)(?=[-+]\d)", "", text)  # pandas would turn the sign of UTC+2
    try:
        with warnings.catch_warnings(action="error"):  # of a time zone that it would drop
            return str(pd.Timestamp(plain).isoformat())
    except (ValueError, OverflowError, Warning):
        raise problem from None


def instant(epoch: Epoch, calendar: str) -> Fraction:
    """Return the seconds from an origin that is the same for every epoch of the calendar."""
    day, minutes = _greenwich_day(epoch, calendar)
    return _midnight(day, calendar) + 60 * minutes + epoch.second


def as_text(seconds: Fraction, calendar: str) -> str:
    """Return the date and time of an `instant`, to the microsecond."""
    seconds = round(seconds, 6)
    day = seconds // DAY
    if _midnight(day, calendar) > seconds:  # leap seconds have delayed it
        day -= 1
    of_day = seconds - _midnight(day, calendar)
    minutes = min(of_day // 60, DAY // 60 - 1)  # a leap second belongs to the last minute
    hour, minute = divmod(minutes, 60)
    second = f"{float(of_day - 60 * minutes):09.6f}".removesuffix(".000000")
    date = _date(day, calendar)
    return f"{date.year:04}-{date.month:02}-{date.day:02} {hour:02}:{minute:02}:{second}"


def check_comparable(first: Epoch, second: Epoch, calendar: str) -> None:
    """Refuse two epochs between which the time is not known."""
    if first.remark.lower() != second.remark.lower():
        remark = first.remark or second.remark
        raise ValueError(f"it is not known what {remark!r} does to the time")
    if calendar != "utc":
        return
    days = sorted(_greenwich_day(epoch, calendar)[0] for epoch in (first, second))
    early = _date(days[0], calendar)
    late = _date(days[1], calendar)
    if early != late and early.year < _FIRST_UTC_YEAR:
        raise ValueError(f"UTC had no whole leap seconds before {_FIRST_UTC_YEAR}")
    in_one_half_year = early.year == late.year and (early.month > 6) == (late.month > 6)
    if (late.year, late.month) >= _UNANNOUNCED and not in_one_half_year:
        raise ValueError("xgeb does not know UTC's leap seconds between those dates")


def _greenwich_day(epoch: Epoch, calendar: str) -> tuple[int, int]:
    """Return the number of an epoch's day at Greenwich, and the minutes since that began."""
    if calendar not in _DAYS_AS_IN:
        raise ValueError(f"xgeb cannot count the days of the calendar {calendar!r}")
    days, minutes = divmod(epoch.minutes, DAY // 60)
    return _day_number(epoch.year, epoch.month, epoch.day, calendar) + days, minutes


def _day_number(year: int, month: int, day: int, calendar: str) -> int:
    """The standard and the proleptic calendar give one day the same number."""
    counted_in = _DAYS_AS_IN[calendar]
    has_year_zero = counted_in not in ("standard", "julian")
    try:
        with warnings.catch_warnings(action="ignore"):  # that CF has no years before 1
            date = cftime.datetime(
                year, month, day, calendar=counted_in, has_year_zero=has_year_zero
            )
            return int(date.toordinal())
    except (ValueError, OverflowError):
        raise ValueError(
            f"{year:04}-{month:02}-{day:02} is no date of the calendar {calendar!r}"
        ) from None


def _date(day: int, calendar: str) -> cftime.datetime:
    with warnings.catch_warnings(action="ignore"):
        return cftime.datetime.fromordinal(day, calendar=_DAYS_AS_IN[calendar])


def _midnight(day: int, calendar: str) -> int:
    """Return the `instant` at which a day begins."""
    leap_seconds = bisect.bisect_right(_days_after_leaps(), day) if calendar == "utc" else 0
    return DAY * day + leap_seconds


@functools.cache
def _days_after_leaps() -> list[int]:
    return [_day_number(year, month, 1, "utc") for year, month in _AFTER_LEAPS]
