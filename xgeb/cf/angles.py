"""Which quantities lie on a circle, and what a full turn is in their units."""

import math
import re
from collections.abc import Callable, Hashable

import numpy as np

from xgeb.arrays import Array
from xgeb.cf import units
from xgeb.cf.attributes import VariableLike, description, text, words
from xgeb.cf.packing import scale_and_offset

_DIRECTION = re.compile(
    r"direction(?!al)|heading|bearing|azimuth|\b(course|cog|hdg|yaw|m?wd\d*)\b|(?<!na)dir\d*\b"
)
_BARE_DIRECTION = re.compile(r"((wind|wave|current) ?dir(ection)?|wdir|heading) ?\d*")
_NOT_DIRECT = re.compile(r"direction|heading|wind|wave|current|\bwd")  # as "dir" may be, of light
_COMPASS_UNITS = re.compile(
    r"true|magnetic|clockwise|compass|from.north|(deg|degrees?|°)[ _]?t$", re.I
)
_WRAPS = re.compile(r"phase|phi ?dp|longitude|\blon\b|aspect|ascension")
_SPREAD = re.compile(
    r"\b(std|stdev|stddev|sd|sigma(?! (level|layer|surface|coord|0 \d)))\b|deviation|spread"
    r"|variance(?! spectral)|error(?! corr)|uncert|shear|width|unwrap|unfold"
)
_BOUNDED = re.compile(
    r"latitude|zenith|nadir|elevation|altitude|slope|tilt|pitch|incidence|\b(lat|[sv]za)\b"
)

_TURNS = (360, 180, 2 * math.pi, math.pi)  # of directions and orientations

# The thresholds below are empirical: they trade a missed period against one that is not there.
_FEWEST_BEYOND = 8  # distinct values beyond a turn; fewer may be markers of missing data
_ENOUGH_LEAPS = 4  # fewer may be spikes
_ROUNDED_TURN = 1.001  # in turns: a file may round 2 pi upwards
_BEYOND_RADIANS = 7  # the first whole number above 2 pi
_NORTH_LEAP = 0.85  # in turns: a step from one end of the range to the other
_AXIS_LEAP = 0.75  # the same, in half turns
_MIDDLING_STEP = 0.25  # in half turns: scatter gives more steps of this size than leaps
_CALMER = 0.4  # the steps' energy, if they may wrap, over that without; even scatter has 0.5


def full_turn(variable: VariableLike) -> float | None:
    """Return a full turn in the variable's values, if their units are those of an angle."""
    degree = units.ratio("degree", text(variable, "units"))
    return None if degree is None else _in_values(float(360 * degree), variable)


def is_circular(variable: VariableLike, period: float) -> bool:
    """Return whether the units bear out a period: those of an angle or a time of day, or none."""
    unit = text(variable, "units")
    if units.is_none(unit):
        return any(math.isclose(period, turn, rel_tol=_ROUNDED_TURN - 1) for turn in _TURNS)
    return full_turn(variable) is not None or units.is_duration(unit)


def _in_values(turn: float, variable: VariableLike) -> float:
    """Return a turn in the variable's own numbers, which may still be packed."""
    scale, _ = scale_and_offset(variable.attrs)
    return turn / abs(scale or 1)


def _is_spread(name: Hashable, variable: VariableLike) -> bool:
    methods = words(text(variable, "cell_methods"))
    return bool(_SPREAD.search(f"{description(name, variable)} {methods}"))


def direction_period(name: Hashable, variable: VariableLike) -> float | None:
    """Return the period of a direction or heading; None for all else, such as the spread of one."""
    if _is_spread(name, variable):
        return None
    unit = text(variable, "units")
    if units.is_none(unit):
        if re.search(r"_(from|to)_direction", text(variable, "standard_name")):
            return _in_values(360.0, variable)  # CF gives these in degrees
        return None
    if _DIRECTION.search(description(name, variable)) or _COMPASS_UNITS.search(unit):
        return full_turn(variable)
    return None


def period(
    name: Hashable, variable: VariableLike, sample: Callable[[], Array | None]
) -> float | None:
    """Return the period of any quantity that wraps.

    Where its names leave that open, `sample` is asked for some of its series, as rows. If it has
    none to give, an angle is taken to wrap: that errs by whole turns at worst.
    """
    declared = direction_period(name, variable)
    if declared:
        return declared
    turn = full_turn(variable)
    names = description(name, variable)
    unitless = units.is_none(text(variable, "units"))
    spread = _is_spread(name, variable)
    if unitless and _BARE_DIRECTION.fullmatch(words(name)):
        return 360.0 if _look_like_degrees(sample()) else None
    doubtful = _NOT_DIRECT.search(names) if unitless else turn and spread
    if doubtful and _DIRECTION.search(names):
        turn = turn or 360.0
        return turn if _crosses_north(sample(), turn) else None
    if spread or turn is None:
        return None
    named_to_wrap = bool(_WRAPS.search(names))
    if _BOUNDED.search(names) and not named_to_wrap:
        return None
    rows = sample()
    return turn if rows is None else _period_from_values(rows, turn, named_to_wrap)


def _look_like_degrees(rows: Array | None) -> bool:
    if rows is None or not _within_a_turn(rows, 360):
        return False
    return bool((abs(rows) > _BEYOND_RADIANS).any())


def _within_a_turn(rows: Array, turn: float) -> bool:
    """Return whether the values keep within a turn of 0, as wrapped ones do."""
    beyond = rows[abs(rows) > _ROUNDED_TURN * turn]
    return np.unique(beyond).size < _FEWEST_BEYOND


def _crosses_north(rows: Array | None, turn: float) -> bool:
    """Return whether the values leap between the ends of a turn, which no spread does."""
    if rows is None or not _within_a_turn(rows, turn):
        return False
    steps = abs(np.diff(rows)) / turn
    leaps = (steps > _NORTH_LEAP) & (steps <= 1)
    return bool(leaps.sum() >= _ENOUGH_LEAPS)


def _period_from_values(rows: Array, turn: float, named_to_wrap: bool) -> float | None:
    """Return a turn, half a turn, or None for an angle that is an ordinary number."""
    if not _within_a_turn(rows, turn):
        return None
    rows = np.where(abs(rows) > _ROUNDED_TURN * turn, np.nan, rows)
    valid = rows[np.isfinite(rows)]
    if not valid.size or np.ptp(valid) > turn / 2:
        return turn
    steps = abs(np.diff(rows)) / (turn / 2)
    leaps = (steps > _AXIS_LEAP).sum()
    middling = ((steps > _MIDDLING_STEP) & (steps <= _AXIS_LEAP)).sum()
    shorter_way = np.minimum(steps, 1 - steps)
    is_calmer = np.nansum(shorter_way**2) < _CALMER * np.nansum(steps**2)
    if leaps > _ENOUGH_LEAPS and (leaps > middling or is_calmer):
        return turn / 2  # an orientation, which has no head or tail
    # Elevations run from -90 to 90 degrees, and zenith angles from 0 to 180. Neither wraps.
    may_be_bounded = valid.min() >= -turn / 4 and valid.max() <= turn / 2
    return None if may_be_bounded and not named_to_wrap else turn
