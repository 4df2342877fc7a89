"""What values betray of a variable whose attributes pass for those of a measurement."""

from collections.abc import Hashable

import numpy as np

from xgeb.arrays import Array
from xgeb.cf import angles, roles
from xgeb.cf.attributes import Variable

FEWEST_CHANGES = 8  # fewer prove nothing
MOST_CODES = 16
LONGEST_CYCLE = 256
MOST_SERIES = 32


def why_not_measured(name: Hashable, variable: Variable, rows: Array, counts: bool) -> str | None:
    """Judge some of a variable's series. With `counts`, small whole numbers are expected."""
    if rows.dtype.kind != "f":
        return roles.NOT_NUMBERS
    seen = rows[np.isfinite(rows)]
    whole = bool(seen.size) and bool((seen == np.round(seen)).all())
    if whole and roles.may_be_label(name, variable):
        return roles.CODES
    moving = _moving(rows)
    if not moving:
        return None
    turns = angles.full_turn(variable)  # a steady turn falls back to 0 as a total does
    physical = not roles.is_bare_number(variable)
    totals = [_is_total(s) and not (physical and _is_noisy_trend(s)) for s in moving]
    if not turns and 2 * sum(totals) > len(moving):
        return roles.TOTALS
    if all(map(_repeats_exactly, moving)):
        return roles.CODES
    bare = whole and roles.is_bare_number(variable) and not counts
    return roles.CODES if bare and _has_no_order(np.concatenate(moving)) else None


def is_plainly_noisy(variable: Variable, rows: Array) -> bool:
    """Return whether most series rise and fall among many values, as none of those above do."""
    if rows.dtype.kind != "f":
        return False
    if roles.is_bare_number(variable) and not (rows % 1 > 0).any():
        return False
    moving = _moving(rows)
    noisy = [4 * (np.diff(s) < 0).sum() > s.size and np.unique(s).size > MOST_CODES for s in moving]
    return 2 * sum(noisy) > len(moving)


def _moving(rows: Array) -> list[Array]:
    """Return some of the series that change often enough to be judged, without their gaps."""
    changes = (abs(np.diff(rows)) > 0).sum(axis=1)
    found = np.flatnonzero(changes >= FEWEST_CHANGES)
    spread = found[:: -(-found.size // MOST_SERIES) or 1]
    return [rows[k][np.isfinite(rows[k])] for k in spread]


def _is_total(series: Array) -> bool:
    """A total, a counter or a clock never falls, but when it starts again."""
    steps = np.diff(series)
    before = series[:-1][steps < 0]
    after = series[1:][steps < 0]
    restarts = ((after >= 0) & (after < before / 2)).sum()  # a wet first hour may hide one
    return bool(
        3 * restarts >= 2 * after.size and (steps > 0).sum() >= FEWEST_CHANGES + 4 * after.size
    )


def _is_noisy_trend(series: Array) -> bool:
    """Noise on a reading lengthens one step as much as it shortens the next. A total's does not."""
    steps = np.diff(series.astype(float))
    if (steps <= 0).any() or np.unique(steps).size <= MOST_CODES:
        return False
    changes = np.diff(steps)  # blind to a bend. Noise gives -2/3 below, and a total -1/2 or more.
    return bool(changes[1:] @ changes[:-1] < -0.58 * (changes @ changes))


def _repeats_exactly(series: Array) -> bool:
    """An instrument that steps through its modes does, and noise does not."""
    if np.unique(series).size > MOST_CODES:
        return False
    lags = range(2, min(series.size // 3, LONGEST_CYCLE) + 1)
    return any(np.array_equal(series[lag:], series[:-lag]) for lag in lags)


def _has_no_order(series: Array) -> bool:
    """A measurement moves to nearby values, and a code to any: as far as if they were shuffled."""
    values, numbers = np.unique(series, return_counts=True)
    if not 1 < values.size <= MOST_CODES:
        return False
    distances = abs(values[:, None] - values)
    shuffled = np.average(distances, weights=np.outer(numbers, numbers) * (distances > 0))
    jumps = abs(np.diff(series))
    return bool(jumps[jumps > 0].mean() > 0.9 * shuffled)
