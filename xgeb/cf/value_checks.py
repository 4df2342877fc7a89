"""What values betray of a variable whose attributes pass for those of a measurement."""

import math
from collections.abc import Hashable

import numpy as np

from xgeb.arrays import Array
from xgeb.cf import angles, roles
from xgeb.cf.attributes import VariableLike

# These thresholds are empirical: they trade a denoised code or total against a skipped measurement.
FEWEST_CHANGES = 8  # fewer prove nothing
MOST_CODES = 16  # distinct values
RISES_PER_RESTART = 4  # a total rises for a while before it starts again
NEARLY_SHUFFLED = 0.9  # a code's mean jump, as a share of that in random order
MOST_PAUSES = 0.1  # of a trend's steps, which rounding or noise may bring to a halt
STEADY = 0.5  # the scatter of a trend's steps over their mean; with more, noise would make it fall
# The lag-1 autocorrelation of second differences is -2/3 for white noise on a trend, and -1/2 or
# more for a total of independent amounts. This lies midway.
NOISE_AUTOCORRELATION = -0.58
# These two only bound the work.
LONGEST_CYCLE = 256
MOST_SERIES = 32


def why_not_measured(
    name: Hashable, variable: VariableLike, rows: Array, counts: bool
) -> str | None:
    """Judge some of a variable's series. With `counts`, small whole numbers are expected."""
    if rows.dtype.kind != "f":
        return roles.NOT_NUMBERS
    valid = rows[np.isfinite(rows)]
    whole = bool(valid.size) and bool((valid == np.round(valid)).all())
    if whole and roles.may_be_label(name, variable):
        return roles.CODES
    changing = _changing_series(rows)
    if not changing:
        return None
    is_angle = angles.full_turn(variable)  # a steady rotation falls back to 0 as a total does
    physical = not roles.is_bare_number(variable)
    totals = [_is_total(s) and not (physical and _is_noisy_trend(s)) for s in changing]
    if not is_angle and _most(totals):
        return roles.TOTALS
    if all(map(_repeats_exactly, changing)):
        return roles.CODES
    if whole and not physical and not counts and _has_no_order(np.concatenate(changing)):
        return roles.CODES
    return None


def is_plainly_noisy(variable: VariableLike, rows: Array) -> bool:
    """Return whether most series rise and fall among many values, as no code or total does."""
    if rows.dtype.kind != "f":
        return False
    if roles.is_bare_number(variable) and not (rows % 1 > 0).any():
        return False
    return _most([_fluctuates(series) for series in _changing_series(rows)])


def _most(verdicts: list[bool]) -> bool:
    return sum(verdicts) > len(verdicts) / 2


def _fluctuates(series: Array) -> bool:
    """Noise falls at half of its steps. Half of that is asked, to allow for a trend."""
    falls = (np.diff(series) < 0).sum()
    return bool(falls > series.size / 4) and np.unique(series).size > MOST_CODES


def _changing_series(rows: Array) -> list[Array]:
    """Return some of the series that change often enough to be judged, without their gaps."""
    changes = (abs(np.diff(rows)) > 0).sum(axis=1)
    found = np.flatnonzero(changes >= FEWEST_CHANGES)
    stride = max(math.ceil(found.size / MOST_SERIES), 1)
    return [rows[k][np.isfinite(rows[k])] for k in found[::stride]]


def _is_total(series: Array) -> bool:
    """A total, a counter or a time never falls, except when it starts again."""
    steps = np.diff(series)
    before = series[:-1][steps < 0]
    after = series[1:][steps < 0]
    falls = after.size
    rises = (steps > 0).sum()
    restarts = ((after >= 0) & (after < before / 2)).sum()
    mostly_restarts = 3 * restarts >= 2 * falls  # not all: a wet first hour may hide one
    return bool(mostly_restarts and rises >= FEWEST_CHANGES + RISES_PER_RESTART * falls)


def _is_noisy_trend(series: Array) -> bool:
    """Return whether a series that rises is a reading with a trend, and no sum of amounts.

    Amounts are often 0, vary by much of their size, and are independent. Noise on a reading
    lengthens one step as much as it shortens the next.
    """
    steps = np.diff(series.astype(float))
    restarts = steps.min() < -steps.max()
    if restarts or (steps <= 0).mean() > MOST_PAUSES or np.unique(steps).size < 3:
        return False
    second = np.diff(steps)  # second differences, which are blind to a bend
    if second.std() / math.sqrt(2) < STEADY * steps.mean():
        return True
    return bool(second[1:] @ second[:-1] < NOISE_AUTOCORRELATION * (second @ second))


def _repeats_exactly(series: Array) -> bool:
    """An instrument that steps through its modes does, and noise does not."""
    if np.unique(series).size > MOST_CODES:
        return False
    lags = range(2, min(series.size // 3, LONGEST_CYCLE) + 1)  # at least three cycles
    return any(np.array_equal(series[lag:], series[:-lag]) for lag in lags)


def _has_no_order(series: Array) -> bool:
    """A measurement moves to nearby values, and a code to any: as far as if they were shuffled."""
    values, numbers = np.unique(series, return_counts=True)
    if not 1 < values.size <= MOST_CODES:
        return False
    distances = abs(values[:, None] - values)
    shuffled = np.average(distances, weights=np.outer(numbers, numbers) * (distances > 0))
    jumps = abs(np.diff(series))
    return bool(jumps[jumps > 0].mean() > NEARLY_SHUFFLED * shuffled)
