"""Times from one unit and epoch to another, exactly."""

import dataclasses
import functools
from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.cf import epochs, units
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
_CACHED = 1 << 16  # epochs: each file of a long archive may have its own
_GRAIN = 8  # floats hold eighths of a step exactly, such as noon in days
_FARTHEST = 1e13  # seconds, or 300,000 years: a time beyond is a marker of missing data
ROUNDING_ULPS = 4  # units in the last place that a change of unit and epoch may move a time by


class _Scale(NamedTuple):
    """Time units in seconds, or else in months. Only those of one kind can be converted."""

    step: Fraction
    start: Fraction
    kind: Hashable  # "seconds", "duration", "months", or the day and hour that months count from
    epoch: epochs.Epoch | None = None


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
        if old.epoch and new.epoch:
            epochs.check_comparable(old.epoch, new.epoch, self.calendar)
        return old.step / new.step, (old.start - new.start) / new.step

    def to_unix_microseconds(self) -> Conversion:
        """Return what takes times to microseconds since 1970 on their own clock, with no leaps."""
        calendar = "standard" if self.calendar == "utc" else self.calendar
        _, epoch = _step_and_epoch(self.text)
        unix = f"microseconds since 1970-01-01 00:00:00 {epochs.read(epoch).remark}"
        return TimeUnits(self.text, calendar).to(TimeUnits(unix, calendar))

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


@functools.lru_cache(maxsize=_CACHED)
def _scale(time: TimeUnits) -> _Scale:
    if not TIME_UNITS.fullmatch(time.text):
        kind = "months" if units.ratio(time.text, "month") else "duration"
        return _Scale(units.parse(time.text).size, Fraction(0), kind)
    step, date = _step_and_epoch(time.text)
    epoch = epochs.read(date)
    start = epochs.instant(epoch, time.calendar)
    size = units.parse(step).size
    if units.ratio(step, "month"):
        if time.calendar != "360_day":  # the only one whose months are equally long
            in_month = (epoch.day, epoch.minutes, epoch.second)
            return _Scale(size, Fraction(12 * epoch.year + epoch.month), in_month, epoch)
        size *= 30 * epochs.DAY
    return _Scale(size, start, "seconds", epoch)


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
    """Return a time as a date, which may be the epoch of other units."""
    scale = _scale(own)
    if scale.epoch is None or scale.kind != "seconds" or not abs(time * scale.step) < _FARTHEST:
        raise ValueError(f"{time} {own.text} is no time to count from. Correct it.")
    date = epochs.as_text(scale.start + Fraction(time) * scale.step, own.calendar)
    return f"{date} {scale.epoch.remark}".strip()
