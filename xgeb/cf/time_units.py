"""Times from one unit and epoch to another, exactly."""

import dataclasses
import datetime
import functools
import re
import warnings
from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf import units
from xgeb.cf.attributes import Attributes
from xgeb.cf.decoding import Decoder
from xgeb.cf.packing import NOT_PACKED, as_effective, scale_and_offset
from xgeb.cf.time_variables import TIME_UNITS

NO_TIME = np.iinfo(np.int64).min  # a gap among whole numbers, as in NumPy and xarray
Conversion = tuple[Fraction, Fraction]  # a factor, and a shift
SAME = Fraction(1), Fraction(0)

_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap", "360": "360_day"}
_STEPS = (
    "months",
    "days",
    "hours",
    "minutes",
    "seconds",
    "milliseconds",
    "microseconds",
    "nanoseconds",
)
_ZONE = re.compile(r"(:\d\d(?:\.\d*)?)(?:\s*([-+])|\s+)(\d\d?)(?::?(\d\d))?$")
_CACHED = 1 << 16  # epochs: each file of a long archive may have its own
_GRAIN = 8  # floats hold eighths of a step exactly, such as noon in days
_JULIAN_DAY_BEFORE_YEAR_1 = 1721425  # pandas counts its ordinals from there; cftime's are Julian
ROUNDING_ULPS = 4  # units in the last place that a change of unit and epoch may move a time by


class _Scale(NamedTuple):
    """Time units in seconds, or else in months. Only those of one kind can be converted."""

    step: Fraction
    epoch: Fraction
    kind: Hashable  # "seconds", "duration", "months", or the day and hour that months count from


@dataclasses.dataclass(frozen=True)
class TimeUnits:
    """A unit of time since an epoch, in a calendar; or that of a duration."""

    text: str
    calendar: str

    @classmethod
    def of(cls, attrs: Attributes) -> "TimeUnits":
        name = str(attrs.get("calendar", "standard")).strip().lower()
        return cls(str(attrs.get("units", "")).strip(), _CALENDARS.get(name, name))

    @property
    def counts_time(self) -> bool:
        return bool(TIME_UNITS.fullmatch(self.text)) or units.is_duration(self.text)

    @property
    def is_tiny(self) -> bool:
        """Whether the step is so short that floats cannot tell whole numbers of it from others."""
        return _scale(self).step < Fraction(1, 1000)

    def to(self, target: "TimeUnits") -> Conversion:
        """Return what takes times to other units. The ValueError says why nothing does."""
        if self == target:
            return SAME
        # These two count the same days, and only name those before 1582 differently.
        calendars = {u.calendar.replace("proleptic_gregorian", "standard") for u in (self, target)}
        if len(calendars) > 1:
            raise ValueError("they have different calendars")
        old = _scale(self)
        new = _scale(target)
        if old.kind != new.kind:
            if "duration" in (old.kind, new.kind):
                raise ValueError("only one has an epoch")
            raise ValueError("months differ in length")
        return old.step / new.step, (old.epoch - new.epoch) / new.step

    def finer(self) -> list["TimeUnits"]:
        """Return these units, and then ever shorter steps since the same epoch."""
        own = _scale(self)
        since = ""
        if TIME_UNITS.fullmatch(self.text):
            _, epoch = _step_and_epoch(self.text)
            since = f" since {epoch}"
        others = [TimeUnits(name + since, self.calendar) for name in _STEPS]
        shorter = [u for u in others if _scale(u).kind == own.kind and _scale(u).step < own.step]
        return [self, *shorter]


def _step_and_epoch(text: str) -> tuple[str, str]:
    match = TIME_UNITS.fullmatch(text)
    if match is None or not units.is_duration(match[1].lower()):
        raise ValueError(f"{text!r} is no unit of time since a date")
    return match[1].lower(), match[2]


def _with_iso_zone(match: re.Match[str]) -> str:
    end_of_time, sign, hours, minutes = match.groups()
    return f"{end_of_time}{sign or '+'}{int(hours):02}:{minutes or '00'}"


@functools.lru_cache(maxsize=_CACHED)
def _date(epoch: str, calendar: str) -> Any:
    """Let xarray read an epoch. It would take the zone in "06:00 0:00" for the time of day."""
    zoned = _ZONE.sub(_with_iso_zone, epoch)
    zero = xr.Variable("time", [0], {"units": f"days since {zoned}", "calendar": calendar})
    try:
        with warnings.catch_warnings(action="ignore"):
            date = xr.coders.CFDatetimeCoder().decode(zero).values[0]
    except (ValueError, OverflowError, TypeError):
        raise ValueError(f"{epoch!r} is no date of the calendar {calendar!r}") from None
    return pd.Timestamp(date) if isinstance(date, np.datetime64) else date


