"""When the samples were taken, counted in steps. A missing row and a NaN come to the same."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import kernel
from xgeb.series.tile import Tile

# In steps.
GRID_TOLERANCE = 0.15  # of a time from the grid; a month is within 0.08 of the mean month
JITTER = 0.01  # of an interval from a whole number, in a series that is on no grid
ROUND_OFF = 1e-6
LONGEST_HOLE = 1e9  # a longer one counts as this long, which keeps the other times exact

# Shares of the intervals. They are empirical, and trade a step that is missed against a false one.
FEWEST_ADVANCING = 0.75  # with fewer above 0, the clock is too coarse to say more than the order
FEWEST_ON_GRID = 0.95
FEWEST_WHOLE = 0.75

# The first guess of the step is the mean of the intervals that are near a short one.
SHORT_QUANTILE = 0.1
NEAR_SHORT = (0.75, 1.35)  # times the short one; this leaves out two thirds and three halves of it
DIVISORS = (1, 2, 3, 4)  # of that guess: where most rows are missing, few intervals are one step
MULTIPLES = (4, 8, 32, 256, 4096)  # the longest interval that each round of refinement trusts


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingTimes:
    """The times of the places along an axis that make up one series, in their order."""

    times: Array | None = None  # in steps; None for 0, 1, 2, ...
    step: float = 1.0  # in the coordinate's units

    @classmethod
    def of(cls, coordinate: Array) -> "SamplingTimes":
        """Return the times of ascending numbers, among which NaN is a time that is not known."""
        known = np.isfinite(coordinate)
        if known.sum() < 2:
            return cls()
        if not known.all():
            coordinate = _impute(coordinate, known)
        intervals = np.diff(coordinate)
        if (intervals == 0).all():
            return cls()
        if (intervals == intervals[0]).all():
            return cls(None, float(intervals[0]))
        advancing = intervals[intervals > 0]
        if advancing.size < FEWEST_ADVANCING * intervals.size:
            return cls(None, float(advancing.sum() / intervals.size))
        step, steps = _count_steps(intervals, advancing)
        times = np.r_[0, np.cumsum(steps)]
        if (np.diff(times) == 1).all():
            return cls(None, step)
        return cls(times, step)

    def of_rows(self, tile: Tile) -> tuple[Array | None, Array, Array]:
        """Return each series' times in its own usual step, that step, and which are uneven."""
        rows, width = tile.raw.shape
        uneven = np.zeros(rows, bool)
        own_step = np.ones(rows)
        full_or_empty = (tile.lengths == width) | (tile.lengths == 0)
        if self.times is None and full_or_empty.all():
            return None, self.step * own_step, uneven
        shared = np.arange(width, dtype=float) if self.times is None else self.times
        times = np.zeros((rows, width))
        mostly_single = np.zeros(rows, bool)
        _drop_gaps(shared, tile.present, times, mostly_single)
        if not mostly_single.all():
            others = ~mostly_single
            own_step[others] = _median_interval(times[others], tile.lengths[others])
        _rescale(times, tile.lengths, own_step, uneven)
        return times, self.step * own_step, uneven


def _impute(coordinate: Array, known: Array) -> Array:
    """Interpolate the unknown times, and extrapolate them at the usual step."""
    places = np.arange(coordinate.size)
    trend = places * np.median(np.diff(coordinate[known]) / np.diff(places[known]))
    guessed = trend + np.interp(places, places[known], (coordinate - trend)[known])
    return np.maximum.accumulate(np.where(known, coordinate, guessed))


def _count_steps(intervals: Array, advancing: Array) -> tuple[float, Array]:
    """Return the step, and the intervals in steps: whole numbers, if they nearly are."""
    short = np.quantile(advancing, SHORT_QUANTILE, method="lower")
    low, high = NEAR_SHORT
    guess = advancing[(advancing > low * short) & (advancing < high * short)].mean()
    for divisor in DIVISORS:
        step = _refine_step(guess / divisor, advancing)
        steps = np.minimum(intervals / step, LONGEST_HOLE)
        drift = np.cumsum(steps - np.rint(steps))
        on_grid = abs(drift - np.median(drift)) < GRID_TOLERANCE
        if on_grid.mean() >= FEWEST_ON_GRID:
            return step, np.rint(steps)
    step = _refine_step(guess, advancing)
    steps = np.minimum(intervals / step, LONGEST_HOLE)
    is_whole = abs(steps - np.rint(steps)) < JITTER
    if is_whole.mean() >= FEWEST_WHOLE:  # each burst may start off the grid, and be even within
        steps = np.where(is_whole, np.rint(steps), steps)
    return step, steps


def _refine_step(step: float, intervals: Array) -> float:
    """Make a step more exact, by ever longer intervals that are multiples of it."""
    for longest in MULTIPLES:
        with np.errstate(over="ignore"):
            steps = np.minimum(intervals / step, LONGEST_HOLE)
        whole = np.rint(steps)
        # Both ends of an interval may be off the grid.
        fitting = (abs(steps - whole) < 2 * GRID_TOLERANCE) & (whole <= longest) & (whole > 0)
        if fitting.any():
            step = intervals[fitting].sum() / whole[fitting].sum()
    return float(step)


def _median_interval(times: Array, lengths: Array) -> Array:
    """Return the lower median of each row's intervals, or 1 where that is 0."""
    counts = lengths - 1
    intervals = np.where(valid_mask(counts, times.shape[1] - 1), np.diff(times), np.inf)
    median = np.sort(intervals)[np.arange(counts.size), (counts - 1) // 2]
    return np.where(median > 0, median, 1)


@kernel
def _drop_gaps(shared: Array, present: Array, times: Array, mostly_single: Array) -> None:
    """Write the times of each row's samples, and whether most of its intervals are one step."""
    for r in range(len(times)):
        row = times[r]
        n = np.uint64(0)
        for i in range(shared.size):
            row[n] = shared[i]  # the next time overwrites that of a gap
            n += np.uint64(present[r, i])
        single = 0
        following = row[1:]
        for i in range(np.int64(n) - 1):
            single += following[i] - row[i] == 1
        mostly_single[r] = n < 2 or 2 * single >= n


@kernel
def _rescale(times: Array, lengths: Array, step: Array, uneven: Array) -> None:
    """Count each row's times in its own step, from its middle, and mark the uneven rows."""
    for r in range(len(times)):
        row = times[r, : lengths[r]]
        origin = times[r, lengths[r] // 2]
        irregular = 0
        following = row[1:]
        for i in range(row.size):
            row[i] = (row[i] - origin) / step[r]
        for i in range(following.size):
            irregular += abs(following[i] - row[i] - 1) > ROUND_OFF
        uneven[r] = irregular > 0
