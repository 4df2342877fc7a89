"""Times from one unit and epoch to another, exactly."""

import dataclasses
import datetime
import functools
import re
import warnings
from collections.abc import Hashable
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf import units
from xgeb.cf.attributes import Attributes
from xgeb.cf.decoding import Decoder
from xgeb.cf.packing import as_meant, scale_and_offset
from xgeb.cf.time_variables import TIME_UNITS

NO_TIME = np.iinfo(np.int64).min  # a gap among whole numbers, as in NumPy and xarray
Conversion = tuple[Fraction, Fraction]  # a factor, and a shift
SAME = Fraction(1), Fraction(0)

_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap", "360": "360_day"}
_STEPS = ["months", "days", "hours", "minutes", "seconds"]
_STEPS += ["milliseconds", "microseconds", "nanoseconds"]
_ZONE = re.compile(r"(:\d\d(?:\.\d*)?)(?:\s*([-+])|\s+)(\d\d?)(?::?(\d\d))?$")
_GRAIN = 8  # floats hold eighths of a step exactly, such as noon in days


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
        return _scale(self)[0] < Fraction(1, 1000)

    def to(self, target: "TimeUnits") -> Conversion:
        """Return what takes times to other units. The ValueError says why nothing does."""
        if self == target:
            return SAME
        # These two count the same days, and only name those before 1582 differently.
        if len({u.calendar.replace("proleptic_gregorian", "standard") for u in (self, target)}) > 1:
            raise ValueError("they have different calendars")
        (step, origin, kind) = _scale(self)
        (new_step, new_origin, new_kind) = _scale(target)
        if kind != new_kind:
            mixed = "duration" in (kind, new_kind)
            raise ValueError("only one has an epoch" if mixed else "months differ in length")
        return step / new_step, (origin - new_origin) / new_step

    def finer(self) -> list["TimeUnits"]:
        """Return these units, and then ever shorter steps since the same epoch."""
        step, _, kind = _scale(self)
        since = f" since {_split(self.text)[1]}" if TIME_UNITS.fullmatch(self.text) else ""
        others = [TimeUnits(name + since, self.calendar) for name in _STEPS]
        return [self, *(u for u in others if _scale(u)[2] == kind and _scale(u)[0] < step)]


def _split(text: str) -> tuple[str, str]:
    match = TIME_UNITS.fullmatch(text)
    if match is None or not units.is_duration(match[1].lower()):
        raise ValueError(f"{text!r} is no unit of time since a date")
    return match[1].lower(), match[2]


@functools.lru_cache(maxsize=1 << 16)
def _date(epoch: str, calendar: str) -> Any:
    """Let xarray read an epoch. It would take the zone in "06:00 0:00" for the time of day."""
    zoned = _ZONE.sub(lambda m: f"{m[1]}{m[2] or '+'}{int(m[3]):02}:{m[4] or '00'}", epoch)
    zero = xr.Variable("time", [0], {"units": f"days since {zoned}", "calendar": calendar})
    try:
        with warnings.catch_warnings(action="ignore"):
            date = xr.coders.CFDatetimeCoder().decode(zero).values[0]
    except (ValueError, OverflowError, TypeError):
        raise ValueError(f"{epoch!r} is no date of the calendar {calendar!r}") from None
    return pd.Timestamp(date) if isinstance(date, np.datetime64) else date


@functools.lru_cache(maxsize=1 << 16)
def _scale(time: TimeUnits) -> tuple[Fraction, Fraction, Hashable]:
    """Return the step and the epoch in seconds, or else in months from the same day and hour."""
    if not TIME_UNITS.fullmatch(time.text):
        in_months = units.ratio(time.text, "month")
        return units.parse(time.text)[0], Fraction(0), "months" if in_months else "duration"
    step, epoch = _split(time.text)
    date = _date(epoch, time.calendar)
    size = units.parse(step)[0]
    nanoseconds = 1000 * date.microsecond + getattr(date, "nanosecond", 0)
    seconds = 3600 * date.hour + 60 * date.minute + date.second + Fraction(nanoseconds, 10**9)
    if units.ratio(step, "month"):
        if time.calendar != "360_day":
            return size, Fraction(12 * date.year + date.month), (date.day, seconds)
        size *= 30 * 86400
    julian_day = date.toordinal() + 1721425 * isinstance(date, pd.Timestamp)
    return size, 86400 * julian_day + seconds, "seconds"


def is_whole(attrs: Attributes, stored: np.dtype[Any]) -> bool:
    return stored.kind in "iu" and scale_and_offset(attrs) == (1, 0)


def common_units(parts: list[tuple[TimeUnits, Array | None]]) -> tuple[TimeUnits, int]:
    """Return the longest step since the first epoch that holds every part's times exactly.

    A part gives its values if they are floats. Also return the parts of a step that those lie on,
    but for their own rounding; or 0, if there are none.
    """
    candidates = parts[0][0].finer()
    for target in candidates:
        grain = _GRAIN if target is candidates[0] else 1
        if not target.is_tiny and all(
            _fits(values, own.to(target), grain) for own, values in parts
        ):
            return target, grain
    return next(t for t in candidates if all(_fits(None, own.to(t), 1) for own, _ in parts)), 0


def _fits(values: Array | None, conversion: Conversion, grain: int) -> bool:
    scale, shift = conversion
    if values is None:
        return scale.denominator == shift.denominator == 1
    if (grain * shift).denominator != 1:
        return False
    grains = values[np.isfinite(values)] * float(grain * scale)
    return bool((abs(grains - np.round(grains)) <= 4 * np.spacing(abs(grains))).all())


@dataclasses.dataclass(frozen=True)
class Retimer:
    """Takes stored times to other units: int64 with NO_TIME at the gaps, or float64 with NaN."""

    decoder: Decoder
    conversion: Conversion
    whole: bool
    grain: int  # the parts of a step that floats are rounded to, or 0

    def __call__(self, raw: Array) -> Array:
        (scale, shift) = self.conversion
        values = self.decoder(raw)
        if raw.dtype == np.int64:
            values[raw == NO_TIME] = np.nan
        near = values * float(scale) + float(shift)
        if not self.whole:
            return np.round(near * self.grain) / self.grain if self.grain else near
        gaps = ~np.isfinite(near)
        if (abs(near[~gaps]) >= 2**63).any() or abs(shift) >= 2**63:
            raise ValueError("The times span more than 64 bits can count. Give them one epoch.")
        if is_whole(self.decoder.attrs, raw.dtype):
            steps = as_meant(raw, self.decoder.attrs).astype(np.int64) * int(scale)
        else:
            steps = np.round(np.where(gaps, 0, values) * float(scale)).astype(np.int64)
        return np.where(gaps, NO_TIME, steps + int(shift))


def date_text(time: float, own: TimeUnits) -> str:
    """Return a time as the epoch of other units."""
    step, epoch = _split(own.text)
    seconds = time * float(units.ratio(step, "s") or np.nan)
    if not np.isfinite(seconds):
        raise ValueError(f"{time} {own.text} is no time to count from. Correct it.")
    return str(_date(epoch, own.calendar) + datetime.timedelta(seconds=seconds))
