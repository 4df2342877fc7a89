"""Find each series' cycles, with no period given, and fit them in true time."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, put_rows, take_rows, valid_mask
from xgeb.compiled import workspace
from xgeb.cycles import calm, sinusoids, trends, weights
from xgeb.cycles.matching_pursuit import MatchingPursuit, threshold_ratio
from xgeb.cycles.segments import FREE, Segments, times_of
from xgeb.noise.model import Noise, Samples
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

STRONG = 0.2  # of the largest amplitude
STOPPED_PERIODS = 3  # a night lasts for fewer periods than this of any strong harmonic


@dataclasses.dataclass
class Cycles:
    """Each series' cycles, in the tile's units and the series' steps."""

    period: Array  # [series, cycle], strongest first; NaN where there is none
    amplitude: Array
    firm: Array  # the frequencies of those that are highly significant and hold throughout; else 0
    dof: Array  # the degrees of freedom of their fit
    floor: Array  # the mean of the periodogram around them
    doubtful: Array  # whether taking them out may do harm
    weighted: Array  # whether the samples had unequal weights in the fit
    weights: Array  # [series, sample], of the weighted series
    calm: Array  # [series, sample], where the samples do not follow them

    @classmethod
    def none(cls, x: Array) -> "Cycles":
        rows = len(x)
        return cls(
            period=np.full((rows, REPORTED), np.nan),
            amplitude=np.full((rows, REPORTED), np.nan),
            firm=np.zeros((rows, REPORTED)),
            dof=np.zeros(rows),
            floor=np.zeros(rows),
            doubtful=np.zeros(rows, bool),
            weighted=np.zeros(rows, bool),
            weights=np.zeros(x.shape, x.dtype),
            calm=np.zeros(x.shape, bool),
        )


def find(samples: Samples, settings: Settings) -> tuple[Samples, Cycles]:
    """Return the samples without their cycles, and those cycles. A known noise level weights."""
    if not settings.cycles:
        return samples, Cycles.none(samples.x)
    weighted = to_weight(samples, samples.known, settings)
    rest, cycles = _search(samples, settings, ~weighted)
    if samples.known is not None and weighted.any():
        rows = np.flatnonzero(weighted)
        variances = weights.variances_of(take_rows(samples.known, rows))
        rest = _search_again(rest, cycles, settings, rows, variances, None)

    # Calm stretches have pulled on the fit, and sidebands have been spent on them.
    rows = np.flatnonzero(cycles.calm.any(axis=1))
    if rows.size:
        variances = np.ones((rows.size, samples.x.shape[1]))
        if samples.known is not None and weighted.any():
            chosen = weighted[rows]
            variances[chosen] = weights.variances_of(take_rows(samples.known, rows[chosen]))
        rest = _search_again(rest, cycles, settings, rows, variances, cycles.calm[rows])
    return rest, cycles


def find_again(
    rest: Samples, cycles: Cycles, noise: Noise, settings: Settings, rows: Array
) -> tuple[Samples, Array]:
    """Search some series again, weighted by a fitted noise level, and update `cycles`.

    Return the new rest, and the series in which it changed enough to fit the noise again.
    """
    before = rest.x[rows]
    variances = weights.variances_of(take_rows(noise, rows))
    rest = _search_again(rest, cycles, settings, rows, variances, cycles.calm[rows])
    # Noise is measured in the finest level, so only a quick change can have raised it.
    changes = np.diff(rest.x[rows] - before) ** 2 > variances[:, 1:]
    changes &= valid_mask(rest.lengths[rows] - 1, changes.shape[1])
    return rest, rows[changes.any(axis=1)]


def refit(residual: Array, rest: Samples, cycles: Cycles) -> Array:
    """Return the residual with the cycles fitted again, now that steps no longer pull on them."""
    residual = residual.copy()
    even = rest.times is None
    cos = np.empty(residual.shape[1], residual.dtype)
    sin = np.empty_like(cos)
    samples = (residual, rest.lengths, cycles.weighted, cycles.weights, times_of(rest), even)
    sinusoids.project_out(*samples, cycles.firm, cos, sin)
    return residual


def to_weight(samples: Samples, noise: Noise | None, settings: Settings) -> Array:
    """Return the series whose samples are to be weighted by this noise."""
    if noise is None or not (settings.cycles and settings.weights_samples):
        return np.zeros(len(samples.x), bool)
    return weights.worthwhile(noise, samples.lengths)


