"""Which quantities lie on a circle, and what a full turn is in their units."""

import re
from collections.abc import Callable, Hashable

import numpy as np

from xgeb.arrays import Array
from xgeb.cf import units
from xgeb.cf.attributes import Variable, description, text, words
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
_MANY = 8  # distinct values; fewer may be markers of missing data


def full_turn(variable: Variable) -> float | None:
    """Return a full turn in the variable's values, if their units are those of an angle."""
    degree = units.ratio("degree", text(variable, "units"))
    return None if degree is None else _in_values(float(360 * degree), variable)


def _in_values(turn: float, variable: Variable) -> float:
    return turn / abs(scale_and_offset(variable.attrs)[0] or 1)  # they may still be packed


def _is_spread(name: Hashable, variable: Variable) -> bool:
    methods = words(text(variable, "cell_methods"))
    return bool(_SPREAD.search(f"{description(name, variable)} {methods}"))


def direction_period(name: Hashable, variable: Variable) -> float | None:
    """Return the period of a direction or heading; None for all else, such as the spread of one."""
    if _is_spread(name, variable):
        return None
    if units.is_none(text(variable, "units")):
        standard = re.search(r"_(from|to)_direction", text(variable, "standard_name"))
        return _in_values(360.0, variable) if standard else None  # CF gives these in degrees
    named = _DIRECTION.search(description(name, variable))
    return full_turn(variable) if named or _COMPASS_UNITS.search(text(variable, "units")) else None


def period(name: Hashable, variable: Variable, sample: Callable[[], Array | None]) -> float | None:
    """Return the period of any quantity that wraps.

    Where its names leave that open, `sample` is asked for some of its series, as rows. If it has
    none to give, an angle is taken to wrap: that errs by whole turns at worst.
    """
    if sure := direction_period(name, variable):
        return sure
    turn = full_turn(variable)
    said = description(name, variable)
    bare = units.is_none(text(variable, "units"))
    if bare and _BARE_DIRECTION.fullmatch(words(name)):
        rows = sample()  # it has no units, so degrees need values beyond those of radians
        return 360.0 if rows is not None and _spans(rows, 360) and (abs(rows) > 7).any() else None
    doubtful = _NOT_DIRECT.search(said) if bare else turn and _is_spread(name, variable)
    if doubtful and _DIRECTION.search(said):
        return (turn or 360.0) if _crosses_north(sample(), turn or 360.0) else None
    if _is_spread(name, variable):
        return None
    wraps = bool(_WRAPS.search(said))
    if turn is None or (_BOUNDED.search(said) and not wraps):
        return None
    rows = sample()
    return turn if rows is None else _period_of(rows, turn, wraps)


def _spans(rows: Array, turn: float) -> bool:
    """Return whether the values keep within a turn of 0, as wrapped ones do."""
    return np.unique(rows[abs(rows) > 1.001 * turn]).size < _MANY


def _crosses_north(rows: Array | None, turn: float) -> bool:
    """Return whether the values leap between the ends of a turn, which no spread does."""
    if rows is None or not _spans(rows, turn):
        return False
    leaps = abs(np.diff(rows)) / turn
    return bool(((leaps > 0.85) & (leaps <= 1)).sum() >= _MANY // 2)


def _period_of(rows: Array, turn: float, wraps: bool) -> float | None:
    if not _spans(rows, turn):
        return None
    rows = np.where(abs(rows) > 1.001 * turn, np.nan, rows)
    seen = rows[np.isfinite(rows)]
    if not seen.size or np.ptp(seen) > turn / 2:
        return turn
    jumps = abs(np.diff(rows)) / (turn / 2)
    if (jumps > 0.75).sum() > max(((jumps > 0.25) & (jumps <= 0.75)).sum(), _MANY // 2):
        return turn / 2  # an axis, which has no head or tail
    return turn if wraps or seen.min() < -turn / 4 or seen.max() > turn / 2 else None
