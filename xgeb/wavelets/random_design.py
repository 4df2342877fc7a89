"""Haar statistics for samples at arbitrary positions: section 4.2 of the paper."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, filled
from xgeb.rules.base import SPAN, Blocks


def cutoff_cells(lengths: Array) -> Array:
    """Return 2^(J+1) for the random design: the first power of two past N / sqrt(log N).

    Theorem 4.1 wants 2^(J+1) / N to tend to 0, and no faster than 1 / log N.
    """
    n = np.maximum(lengths, 3)
    return np.asarray(2 ** np.ceil(np.log2(n / np.sqrt(np.log(n)))), np.int64)


@dataclasses.dataclass
class _Level:
    """One level of (4.6), times sqrt(N), so that its noise is that of a sample."""

    occupied: Array  # delta: both halves of the cell hold samples
    statistics: Array
    leverage: Array  # how much of its own noise an unshrunk statistic returns to the samples


def _levels(y: Array, cell: Array, cells: int) -> list[_Level]:
    """Return levels J down to 0, given each sample's cell among the 2^(J+1) finest."""
    counts, sums = np.bincount(cell, minlength=cells), np.bincount(cell, y, minlength=cells)
    levels = []
    while counts.size > 1:
        occupied = (counts[::2] > 0) & (counts[1::2] > 0)
        left, right = counts[::2][occupied], counts[1::2][occupied]
        spread = np.sqrt(1 / left + 1 / right)
        statistics = (sums[::2][occupied] / left - sums[1::2][occupied] / right) / spread
        levels.append(_Level(occupied, statistics, 2 * np.sqrt(occupied.size / y.size) / spread))
        counts, sums = counts[::2] + counts[1::2], sums[::2] + sums[1::2]
    return levels


class RandomDesign:
    """The statistics (4.6) of every series in a tile. It stands where a `Transform` would."""

    wavelet = "haar"

    def __init__(self, x: Array, lengths: Array, positions: Array, depths: Array) -> None:
        self._x, self._lengths = x, lengths
        self._series: dict[int, tuple[Array, list[_Level]]] = {}
        self.spans: Array = np.zeros((len(depths), depths.max()), SPAN)
        self.spans["spacing"] = 1
        parts, used = [np.zeros(0)], 0
        for r in map(int, np.flatnonzero(depths)):
            t, n = positions[r, : lengths[r]], lengths[r]
            if t[-1] == t[0]:
                continue
            cells = int(cutoff_cells(n))
            # Cells are open on the left, but for the first.
            cell = np.maximum(np.ceil((t - t[0]) / (t[-1] - t[0]) * cells).astype(int) - 1, 0)
            self._series[r] = cell, _levels(x[r, :n], cell, cells)
            for span, level in zip(self.spans[r, : depths[r]], self._series[r][1], strict=False):
                span["start"] = span["first"] = used
                used += level.statistics.size
                span["stop"] = span["last"] = used
                span["total"] = n
                parts.append(level.statistics)
        values = np.concatenate(parts).astype(x.dtype)
        self.blocks = Blocks(values, np.ones_like(values), self.spans.ravel())

    def finest(self) -> tuple[Array, Array]:
        """Return the differences between neighbouring samples, which are mostly noise."""
        x = np.where(filled(self._lengths, self._x.shape[1]), self._x, 0)
        spans = np.zeros(len(x), SPAN)
        spans["first"] = spans["last"] = np.arange(len(x)) * (x.shape[1] - 1)
        rows = list(self._series)
        spans["last"][rows] += self._lengths[rows] - 1
        return np.diff(x).ravel() * x.dtype.type(np.sqrt(0.5)), spans

    def _shrunk(self, per_coefficient: Array, r: int, j: int, otherwise: float) -> Array | float:
        if j >= self.spans.shape[1] or not self.spans[r, j]["sigma"] > 0:
            return otherwise
        return per_coefficient[self.spans[r, j]["start"] : self.spans[r, j]["stop"]]

    def removed(self, out: Array) -> None:
        """Write the samples less (1.7), which has the coefficients (4.8)."""
        for r, (cell, levels) in self._series.items():
            y = self._x[r, : cell.size]
            estimate = np.array([y.mean(dtype=float)])
            for j, level in reversed(list(enumerate(levels))):
                step = np.zeros(estimate.size)
                step[level.occupied] = level.statistics - self._shrunk(self.blocks.values, r, j, 0)
                step *= np.sqrt(estimate.size / y.size)
                estimate = np.stack([estimate + step, estimate - step], axis=1).ravel()
            out[r, : y.size] = y - estimate[cell]

    def divergence(self, variances: None) -> Array:
        """Return the covariance of the noise with what is removed, summed along each series."""
        totals = np.zeros(len(self.spans))
        for r, (cell, levels) in self._series.items():
            slopes = (self._shrunk(self.blocks.slopes, r, j, 1) for j in range(len(levels)))
            kept = 1 + sum(np.sum(s * v.leverage) for s, v in zip(slopes, levels, strict=True))
            totals[r] = (cell.size - kept) * self.spans[r]["sigma"].max() ** 2
        return totals
