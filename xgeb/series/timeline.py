"""When the samples were taken, counted in steps. A missing row and a NaN come to the same."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, filled
from xgeb.compiled.jit import kernel
from xgeb.series.tile import Tile

SLACK = 0.15  # of a step; a month is within 0.08 of the mean month
FARTHEST = 1e9  # steps; a longer hole counts as this long, which keeps the other times exact


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """The times of the places along an axis that make up one series, in their order."""

    times: Array | None = None  # in steps; None for 0, 1, 2, ...
    step: float = 1.0  # in the coordinate's units

    @classmethod
    def of(cls, coordinate: Array) -> "Timeline":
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
        if moving.size < 0.75 * intervals.size:  # the clock is too coarse to say more than order
            return cls(None, float(moving.sum() / intervals.size))
        step = _usual_step(moving)
        times = _on_grid(np.minimum(intervals / step, FARTHEST))
        return cls(None if (np.diff(times) == 1).all() else times, step)

    def of_rows(self, tile: Tile) -> tuple[Array | None, Array, Array]:
        """Return each series' times in its own usual step, that step, and which are uneven."""
        rows, width = tile.raw.shape
        uneven, own_step = np.zeros(rows, bool), np.ones(rows)
        if self.times is None and (tile.lengths % max(width, 1) == 0).all():
            return None, self.step * own_step, uneven
        shared = np.arange(width, dtype=float) if self.times is None else self.times
        times = np.zeros((rows, width))
        _pack(shared, tile.present, times, own_step)
        if (unsure := np.flatnonzero(own_step == 0)).size:
            last = tile.lengths[unsure] - 1
            intervals = np.where(filled(last, width - 1), np.diff(times[unsure]), np.inf)
            median = np.sort(intervals)[np.arange(last.size), (last - 1) // 2]
            own_step[unsure] = np.where(median > 0, median, 1)
        _rescale(times, tile.lengths, own_step, uneven)
        return times, self.step * own_step, uneven


def _usual_step(intervals: Array) -> float:
    """Return the mean of the shortest common intervals, refined by ever longer ones."""
    short = np.quantile(intervals, 0.1, method="lower")
    step = intervals[(intervals > 0.75 * short) & (intervals < 1.35 * short)].mean()
    for longest in (4, 32, 256, 4096):
        with np.errstate(over="ignore"):
            steps = np.minimum(intervals / step, FARTHEST)
        whole = np.rint(steps)
        fitting = (abs(steps - whole) < 2 * SLACK) & (whole <= longest) & (whole > 0)
        if fitting.any():
            step = intervals[fitting].sum() / whole[fitting].sum()
    return float(step)


def _on_grid(intervals: Array) -> Array:
    """Return the times that have these intervals, as whole numbers if they nearly are."""
    times = np.r_[0, np.cumsum(intervals)]
    nearest = np.r_[0, np.cumsum(np.rint(intervals))]
    drift = times - nearest
    on_grid = abs(drift - np.median(drift)) < SLACK
    if on_grid.mean() >= 0.95:
        return nearest
    # Each burst may start off the grid, and still have even steps within.
    jitter = abs(intervals - np.rint(intervals)) < 0.01
    if jitter.mean() >= 0.75:
        return np.r_[0, np.cumsum(np.where(jitter, np.rint(intervals), intervals))]
    return times


@kernel
def _pack(shared: Array, present: Array, times: Array, step: Array) -> None:
    """Drop each row's gaps from the times. Set `step` to 0 unless the median interval is 1."""
    for r in range(len(times)):
        row, n = times[r], np.uint64(0)
        for i in range(shared.size):
            row[n] = shared[i]
            n += np.uint64(present[r, i])
        single, following = 0, row[1:]
        for i in range(np.int64(n) - 1):
            single += following[i] - row[i] == 1
        step[r] = n < 2 or 2 * single >= n


@kernel
def _rescale(times: Array, lengths: Array, step: Array, uneven: Array) -> None:
    for r in range(len(times)):
        row = times[r, : lengths[r]]
        origin, irregular, following = times[r, lengths[r] // 2], 0, row[1:]
        for i in range(row.size):
            row[i] = (row[i] - origin) / step[r]
        for i in range(following.size):
            irregular += abs(following[i] - row[i] - 1) > 1e-6
        uneven[r] = irregular > 0