def _search(
    samples: Samples,
    settings: Settings,
    wanted: Array,
    variances: Array | None = None,
    ignored: Array | None = None,
) -> tuple[Samples, Cycles]:
    """Search the wanted series, weighted by any `variances`, and without the `ignored` samples.

    With no `ignored`, this is a first search, and must be repeated where it finds calm stretches.
    """
    rows, width = samples.x.shape
    wanted = wanted & (settings.depth(samples.lengths) > 0)
    if not wanted.any():
        return samples, Cycles.none(samples.x)
    counted = variances
    if variances is not None and ignored is not None and ignored.any():
        counted = np.where(ignored, weights.IGNORED, variances)
    segments = Segments.of(samples, wanted, settings.boundary == "periodic", counted)
    records = segments.records

    pursuit = MatchingPursuit(segments, samples)
    pursuit.run()
    if samples.times is not None or counted is not None:
        # A fitted noise level changes slowly, so only a known one makes slow signal leak.
        leaks = samples.times is not None or samples.known is not None
        _resume(pursuit, counted, leaks)
    if not records["count"].any():
        return samples, Cycles.none(samples.x)

    rest = workspace.empty((rows, width), samples.x.dtype)
    waves = workspace.empty((rows, width), samples.x.dtype)
    if (records["stop"] - records["start"]).sum() < rest.size:  # some samples are in no segment
        rest[:] = samples.x
        waves[:] = 0
    fit = (pursuit.residual, segments.weights, segments.scaled_times)
    trends.split(records, segments.sinusoids, samples.x, *fit, waves, rest)
    cycles = _describe(segments, samples.x)
    if ignored is not None:  # what lies between calm stretches may be pulses, and no cycle
        cycles.doubtful |= ignored.any(axis=1) & (cycles.dof > 0)

    records["may_stop"] |= cycles.doubtful[records["row"]] | (ignored is not None)
    if variances is not None:
        cycles.weighted = cycles.dof > 0
        cycles.weights = segments.weights
        if counted is not variances:  # the ignored samples are judged afresh
            segments.weights = weights.weights_of(records, rest, variances)
    step = samples.rounding.step
    if records["may_stop"].any():
        if ignored is None:
            calm.behind_sidebands(segments, step, waves, rest, cycles.calm)
        calm.remove(segments, step, waves, rest, cycles.calm)
    for r in np.flatnonzero(cycles.calm.any(axis=1)).tolist():
        if _is_calm_by_night(cycles, samples, r):
            waves[r] = calm.throughout(segments, r, waves)
            rest[r] = samples.x[r] - waves[r]
            cycles.calm[r] = False
        else:
            cycles.firm[r] = 0
    return dataclasses.replace(samples, x=rest, cycles=waves), cycles


def _is_calm_by_night(cycles: Cycles, samples: Samples, r: int) -> bool:
    """Return whether a series is calm only for a part of most periods, which is their shape."""
    times = np.broadcast_to(times_of(samples), samples.x.shape)[r]
    period = cycles.period[r, 0]
    starts, stops = (
        np.flatnonzero(np.diff(cycles.calm[r], prepend=False, append=False)).reshape(-1, 2).T
    )
    periods = (times[samples.lengths[r] - 1] - times[0]) / period
    longest = (times[stops - 1] - times[starts]).max()
    # A polar night comes every year, but it is the daily cycle that has stopped.
    strong = cycles.amplitude[r] > STRONG * cycles.amplitude[r, 0]
    has_stopped = (STOPPED_PERIODS * cycles.period[r, strong] < longest).any()
    return bool(longest < period and starts.size > max(periods / 2, 2) and not has_stopped)


def _search_again(
    rest: Samples,
    cycles: Cycles,
    settings: Settings,
    rows: Array,
    variances: Array,
    ignored: Array | None,
) -> Samples:
    """Search some series with weights, as `_search` does, and update `cycles`."""
    part = take_rows(rest, rows).with_cycles()
    part, found = _search(part, settings, np.ones(rows.size, bool), variances, ignored)
    put_rows(cycles, rows, found)
    if rest.cycles is None:
        if part.cycles is None:
            return rest
        rest = dataclasses.replace(rest, x=rest.x.copy(), cycles=np.zeros_like(rest.x))
    assert rest.cycles is not None
    rest.x[rows] = part.x
    rest.cycles[rows] = 0 if part.cycles is None else part.cycles
    return rest


