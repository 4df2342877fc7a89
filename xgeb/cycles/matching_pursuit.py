"""Matching pursuit: take the periodogram of the residual, fit its peaks, subtract them, repeat."""

import math

import numpy as np
from scipy import fft

from xgeb.arrays import Array
from xgeb.compiled import workspace
from xgeb.compiled.simd import VECTOR
from xgeb.cycles import gridding, peaks, sinusoids, trends
from xgeb.cycles.gridding import DECIMATION
from xgeb.cycles.periodogram import BAND
from xgeb.cycles.segments import HARMONIC, SLOTS, Segments
from xgeb.noise.model import Samples

MAX_ROUNDS = 8  # each costs an FFT, and reaches peaks up to 50 times weaker than the last
# Through gaps, a single broad bump may pass for a period and a half. So a cycle must repeat; the
# limit is just under two periods, so that the seasons of two years count.
MIN_PERIODS = 1.8

# One slow cycle often dominates, as the seasons do. To find it on a decimated grid saves a whole
# FFT. That pays on long series, and is safe for a cycle with this share of the energy and at least
# four points of that grid in a period.
MIN_DECIMATED_SIZE = 1024
DOMINANT_SHARE = 0.1
MAX_DECIMATED_FREQUENCY = 1 / (4 * DECIMATION)

# A sinusoid that is barely significant may be chance, and is shrunk by this power of its threshold
# ratio: wholly at the threshold, and by 6% at twice it. Under 1% is not worth a pass over the data.
SHRINKAGE_EXPONENT = 4
MIN_SHRUNK_RATIO = 0.3

MAX_COPIED_SHARE = 0.8  # of the rows; beyond it, to transform the others too costs less than a copy


