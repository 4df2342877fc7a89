"""Find each series' cycles, with no period given, and fit them in true time."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Samples
from xgeb.options import Settings
from xgeb.series.cycles import trends
from xgeb.series.cycles.search import Search, doubt_of
from xgeb.series.cycles.stretches import FREE, Stretches

REPORTED = 8  # the strongest cycles of a series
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
    rows, width = samples.x.shape
    if not settings.cycles:
        return samples, Cycles.none(rows)
    wanted = settings.depth(samples.lengths) > 0
    found = Stretches.of(samples, wanted, periodic=settings.boundary == "periodic")
    search, records = Search(found, samples, space), found.records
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
    rest, curve = space.take("rest", rows, width), space.take("curve", rows, width)
    if (records["stop"] - records["start"]).sum() < curve.size:
        rest[:], curve[:] = samples.x, 0
    trends.put_back(records, samples.x, search.rest, found.places, rest, curve)
    return dataclasses.replace(samples, x=rest, taken=curve), _describe(found, rows)


def _describe(found: Stretches, rows: int) -> Cycles:
    records, cycles = found.records, Cycles.none(rows)
    # Of a series' stretches, the longest is written last, and stays.
    order = np.argsort(records["stop"] - records["start"], stable=True)
    order = order[records["lines"][order] > 0]
    whole = np.bincount(records["row"], minlength=rows) == 1
    records, lines = records.take(order), found.lines[:, : records["lines"].max()].take(order, 0)
    row, used = records["row"], np.arange(lines.shape[1]) < records["lines"][:, None]
    doubt = doubt_of(lines, used)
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
