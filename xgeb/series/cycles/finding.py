"""Find each series' cycles, with no period given, and fit them in true time."""

import dataclasses

import numpy as np
from scipy import fft

from xgeb.arrays import Array
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Samples
from xgeb.options import Settings
from xgeb.series.cycles import peaks, sinusoids, trends
from xgeb.series.cycles.spectrum import BAND
from xgeb.series.cycles.stretches import FREE, OVERTONE, ROOM, Stretches

REPORTED = 8  # the strongest cycles of a series
ROUNDS = 8
FEWEST_PERIODS = 1.8
# A few lines that leave little at their scales can only help. Others may be the first terms of a
# square wave, or a cycle that stops; there Stein's estimate decides.
FEW, LITTLE = 3, 0.1


@dataclasses.dataclass
class Cycles:
    """Each series' cycles, in the tile's units and the series' steps."""

    period: Array  # [series, cycle], strongest first; NaN where there is none
    amplitude: Array
    firm: Array  # the frequencies of those that are beyond doubt, and hold throughout; else 0
    freedom: Array  # how many numbers were fitted
    floor: Array  # the mean power of the spectrum around them
    doubtful: Array  # whether taking them out may do harm

    @classmethod
    def none(cls, rows: int) -> "Cycles":
        period, amplitude = np.full((2, rows, REPORTED), np.nan)
        return cls(
            period,
            amplitude,
            np.zeros(period.shape),
            np.zeros(rows),
            np.zeros(rows),
            np.zeros(rows, bool),
        )


def find(samples: Samples, settings: Settings, space: Workspace) -> tuple[Samples, Cycles]:
    """Return the samples without their cycles, and those cycles."""
    if not settings.cycles:
        return samples, Cycles.none(len(samples.x))
    wanted = settings.depth(samples.lengths) > 0
    found = Stretches.of(samples, wanted, periodic=settings.boundary == "periodic")
    records, rest = found.records, space.take("rest", *samples.x.shape)
    rest[:] = samples.x
    _search(found, rest, space)
    if samples.times is not None:
        # Through uneven times, slow signal leaks into every frequency: look again without it.
        slow, unexplained = np.zeros_like(rest), records["unexplained"] * (records["lines"] > 0)
        trends.take_slow_part(records, rest, found.times, np.empty((2, rest.shape[1] + 1)), slow)
        _search(found, rest, space)
        rest += slow
        records["unexplained"] = np.maximum(records["unexplained"], unexplained)
    if not records["lines"].any():
        return samples, Cycles.none(len(rest))
    curve = space.take("curve", *rest.shape)
    if (records["stop"] - records["start"]).sum() < curve.size:
        curve[:] = 0
    trends.put_back(records, samples.x, rest, found.places, curve)
    return dataclasses.replace(samples, x=rest, taken=curve), _describe(found, len(rest))