class MatchingPursuit:
    """The search for a tile's sinusoids, which it writes into the segments' records.

    Each row of `residual` holds what the trends and sinusoids leave of a series, and then zeros.
    """

    def __init__(self, segments: Segments, samples: Samples) -> None:
        self.segments = segments
        self.records = segments.records
        self.even = samples.times is None
        self.plain = self.even and not segments.weights.size
        self.fft_sizes = segments.fft_sizes()
        rows, width = samples.x.shape
        padded = width
        if self.plain:  # such samples are transformed where they lie
            padded = max(width, self.fft_sizes.max(initial=0))
        padded = math.ceil(padded / VECTOR) * VECTOR
        self.residual = workspace.empty((rows, padded), samples.x.dtype)
        self.residual[:, :width] = samples.x
        self.residual[:, width:] = 0
        self.cos = workspace.empty((padded,), samples.x.dtype)
        self.sin = workspace.empty((padded,), samples.x.dtype)

    def run(self) -> None:
        """Take sinusoids out of the active segments, until no significant one is left."""
        records = self.records
        searched = records["active"] > 0
        trends.detrend_active(
            records, self.residual, self.segments.weights, self.segments.scaled_times
        )
        for size in np.unique(self.fft_sizes[searched]).tolist():
            chosen = np.flatnonzero(searched & (self.fft_sizes == size))
            if self.plain and size >= MIN_DECIMATED_SIZE and not records["periodic"].any():
                self._fit_dominant(chosen, size)
            self._fit_all(chosen, size)
        records["count"] = records["fitted"]
        if records["count"].any():
            self._keep_significant(searched)

    def _fit_dominant(self, chosen: Array, size: int) -> None:
        """Take out a slow sinusoid that dominates the periodogram of the decimated residual."""
        records = self.records
        grid = workspace.empty((chosen.size, size // DECIMATION), self.residual.dtype)
        gridding.decimate(records, chosen, self.residual, grid)
        records["grid_step"][chosen] = DECIMATION
        self._find_peaks(chosen, grid, np.arange(chosen.size), DOMINANT_SHARE)
        records["grid_step"][chosen] = 1

        strongest = self.segments.sinusoids[:, 0].take(chosen)
        dominant = records["count"][chosen] > 0
        dominant &= strongest["frequency"] < MAX_DECIMATED_FREQUENCY
        dominant &= 2 * strongest["power"] > DOMINANT_SHARE * records["energy"][chosen]
        records["count"][chosen] = np.where(dominant, 1, 0)
        if dominant.any():
            self._backfit(chosen[dominant])

    def _fit_all(self, chosen: Array, size: int) -> None:
        """Propose and fit in rounds. The last periodogram only tests what has been fitted."""
        records = self.records
        for rounds_left in reversed(range(MAX_ROUNDS)):
            grid, rows = self._grid(chosen, size)
            self._find_peaks(chosen, grid, rows)
            unfinished = (records["count"] > records["fitted"]) | (records["needs_refit"] > 0)
            chosen = chosen[unfinished[chosen]]
            if chosen.size and rounds_left:
                self._backfit(chosen)
            records["needs_refit"][chosen] = False
            chosen = chosen[records["active"][chosen] > 0]
            if not chosen.size:
                break

    def _grid(self, chosen: Array, size: int) -> tuple[Array, Array]:
        """Return the weighted residual at even steps, with zeros in gaps, and each one's row."""
        residual = self.residual
        weights = self.segments.weights
        rows = self.records["row"][chosen]
        if not self.plain:
            grid = workspace.empty((chosen.size, size), residual.dtype)
            grid[:] = 0
            if self.even:
                width = min(size, weights.shape[1])
                np.multiply(residual[rows, :width], weights[rows, :width], out=grid[:, :width])
            else:
                times = self.segments.times
                shares = np.empty(residual.shape[1])
                gridding.grid_uneven(self.records, chosen, residual, times, weights, shares, grid)
            return grid, np.arange(chosen.size)
        if rows.size > MAX_COPIED_SHARE * len(residual):
            return residual[:, :size], rows
        return residual[rows, :size], np.arange(rows.size)

    def _find_peaks(self, chosen: Array, grid: Array, rows: Array, min_share: float = 0.0) -> None:
        size = grid.shape[1]
        spectra = fft.rfft(grid).view(grid.dtype)
        power = np.empty(size // 2 + 1, np.float32)
        floors = np.empty(math.ceil(power.size / BAND), np.float32)
        tops = np.empty_like(floors)
        positions = np.empty(SLOTS)
        peaks.find_peaks(
            self.records,
            chosen,
            self.segments.sinusoids,
            spectra,
            rows,
            size,
            min_share,
            power,
            floors,
            tops,
            positions,
        )

    def _backfit(self, chosen: Array) -> None:
        segments = self.segments
        problem = (self.records, chosen, segments.sinusoids, self.residual, segments.weights)
        if not self.plain:
            sinusoids.put_best_first(*problem, segments.times, self.cos, self.sin)
        sinusoids.backfit(*problem, segments.times, segments.scaled_times, self.cos, self.sin)
        in_bursts = chosen[self.records["bursts"][chosen] > 0]
        if in_bursts.size:
            sinusoids.resolve_aliases(
                self.records, in_bursts, *problem[2:], segments.times, self.cos, self.sin
            )

    def _keep_significant(self, searched: Array) -> None:
        """Return to the residual what is not significant, and most of what barely is."""
        records = self.records
        every_slot = self.segments.sinusoids
        found = every_slot[:, : records["count"].max()]
        in_fit = np.arange(found.shape[1]) < records["count"][:, None]
        kept = in_fit & (found["power"] > found["threshold"])
        kept &= found["frequency"] * records["span"][:, None] > MIN_PERIODS
        has_fundamental = (kept & (found["kind"] != HARMONIC)).any(axis=1)
        kept[~has_fundamental] = False

        ratio = threshold_ratio(found, kept)
        shares = np.where(ratio > MIN_SHRUNK_RATIO, ratio**SHRINKAGE_EXPONENT, 0.0)
        shares[in_fit & ~kept] = 1
        shares[~searched] = 0  # an earlier run has shrunk those
        if shares.any():
            times = self.segments.times
            sinusoids.restore(records, every_slot, shares, self.residual, times, self.cos, self.sin)

        # Move the kept ones to the first slots, in the few segments where they are not.
        unsorted = np.flatnonzero((kept[:, 1:] & ~kept[:, :-1]).any(axis=1))
        if unsorted.size:
            kept_first = np.argsort(~kept[unsorted], stable=True)
            found[unsorted] = np.take_along_axis(found[unsorted], kept_first, axis=1)
        records["count"] = kept.sum(axis=1)
        records["fitted"] = records["count"]


def threshold_ratio(found: Array, used: Array) -> Array:
    """Return each used sinusoid's threshold over its power, and else 0. Below 1 is significant."""
    return np.divide(found["threshold"], found["power"], out=np.zeros(used.shape), where=used)
