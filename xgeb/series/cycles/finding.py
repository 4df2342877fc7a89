"""Find each series' cycles, with no period given, and fit them in true time."""

import dataclasses

import numpy as np
from scipy import fft

from xgeb.arrays import Array, filled
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Samples
from xgeb.series.cycles import search
from xgeb.series.cycles.sinusoids import SINUSOID
from xgeb.series.cycles.spectrum import BAND

REPORTED = 8  # the strongest cycles of a series
SHORTEST = 24  # samples
ROUNDS = 8
SPARSEST = 4  # places of the transformed grid for each sample, at most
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


def find(
    samples: Samples, wanted: Array, periodic: bool, space: Workspace
) -> tuple[Samples, Cycles]:
    """Return the samples without the cycles of the `wanted` series, and those cycles."""
    stretches, times, places = _stretches(samples, wanted & (samples.lengths >= SHORTEST))
    if not stretches.size:
        return samples, Cycles.none(len(samples.x))
    rest = space.take("rest", *samples.x.shape)
    rest[:] = samples.x
    lines = np.zeros((stretches.size, search.MOST), SINUSOID)
    stretches["busy"], stretches["closed"] = True, periodic and samples.times is None
    _search(stretches, lines, rest, times, places, samples.times is None, space, refit=False)
    if samples.times is not None:
        # Through uneven times, slow signal leaks into every frequency: look again without it.
        slow = np.zeros_like(rest)
        search.slow_part(stretches, rest, times, np.empty((2, rest.shape[1] + 1)), slow)
        _search(stretches, lines, rest, times, places, False, space, refit=True)
        rest += slow
    if not stretches["lines"].any():
        return samples, Cycles.none(len(samples.x))
    curve = np.zeros(rest.shape, rest.dtype)
    search.write_curves(stretches, samples.x, rest, times, places, curve)
    return dataclasses.replace(samples, x=rest, taken=curve), _describe(stretches, lines, len(rest))


def _search(
    stretches: Array,
    lines: Array,
    rest: Array,
    times: Array,
    places: Array,
    even: bool,
    space: Workspace,
    refit: bool,
) -> None:
    """Transform what is left of the busy stretches, and take out lines, until none is left."""
    tried, peaks = np.empty((stretches.size, search.TRIED)), np.empty((3, search.MOST))
    sizes, waves = (
        _grid_sizes(stretches["span"] / stretches["bin"]),
        space.take("waves", 2, rest.shape[1]),
    )
    sizes = np.where(stretches["closed"], stretches["stop"], sizes)
    stretches["tried"], sizes = 0, sizes * stretches["busy"]
    for size in np.unique(sizes[sizes > 0]).tolist():
        chosen, power = np.flatnonzero(sizes == size), np.empty(size // 2 + 1, np.float32)
        scratch = tried, power, np.empty(-(-power.size // BAND)), waves, peaks
        for turn in range(ROUNDS):
            grid = space.take("grid", chosen.size, size)
            search.put_on_grid(stretches, chosen, rest, times, places, even, turn == 0, grid)
            spectra = fft.rfft(grid).view(rest.dtype)
            stage = turn == ROUNDS - 1, refit and turn == 0
            search.advance(
                stretches, chosen, spectra, size, *stage, rest, times, places, lines, *scratch
            )
            chosen = chosen[stretches["busy"][chosen] > 0]
            if not chosen.size:
                break


def _stretches(samples: Samples, wanted: Array) -> tuple[Array, Array, Array]:
    """Return the stretches to search, their times about their middles, and those over the span.

    A hole of many times a series' length parts it: no phase could be carried across.
    """
    lengths, width = samples.lengths * wanted, samples.x.shape[1]
    rows = np.flatnonzero(wanted)
    starts, stops = np.zeros(rows.size, int), lengths[rows]
    if samples.times is not None:
        holes = np.diff(samples.times) > SPARSEST * lengths[:, None]
        cut_rows, cuts = np.nonzero(holes & filled(lengths - 1, width - 1))
        order = np.lexsort((np.r_[starts, cuts + 1], np.r_[rows, cut_rows]))
        rows, starts = np.r_[rows, cut_rows][order], np.r_[starts, cuts + 1][order]
        stops = np.where(np.roll(starts, -1) > 0, np.roll(starts, -1), lengths[rows])
    stretches = np.zeros(rows.size, search.STRETCH)
    stretches["row"], stretches["start"], stretches["stop"] = rows, starts, stops
    stretches = stretches[stops - starts >= SHORTEST]
    shared = samples.times is None and np.unique(stretches["stop"]).size == 1
    times = np.zeros((1 if shared else len(lengths), width))
    places = np.zeros(times.shape, samples.x.dtype)
    given = np.arange(width, dtype=float)[None] if samples.times is None else samples.times
    search.centre_times(stretches, given, times, places)
    sparseness = stretches["span"] / (stretches["stop"] - stretches["start"])
    stretches["bin"] = np.ceil(sparseness / SPARSEST)
    return stretches, times, places


def _grid_sizes(least: Array) -> Array:
    """Round up to 8, 9, 10, 12 or 15 times a power of two: those transform fast."""
    unit = 2 ** np.maximum(np.frexp(least + 1)[1] - 4, 1)
    multiples = np.array([8, 9, 10, 12, 15, 16])
    return np.asarray(multiples[np.searchsorted(multiples, (least + 1) / unit)] * unit)


def _describe(stretches: Array, lines: Array, rows: int) -> Cycles:
    cycles, row = Cycles.none(rows), stretches["row"]
    used = np.arange(search.MOST) < stretches["lines"][:, None]
    # A line that barely stands out was picked for its noise, which costs more than its numbers.
    freedom = used * np.where(lines["locked"] > 0, 2, 3) * (1 + 2 * lines["doubt"])
    np.add.at(cycles.freedom, row, freedom.sum(axis=1))
    np.add.at(cycles.floor, row, (freedom * lines["floor"]).sum(axis=1))
    cycles.floor /= np.maximum(cycles.freedom, 1)
    doubtful = (stretches["lines"] > FEW) | (stretches["unexplained"] > LITTLE)
    cycles.doubtful[row[doubtful & used[:, 0]]] = True
    longest = np.argsort((stretches["stop"] - stretches["start"]) * used[:, 0], kind="stable")
    amplitude = (np.hypot(lines["cos"], lines["sin"]) * used)[longest]
    order = np.argsort(-amplitude, axis=1, kind="stable")[:, :REPORTED]
    amplitude = np.take_along_axis(amplitude, order, axis=1)
    frequency = np.take_along_axis(lines["frequency"][longest], order, axis=1)
    # Of a series' stretches, the longest is written last, and stays.
    cycles.amplitude[row[longest]] = np.where(amplitude > 0, amplitude, np.nan)
    cycles.period[row[longest]] = 1 / np.where(amplitude > 0, frequency, np.nan)
    sure = np.take_along_axis(lines["doubt"][longest], order, axis=1) < 0.2
    whole = np.bincount(row, minlength=rows)[row[longest], None] == 1
    cycles.firm[row[longest]] = frequency * (amplitude > 0) * sure * whole
    return cycles
