"""When the samples were taken, counted in steps. A missing row and a NaN come to the same."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import kernel
from xgeb.series.tile import Tile

SLACK = 0.15  # of a step; a month is within 0.08 of the mean month
FARTHEST = 1e9  # steps; a longer hole counts as this long, which keeps the other times exact


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingTimes:
    """The times of the places along an axis that make up one series, in their order."""

    times: Array | None = None  # in steps; None for 0, 1, 2, ...
    step: float = 1.0  # in the coordinate's units

    @classmethod
    def of(cls, coordinate: Array) -> "SamplingTimes":
        """Return the timeline of ascending numbers, among which NaN is a time that is not known."""
        known = np.isfinite(coordinate)
        if known.sum() < 2:
            return cls()
        if not known.all():
            places = np.arange(coordinate.size)
            line = places * np.median(np.diff(coordinate[known]) / np.diff(places[known]))
            guessed = line + np.interp(places, places[known], (coordinate - line)[known])
            coordinate = np.maximum.accumulate(np.where(known, coordinate, guessed))
        intervals = np.diff(coordinate)
        moving = intervals[intervals > 0]
        if (intervals == intervals[0]).all():
            return cls(None, float(intervals[0]) or 1.0)
        if moving.size < 0.75 * intervals.size:  # the clock is too coarse to say more than order
            return cls(None, float(moving.sum() / intervals.size))
        step, times = _steps(intervals, moving)
        return cls(None if (np.diff(times) == 1).all() else times, step)

    def of_rows(self, tile: Tile) -> tuple[Array | None, Array, Array]:
        """Return each series' times in its own usual step, that step, and which are uneven."""
        rows, width = tile.raw.shape
        uneven = np.zeros(rows, bool)
        own_step = np.ones(rows)
        if self.times is None and (tile.lengths % max(width, 1) == 0).all():
            return None, self.step * own_step, uneven
        shared = np.arange(width, dtype=float) if self.times is None else self.times
        times = np.zeros((rows, width))
        _pack(shared, tile.present, times, own_step)
        if (unsure := np.flatnonzero(own_step == 0)).size:
            last = tile.lengths[unsure] - 1
            intervals = np.where(valid_mask(last, width - 1), np.diff(times[unsure]), np.inf)
            median = np.sort(intervals)[np.arange(last.size), (last - 1) // 2]
            own_step[unsure] = np.where(median > 0, median, 1)
        _rescale(times, tile.lengths, own_step, uneven)
        return times, self.step * own_step, uneven


def _steps(intervals: Array, moving: Array) -> tuple[float, Array]:
    """Return the step, and the times in steps: whole numbers, if they nearly are."""
    short = np.quantile(moving, 0.1, method="lower")
    usual = moving[(moving > 0.75 * short) & (moving < 1.35 * short)].mean()
    for parts in (1, 2, 3, 4):  # where most rows are missing, few intervals are a single step
        step = _refined(usual / parts, moving)
        steps = np.minimum(intervals / step, FARTHEST)
        drift = np.cumsum(steps - np.rint(steps))
        if (abs(drift - np.median(drift)) < SLACK).mean() >= 0.95:
            return step, np.r_[0, np.cumsum(np.rint(steps))]
    step = _refined(usual, moving)
    steps = np.minimum(intervals / step, FARTHEST)
    jitter = abs(steps - np.rint(steps)) < 0.01
    if jitter.mean() >= 0.75:  # each burst may start off the grid, and still be even within
        steps = np.where(jitter, np.rint(steps), steps)
    return step, np.r_[0, np.cumsum(steps)]


def _refined(step: float, intervals: Array) -> float:
    """Make a step more exact, by ever longer intervals that are multiples of it."""
    for longest in (4, 8, 32, 256, 4096):
        with np.errstate(over="ignore"):
            steps = np.minimum(intervals / step, FARTHEST)
        whole = np.rint(steps)
        fitting = (abs(steps - whole) < 2 * SLACK) & (whole <= longest) & (whole > 0)
        if fitting.any():
            step = intervals[fitting].sum() / whole[fitting].sum()
    return float(step)


@kernel
def _pack(shared: Array, present: Array, times: Array, step: Array) -> None:
    """Drop each row's gaps from the times. Set `step` to 0 unless the median interval is 1."""
    for r in range(len(times)):
        row = times[r]
        n = np.uint64(0)
        for i in range(shared.size):
            row[n] = shared[i]
            n += np.uint64(present[r, i])
        single = 0
        following = row[1:]
        for i in range(np.int64(n) - 1):
            single += following[i] - row[i] == 1
        step[r] = n < 2 or 2 * single >= n


@kernel
def _rescale(times: Array, lengths: Array, step: Array, uneven: Array) -> None:
    for r in range(len(times)):
        row = times[r, : lengths[r]]
        origin = times[r, lengths[r] // 2]
        irregular = 0
        following = row[1:]
        for i in range(row.size):
            row[i] = (row[i] - origin) / step[r]
        for i in range(following.size):
            irregular += abs(following[i] - row[i] - 1) > 1e-6
        uneven[r] = irregular > 0
