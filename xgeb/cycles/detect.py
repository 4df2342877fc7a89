"""Find each series' cycles, with no period given, and fit them in true time."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled import workspace
from xgeb.cycles import sinusoids, trends
from xgeb.cycles.matching_pursuit import Search, doubt_of
from xgeb.cycles.segments import FREE, SINUSOID, Stretches
from xgeb.noise.model import Samples
from xgeb.settings import Settings

REPORTED = 8  # the strongest cycles of a series
# A few lines that leave little at their scales can only help. Others may be the first terms of a
# square wave, or a cycle that stops; there Stein's estimate decides.
FEW = 3
LITTLE = 0.1


@dataclasses.dataclass
class Cycles:
    """Each series' cycles, in the tile's units and the series' steps."""

    period: Array  # [series, cycle], strongest first; NaN where there is none
    amplitude: Array
    firm: Array  # the frequencies of those that are beyond doubt, and hold throughout; else 0
    dof: Array  # how many numbers were fitted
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


def find(samples: Samples, settings: Settings) -> tuple[Samples, Cycles]:
    """Return the samples without their cycles, and those cycles."""
    rows, width = samples.x.shape
    if not settings.cycles:
        return samples, Cycles.none(rows)
    wanted = settings.depth(samples.lengths) > 0
    found = Stretches.of(samples, wanted, periodic=settings.boundary == "periodic")
    search = Search(found, samples)
    records = found.records
    search.run()
    if samples.times is not None:
        # Through uneven times, slow signal leaks into every frequency: look again without it.
        slow = np.zeros_like(search.rest)
        unexplained = records["unexplained"] * (records["lines"] > 0)
        trends.take_slow_part(records, search.rest, found.times, np.empty((2, width + 1)), slow)
        search.run()
        search.rest += slow
        records["unexplained"] = np.maximum(records["unexplained"], unexplained)
    if not records["lines"].any():
        return samples, Cycles.none(rows)
    rest = workspace.empty((rows, width), samples.x.dtype)
    curve = workspace.empty((rows, width), samples.x.dtype)
    if (records["stop"] - records["start"]).sum() < curve.size:
        rest[:] = samples.x
        curve[:] = 0
    trends.put_back(records, samples.x, search.rest, found.places, rest, curve)
    return dataclasses.replace(samples, x=rest, cycles=curve), _describe(found, rows)


def refit(residual: Array, rest: Samples, cycles: Cycles) -> Array:
    """Return the residual with the cycles fitted again, now that steps no longer pull on them."""
    residual = residual.copy()
    width = residual.shape[1]
    even = rest.times is None
    times = np.arange(width, dtype=float)[None] if rest.times is None else rest.times
    cos, sin = np.empty((2, width), residual.dtype)
    unfitted = np.zeros(1, SINUSOID)
    sinusoids.project_out(residual, rest.lengths, times, even, cycles.firm, cos, sin, unfitted)
    return residual


def _describe(found: Stretches, rows: int) -> Cycles:
    records = found.records
    cycles = Cycles.none(rows)
    # Of a series' stretches, the longest is written last, and stays.
    order = np.argsort(records["stop"] - records["start"], stable=True)
    order = order[records["lines"][order] > 0]
    whole = np.bincount(records["row"], minlength=rows) == 1
    records, lines = records.take(order), found.lines[:, : records["lines"].max()].take(order, 0)
    row = records["row"]
    used = np.arange(lines.shape[1]) < records["lines"][:, None]
    doubt = doubt_of(lines, used)
    # A line that barely stands out was picked for its noise, which costs more than its numbers.
    dof = used * np.where(lines["kind"] == FREE, 3, 2) * (1 + 2 * doubt)
    cycles.dof += np.bincount(row, _sum(dof), rows)
    cycles.floor += np.bincount(row, _sum(dof * lines["floor"]), rows) / np.maximum(cycles.dof, 1)
    cycles.doubtful[row[(records["lines"] > FEW) | (records["unexplained"] > LITTLE)]] = True
    used &= doubt < 0.85  # the others were mostly given back
    amplitude = np.hypot(lines["cos"], lines["sin"]) * used
    ranks = np.arange(row.size)[:, None], np.argsort(-amplitude, stable=True)[:, :REPORTED]
    shown = (row, slice(ranks[1].shape[1]))
    frequency = lines["frequency"][ranks]
    present = used[ranks]
    cycles.amplitude[shown] = np.where(present, amplitude[ranks], np.nan)
    cycles.period[shown] = 1 / np.where(present, frequency, np.nan)
    cycles.firm[shown] = frequency * (present & (doubt[ranks] < 0.2) & whole[row, None])
    return cycles


def _sum(by_line: Array) -> Array:
    """Add in order, so that the number of other series' lines does not change the rounding."""
    return np.asarray(sum(by_line.T, np.zeros(len(by_line))))