def _search(found: Stretches, rest: Array, space: Workspace) -> None:
    """Transform what is left of the busy stretches, and take out lines, until none is left."""
    records, lines, waves = found.records, found.lines, space.take("waves", 2, rest.shape[1])
    searched = records["busy"] > 0
    sizes = found.grid_sizes() * searched
    trends.level_out(records, rest, found.places)
    for size in np.unique(sizes[searched]).tolist():
        chosen, power = np.flatnonzero(sizes == size), np.empty(size // 2 + 1, np.float32)
        scratch = power, np.empty((2, -(-power.size // BAND)), np.float32), np.empty(ROOM)
        for turn in range(ROUNDS):
            spectra = fft.rfft(_on_grid(found, chosen, rest, size, space)).view(rest.dtype)
            peaks.read(records, chosen, spectra, size, lines, *scratch)
            proposed = records["lines"][chosen] > records["fitted"][chosen]
            chosen = chosen[proposed | (records["unsettled"][chosen] > 0)]
            if chosen.size and turn < ROUNDS - 1:
                if records["gappy"][0]:
                    sinusoids.put_best_first(records, chosen, lines, rest, found.times, waves)
                sinusoids.improve(records, chosen, lines, rest, found.times, found.places, waves)
            records["unsettled"][chosen] = False
            chosen = chosen[records["busy"][chosen] > 0]
            if not chosen.size:
                break
    records["lines"] = records["fitted"]
    if records["lines"].any():
        _keep_what_stands_out(found, searched, rest, waves)


def _on_grid(found: Stretches, chosen: Array, rest: Array, size: int, space: Workspace) -> Array:
    """Return what is left of the chosen stretches at even steps, with zeros in the gaps."""
    grid = space.take("grid", chosen.size, size)
    if found.records["gappy"][0]:
        grid[:] = 0
        peaks.put_on_grid(found.records, chosen, rest, found.times, np.empty(rest.shape[1]), grid)
    else:
        width, rows = min(size, rest.shape[1]), found.records["row"][chosen]
        grid[:, :width] = rest[:, :width] if rows.size == len(rest) else rest[rows, :width]
        grid[:, width:] = 0
    return grid


def _keep_what_stands_out(found: Stretches, searched: Array, rest: Array, waves: Array) -> None:
    """Give back weak lines, and most of one that barely stands out: it may be chance."""
    records, lines = found.records, found.lines[:, : found.records["lines"].max()]
    alive = (np.arange(lines.shape[1]) < records["lines"][:, None]) & (lines["power"] > 0)
    kept = alive & (lines["power"] > lines["needed"])
    kept &= lines["frequency"] * records["span"][:, None] > FEWEST_PERIODS
    kept &= (kept & (lines["kind"] != OVERTONE)).any(axis=1, keepdims=True)
    doubt = _doubt(lines, kept)
    shares = np.where(kept, doubt**4 * (doubt > 0.3), alive) * searched[:, None]
    if shares.any():
        sinusoids.give_back(records, found.lines, shares, rest, found.times, waves)
    some = np.flatnonzero((alive != kept).any(axis=1) | (kept.sum(axis=1) < records["lines"]))
    lines[some] = np.take_along_axis(lines[some], np.argsort(~kept[some], stable=True), axis=1)
    records["lines"] = records["fitted"] = kept.sum(axis=1)


def _doubt(lines: Array, used: Array) -> Array:
    """Return the power that each line needs to stand out, over its own."""
    return np.asarray(np.divide(lines["needed"], lines["power"], np.zeros(used.shape), where=used))


def _describe(found: Stretches, rows: int) -> Cycles:
    records, cycles = found.records, Cycles.none(rows)
    # Of a series' stretches, the longest is written last, and stays.
    order = np.argsort(records["stop"] - records["start"], stable=True)
    order = order[records["lines"][order] > 0]
    whole = np.bincount(records["row"], minlength=rows) == 1
    records, lines = records[order], found.lines[:, : records["lines"].max()][order]
    row, used = records["row"], np.arange(lines.shape[1]) < records["lines"][:, None]
    doubt = _doubt(lines, used)
    # A line that barely stands out was picked for its noise, which costs more than its numbers.
    freedom = used * np.where(lines["kind"] == FREE, 3, 2) * (1 + 2 * doubt)
    cycles.freedom += np.bincount(row, _sum(freedom), rows)
    cycles.floor += np.bincount(row, _sum(freedom * lines["floor"]), rows) / np.maximum(
        cycles.freedom, 1
    )
    cycles.doubtful[row[(records["lines"] > FEW) | (records["unexplained"] > LITTLE)]] = True
    used &= doubt < 0.85  # the others were mostly given back
    amplitude = np.hypot(lines["cos"], lines["sin"]) * used
    ranks = np.arange(row.size)[:, None], np.argsort(-amplitude, stable=True)[:, :REPORTED]
    shown, frequency, present = (
        (row, slice(ranks[1].shape[1])),
        lines["frequency"][ranks],
        used[ranks],
    )
    cycles.amplitude[shown] = np.where(present, amplitude[ranks], np.nan)
    cycles.period[shown] = 1 / np.where(present, frequency, np.nan)
    cycles.firm[shown] = frequency * (present & (doubt[ranks] < 0.2) & whole[row, None])
    return cycles


def _sum(by_line: Array) -> Array:
    """Add in order, so that the number of other series' lines does not change the rounding."""
    return np.asarray(sum(by_line.T, np.zeros(len(by_line))))
