"""Find each series' cycles, with no period given, and fit them in true time."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled import workspace
from xgeb.cycles import sinusoids, trends
from xgeb.cycles.matching_pursuit import MatchingPursuit, threshold_ratio
from xgeb.cycles.segments import FREE, Segments, times_of
from xgeb.noise.model import Samples
from xgeb.settings import Settings

REPORTED = 8  # the strongest cycles of a series

# A few sinusoids that leave little signal at their scales can only help. Others may be the first
# terms of a square wave, or a cycle that stops; there Stein's estimate decides.
MAX_TRUSTED_COUNT = 3
MAX_TRUSTED_UNEXPLAINED = 0.1

# Limits on a sinusoid's threshold ratio, which is its threshold over its power.
MAX_REPORTED_RATIO = 0.85  # beyond it, shrinkage has taken more than half of the amplitude
MAX_FIRM_RATIO = 0.2  # a refit undoes shrinkage, so it is for those well clear of any

# A sinusoid that is barely significant was picked for its noise, and so costs more degrees of
# freedom than it has parameters. At the threshold, it is charged this many times as much again.
SELECTION_COST = 2


@dataclasses.dataclass
class Cycles:
    """Each series' cycles, in the tile's units and the series' steps."""

    period: Array  # [series, cycle], strongest first; NaN where there is none
    amplitude: Array
    firm: Array  # the frequencies of those that are highly significant and hold throughout; else 0
    dof: Array  # the degrees of freedom of their fit
    floor: Array  # the mean of the periodogram around them
    doubtful: Array  # whether taking them out may do harm

    @classmethod
    def none(cls, rows: int) -> "Cycles":
        return cls(
            period=np.full((rows, REPORTED), np.nan),
            amplitude=np.full((rows, REPORTED), np.nan),
            firm=np.zeros((rows, REPORTED)),
            dof=np.zeros(rows),
            floor=np.zeros(rows),
            doubtful=np.zeros(rows, bool),
        )


def find(samples: Samples, settings: Settings) -> tuple[Samples, Cycles]:
    """Return the samples without their cycles, and those cycles."""
    rows, width = samples.x.shape
    if not settings.cycles:
        return samples, Cycles.none(rows)
    wanted = settings.depth(samples.lengths) > 0
    segments = Segments.of(samples, wanted, periodic=settings.boundary == "periodic")
    records = segments.records

    pursuit = MatchingPursuit(segments, samples)
    pursuit.run()
    if samples.times is not None:
        _search_without_slow_signal(pursuit)
    if not records["count"].any():
        return samples, Cycles.none(rows)

    rest = workspace.empty((rows, width), samples.x.dtype)
    waves = workspace.empty((rows, width), samples.x.dtype)
    if (records["stop"] - records["start"]).sum() < rest.size:  # some samples are in no segment
        rest[:] = samples.x
        waves[:] = 0
    trends.split(records, samples.x, pursuit.residual, segments.scaled_times, waves, rest)
    return dataclasses.replace(samples, x=rest, cycles=waves), _describe(segments, rows)


def refit(residual: Array, rest: Samples, cycles: Cycles) -> Array:
    """Return the residual with the cycles fitted again, now that steps no longer pull on them."""
    residual = residual.copy()
    even = rest.times is None
    cos = np.empty(residual.shape[1], residual.dtype)
    sin = np.empty_like(cos)
    sinusoids.project_out(residual, rest.lengths, times_of(rest), even, cycles.firm, cos, sin)
    return residual


def _search_without_slow_signal(pursuit: MatchingPursuit) -> None:
    """Search again without local trends: through uneven times, they leak into every frequency."""
    records = pursuit.records
    times = pursuit.segments.times
    unexplained_before = np.where(records["count"] > 0, records["unexplained"], 0.0)
    slow = np.zeros_like(pursuit.residual)
    sums = np.empty((2, times.shape[1] + 1))
    trends.remove_local_trends(records, pursuit.residual, times, sums, slow)
    pursuit.run()
    pursuit.residual += slow
    # The local trends have hidden some of what the sinusoids leave.
    records["unexplained"] = np.maximum(records["unexplained"], unexplained_before)


def _describe(segments: Segments, rows: int) -> Cycles:
    """Gather the segments' sinusoids by series."""
    is_uncut = np.bincount(segments.records["row"], minlength=rows) == 1
    # A series reports its longest segment with sinusoids, which is written last.
    order = np.argsort(segments.records["stop"] - segments.records["start"], stable=True)
    order = order[segments.records["count"][order] > 0]
    records = segments.records.take(order)
    found = segments.sinusoids[:, : segments.records["count"].max()].take(order, axis=0)
    row = records["row"]
    used = np.arange(found.shape[1]) < records["count"][:, None]
    ratio = threshold_ratio(found, used)

    cycles = Cycles.none(rows)
    parameters = np.where(found["kind"] == FREE, 3, 2)  # two coefficients, and perhaps a frequency
    dof = (parameters * (1 + SELECTION_COST * ratio))[used]
    owner = row[np.nonzero(used)[0]]
    cycles.dof += np.bincount(owner, dof, minlength=rows)
    cycles.floor += np.bincount(owner, dof * found["floor"][used], minlength=rows)
    cycles.floor /= np.maximum(cycles.dof, 1)

    many = records["count"] > MAX_TRUSTED_COUNT
    incomplete = records["unexplained"] > MAX_TRUSTED_UNEXPLAINED
    cycles.doubtful[row[many | incomplete]] = True

    reported = used & (ratio < MAX_REPORTED_RATIO)
    firm = reported & (ratio < MAX_FIRM_RATIO) & is_uncut[row, None]
    amplitude = np.where(reported, np.hypot(found["cos"], found["sin"]), np.nan)
    period = 1 / np.where(reported, found["frequency"], np.nan)
    firm_frequency = np.where(firm, found["frequency"], 0.0)
    strongest = np.argsort(-amplitude, stable=True)[:, :REPORTED]  # NaN sorts last
    shown = strongest.shape[1]
    cycles.amplitude[row, :shown] = np.take_along_axis(amplitude, strongest, axis=1)
    cycles.period[row, :shown] = np.take_along_axis(period, strongest, axis=1)
    cycles.firm[row, :shown] = np.take_along_axis(firm_frequency, strongest, axis=1)
    return cycles
