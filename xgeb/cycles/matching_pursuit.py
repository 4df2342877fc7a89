"""The search itself: transform what is left of each stretch, take out its lines, and repeat."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled import workspace
from xgeb.compiled.simd import VECTOR
from xgeb.cycles import fourier, gridding, peaks, sinusoids, trends
from xgeb.cycles.gridding import COARSE
from xgeb.cycles.periodogram import BAND
from xgeb.cycles.segments import OVERTONE, ROOM, Stretches
from xgeb.noise.model import Samples

ROUNDS = 8
FEWEST_PERIODS = 1.8
# A coarse look pays from this size on. It takes a line only with this share of the energy.
WORTH_A_LOOK = 1024
DOMINANT = 0.1


class Search:
    """`rest` holds what the trends and lines leave of the samples, and then zeros."""

    def __init__(self, found: Stretches, samples: Samples) -> None:
        self.found = found
        self.even = samples.times is None
        self.sizes = found.grid_sizes()
        (rows, width) = samples.x.shape
        # Even samples are transformed where they lie.
        room = -(-max(width, self.sizes.max(initial=0) * self.even) // VECTOR) * VECTOR
        self.rest = workspace.empty((rows, room), samples.x.dtype)
        self.waves = workspace.empty((2, room), samples.x.dtype)
        self.rest[:, :width] = samples.x
        self.rest[:, width:] = 0

    def run(self) -> None:
        """Take lines out of the busy stretches, until none is left that stands out."""
        records = self.found.records
        searched = records["busy"] > 0
        trends.level_out(records, self.rest, self.found.places)
        for size in np.unique(self.sizes[searched]).tolist():
            chosen = np.flatnonzero(searched & (self.sizes == size))
            if self.even and size >= WORTH_A_LOOK and not records["closed"][0]:
                self._take_dominant(chosen, size)
            self._take_all(chosen, size)
        records["lines"] = records["fitted"]
        if records["lines"].any():
            self._keep_what_stands_out(searched)

    def _take_dominant(self, chosen: Array, size: int) -> None:
        """Take out a slow line that dominates, as the seasons do: that saves a whole transform."""
        records = self.found.records
        lines = self.found.lines
        coarse = workspace.empty((chosen.size, size // COARSE), self.rest.dtype)
        gridding.add_up(records, chosen, self.rest, coarse)
        records["bin"][chosen] = COARSE
        self._read(chosen, coarse, np.arange(chosen.size), DOMINANT)
        records["bin"][chosen] = 1
        first = lines[:, 0].take(chosen)
        slow = (records["lines"][chosen] > 0) & (first["frequency"] < 1 / (4 * COARSE))
        dominant = slow & (2 * first["power"] > DOMINANT * records["energy"][chosen])
        records["lines"][chosen] = dominant
        if dominant.any():
            self._improve(chosen[dominant])
            # An alias of a faster line has died in the fit, and must leave no trace.
            dead = chosen[lines["power"][chosen, 0] == 0]
            records["lines"][dead] = records["fitted"][dead] = 0

    def _take_all(self, chosen: Array, size: int) -> None:
        records = self.found.records
        for turn in range(ROUNDS):
            self._read(chosen, *self._on_grid(chosen, size))
            proposed = records["lines"] > records["fitted"]
            chosen = chosen[(proposed | (records["unsettled"] > 0))[chosen]]
            if chosen.size and turn < ROUNDS - 1:
                self._improve(chosen)
            records["unsettled"][chosen] = False
            chosen = chosen[records["busy"][chosen] > 0]
            if not chosen.size:
                break

    def _on_grid(self, chosen: Array, size: int) -> tuple[Array, Array]:
        """Return the rest at even steps, with zeros in the gaps, and each chosen stretch's row."""
        records = self.found.records
        rest = self.rest
        if not self.even:
            grid = workspace.empty((chosen.size, size), rest.dtype)
            grid[:] = 0
            gridding.scatter(records, chosen, rest, self.found.times, np.empty(rest.shape[1]), grid)
            return grid, np.arange(chosen.size)
        rows = records["row"][chosen]
        if rows.size > 0.8 * len(rest):  # the others cost less than a copy
            return rest[:, :size], rows
        return rest[rows, :size], np.arange(rows.size)

    def _read(self, chosen: Array, grid: Array, rows: Array, least: float = 0.0) -> None:
        found = self.found
        size = grid.shape[1]
        power = np.empty(size // 2 + 1, np.float32)
        scratch = power, *np.empty((2, -(-power.size // BAND)), np.float32), np.empty(ROOM)
        spectra = fourier.spectra(grid).view(grid.dtype)
        peaks.read(found.records, chosen, spectra, rows, size, least, found.lines, *scratch)

    def _improve(self, chosen: Array) -> None:
        found = self.found
        given = found.records, chosen, found.lines, self.rest, found.times
        if not self.even:
            sinusoids.put_best_first(*given, *self.waves)
        sinusoids.improve(*given, found.places, *self.waves)

    def _keep_what_stands_out(self, searched: Array) -> None:
        """Give back weak lines, and most of one that barely stands out: it may be chance."""
        found = self.found
        records = self.found.records
        lines = found.lines[:, : records["lines"].max()]
        alive = (np.arange(lines.shape[1]) < records["lines"][:, None]) & (lines["power"] > 0)
        kept = alive & (lines["power"] > lines["needed"])
        kept &= lines["frequency"] * records["span"][:, None] > FEWEST_PERIODS
        kept &= (kept & (lines["kind"] != OVERTONE)).any(axis=1, keepdims=True)
        doubt = doubt_of(lines, kept)
        shares = np.where(kept, doubt**4 * (doubt > 0.3), alive) * searched[:, None]
        if shares.any():
            sinusoids.give_back(records, found.lines, shares, self.rest, found.times, *self.waves)
        if (some := np.flatnonzero((kept[:, 1:] > kept[:, :-1]).any(axis=1))).size:
            kept_first = np.argsort(~kept[some], stable=True)
            lines[some] = np.take_along_axis(lines[some], kept_first, axis=1)
        records["lines"] = records["fitted"] = kept.sum(axis=1)


def doubt_of(lines: Array, used: Array) -> Array:
    """Return the power that each line needs to stand out, over its own."""
    return np.asarray(np.divide(lines["needed"], lines["power"], np.zeros(used.shape), where=used))