@functools.lru_cache(maxsize=_CACHED)
def _scale(time: TimeUnits) -> _Scale:
    if not TIME_UNITS.fullmatch(time.text):
        size, _ = units.parse(time.text)
        kind = "months" if units.ratio(time.text, "month") else "duration"
        return _Scale(size, Fraction(0), kind)
    step, epoch = _step_and_epoch(time.text)
    date = _date(epoch, time.calendar)
    size, _ = units.parse(step)
    nanoseconds = 1000 * date.microsecond + getattr(date, "nanosecond", 0)
    seconds = 3600 * date.hour + 60 * date.minute + date.second + Fraction(nanoseconds, 10**9)
    if units.ratio(step, "month"):
        if time.calendar != "360_day":  # the only one whose months are equally long
            return _Scale(size, Fraction(12 * date.year + date.month), (date.day, seconds))
        size *= 30 * 86400
    julian_day = date.toordinal()
    if isinstance(date, pd.Timestamp):
        julian_day += _JULIAN_DAY_BEFORE_YEAR_1
    return _Scale(size, 86400 * julian_day + seconds, "seconds")


def is_whole(attrs: Attributes, stored: np.dtype[Any]) -> bool:
    return stored.kind in "iu" and scale_and_offset(attrs) == NOT_PACKED


def common_units(parts: list[tuple[TimeUnits, Array | None]]) -> tuple[TimeUnits, int]:
    """Return the longest step since the first epoch that holds every part's times exactly.

    A part is its units, with its values if they are floats. The second result is the grain: but
    for rounding, those floats are multiples of 1 / grain steps. It is 0 if they lie on no grid.
    """
    first, _ = parts[0]
    candidates = first.finer()
    for target in candidates:
        if target.is_tiny:
            continue
        grain = _GRAIN if target is first else 1
        if all(_fits(values, own.to(target), grain) for own, values in parts):
            return target, grain
    target = next(t for t in candidates if all(_fits(None, own.to(t), 1) for own, _ in parts))
    return target, 0


def _fits(values: Array | None, conversion: Conversion, grain: int) -> bool:
    """Return whether converted values lie on the grain. None stands for any whole numbers."""
    scale, shift = conversion
    if values is None:
        return scale.denominator == shift.denominator == 1
    if (grain * shift).denominator != 1:
        return False
    grains = values[np.isfinite(values)] * float(grain * scale)
    off_grain = abs(grains - np.round(grains))
    return bool((off_grain <= ROUNDING_ULPS * np.spacing(abs(grains))).all())


@dataclasses.dataclass(frozen=True)
class Retimer:
    """Takes stored times to other units: int64 with NO_TIME at the gaps, or float64 with NaN."""

    decoder: Decoder
    conversion: Conversion
    whole: bool
    grain: int  # the parts of a step that floats are rounded to, or 0

    def __call__(self, raw: Array) -> Array:
        scale, shift = self.conversion
        values = self.decoder(raw)
        if raw.dtype == np.int64:
            values[raw == NO_TIME] = np.nan
        approximate = values * float(scale) + float(shift)
        if not self.whole:
            return np.round(approximate * self.grain) / self.grain if self.grain else approximate
        gaps = ~np.isfinite(approximate)
        if (abs(approximate[~gaps]) >= 2**63).any() or abs(shift) >= 2**63:
            raise ValueError("The times span more than 64 bits can count. Give them one epoch.")
        if is_whole(self.decoder.attrs, raw.dtype):
            steps = as_effective(raw, self.decoder.attrs).astype(np.int64) * int(scale)
        else:
            steps = np.round(np.where(gaps, 0, values) * float(scale)).astype(np.int64)
        return np.where(gaps, NO_TIME, steps + int(shift))


def date_text(time: float, own: TimeUnits) -> str:
    """Return a time as the epoch of other units."""
    step, epoch = _step_and_epoch(own.text)
    seconds = time * float(units.ratio(step, "s") or np.nan)
    if not np.isfinite(seconds):
        raise ValueError(f"{time} {own.text} is no time to count from. Correct it.")
    return str(_date(epoch, own.calendar) + datetime.timedelta(seconds=seconds))