def _resume(pursuit: MatchingPursuit, variances: Array | None, leaks: bool) -> None:
    """Go on with new weights, since less is unexplained by now.

    Local trends are set aside if slow signal `leaks` into every frequency, as through gaps.
    """
    segments = pursuit.segments
    records = segments.records
    residual = pursuit.residual
    unexplained_before = np.where(records["count"] > 0, records["unexplained"], 0.0)
    before = segments.sinusoids[:, : records["count"].max(initial=0)].copy()
    before["floor"] *= np.arange(before.shape[1]) < records["count"][:, None]
    slow = np.zeros_like(residual)
    records["active"] = False
    if leaks:
        sums = np.empty((3, segments.times.shape[1] + 1))
        trends.remove_local_trends(records, residual, segments.weights, segments.times, sums, slow)
    has_trend = records["active"] > 0
    before["floor"] *= has_trend[:, None]
    if variances is not None:
        renewed = weights.weights_of(records, residual, variances)
        changed = weights.differ(renewed, segments.weights)[records["row"]]
        records["active"] |= changed
        records["needs_refit"] |= changed
        rows = records["row"][changed]
        segments.weights[rows] = renewed[rows]
    pursuit.run()
    residual += slow
    # The local trends have hidden some of what the sinusoids leave.
    records["unexplained"] = np.maximum(records["unexplained"], unexplained_before)
    _allow_for_local_trends(segments, has_trend, before)


def _allow_for_local_trends(segments: Segments, has_trend: Array, before: Array) -> None:
    """Note what a local trend has hidden. The sinusoids `before` were fitted without one."""
    records = segments.records
    found = segments.sinusoids[:, : records["count"].max(initial=0)]
    periods = found["frequency"] * records["span"][:, None]  # in the whole segment
    periods_before = before["frequency"] * records["span"][:, None]
    is_same = abs(periods[:, :, None] - periods_before[:, None, :]) < 1
    earlier = (is_same * before["floor"][:, None, :]).max(axis=2, initial=0)

    # The trend has taken a share of the sinusoids that had not yet been found.
    used = np.arange(found.shape[1]) < records["count"][:, None]
    is_new = used & has_trend[:, None] & (earlier == 0)
    chosen = np.nonzero(is_new)[0]
    frequencies = found["frequency"][is_new]
    found["hidden"][is_new] = trends.share_in_local_trend(segments, chosen, frequencies)

    # Its signal may cancel slow sinusoids for a while, which must not pass for a calm stretch.
    windows = (records["stop"] - records["start"]) / (2 * trends.HALF_WINDOW)
    is_slow = periods < windows[:, None]
    found["floor"] = np.maximum(found["floor"], earlier * is_slow)


def _describe(segments: Segments, x: Array) -> Cycles:
    """Gather the segments' sinusoids by series."""
    rows = len(x)
    is_uncut = np.bincount(segments.records["row"], minlength=rows) == 1
    # A series reports its longest segment with sinusoids, which is written last.
    order = np.argsort(segments.records["stop"] - segments.records["start"], stable=True)
    order = order[segments.records["count"][order] > 0]
    records = segments.records.take(order)
    found = segments.sinusoids[:, : segments.records["count"].max()].take(order, axis=0)
    row = records["row"]
    used = np.arange(found.shape[1]) < records["count"][:, None]
    ratio = threshold_ratio(found, used)

    cycles = Cycles.none(x)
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
    amplitude /= 1 - found["hidden"]
    period = 1 / np.where(reported, found["frequency"], np.nan)
    firm_frequency = np.where(firm, found["frequency"], 0.0)
    strongest = np.argsort(-amplitude, stable=True)[:, :REPORTED]  # NaN sorts last
    shown = strongest.shape[1]
    cycles.amplitude[row, :shown] = np.take_along_axis(amplitude, strongest, axis=1)
    cycles.period[row, :shown] = np.take_along_axis(period, strongest, axis=1)
    cycles.firm[row, :shown] = np.take_along_axis(firm_frequency, strongest, axis=1)
    return cycles
