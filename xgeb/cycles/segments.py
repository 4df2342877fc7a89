"""The stretches of a tile in which cycles are sought, and the records kept on them.

A stretch is usually a whole series. A hole of many times its length parts one: no phase could be
carried across.
"""

import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import minimum
from xgeb.noise.model import BREAK, Samples

SHORTEST = 32  # samples
SPARSEST = 4  # places of the transformed grid for each sample, at most
MOST = 24
ROOM = 36  # lines of a stretch: those alive, and all that were tried
FREE = 0
FIXED = 1
OVERTONE = 2  # kinds of frequency: fitted, on a bin, or a multiple of another

STRETCH = np.dtype(
    [
        ("row", np.int64),  # its samples are x[row, start:stop]
        ("start", np.int64),
        ("stop", np.int64),
        ("span", np.float64),  # of its times, in steps
        ("bin", np.float64),  # steps in a place of the grid that is transformed
        ("gappy", np.int64),  # whether its times are uneven
        ("closed", np.int64),  # whether its end joins its start: it has whole periods, and no trend
        ("bursts", np.int64),  # how many short, far-apart bursts its samples come in; else 0
        ("fitted", np.int64),  # lines[:fitted] have been fitted,
        ("lines", np.int64),  # and the rest of lines[:lines] are proposed
        ("unsettled", np.int64),  # whether the old lines need a closer fit
        ("busy", np.int64),  # whether the last fit changed the spectrum
        ("energy", np.float64),  # of its samples, about their trend
        ("white", np.float64),  # the floor of the upper half of its spectrum
        ("level", np.float64),  # of the trend,
        ("rise", np.float64),  # and its rise across the span
        ("unexplained", np.float64),  # the signal left at the lines' scales and finer, over theirs
    ],
    align=True,
)
SINUSOID = np.dtype(
    [
        ("frequency", np.float64),  # in cycles a step
        ("kind", np.int64),
        ("cos", np.float64),
        ("sin", np.float64),
        ("power", np.float64),  # its height in the periodogram, half its energy; 0 once it is dead
        ("floor", np.float64),  # the power of the periodogram around it
        ("tolerance", np.float64),  # the power to which it was fitted
        ("needed", np.float64),  # the power at which it stands out
    ],
    align=True,
)


@dataclasses.dataclass
class Stretches:
    records: Array
    lines: Array  # [stretch, line]
    times: Array  # from a whole step near the stretch's middle; one row, if all have the same
    places: Array  # the same over the span, in the samples' type

    @classmethod
    def of(cls, samples: Samples, wanted: Array, periodic: bool) -> "Stretches":
        records = _cut(samples, wanted)
        gappy = samples.times is not None
        width = samples.x.shape[1]
        records["gappy"] = gappy
        records["closed"] = periodic and not gappy
        records["busy"] = True
        shared = not gappy and (records["stop"] == records["stop"][:1]).all()
        times = np.zeros((1 if shared else len(wanted), width))
        places = np.zeros(times.shape, samples.x.dtype)
        given = np.arange(width, dtype=float)[None] if samples.times is None else samples.times
        _centre_times(records, given, times, places)
        records["bin"] = np.ceil(records["span"] / (records["stop"] - records["start"]) / SPARSEST)
        if (records["bin"] > 1).any():
            breaks = np.cumsum(np.diff(given, prepend=given[:, :1]) >= BREAK, axis=1)
            bursts = (
                1
                + breaks[records["row"], records["stop"] - 1]
                - breaks[records["row"], records["start"]]
            )
            records["bursts"] = bursts * (bursts >= 4) * (records["bin"] > 1)
        return cls(records, np.zeros((records.size, ROOM), SINUSOID), times, places)

    def grid_sizes(self) -> Array:
        """Return sizes that hold the stretches, and that transform fast."""
        records = self.records
        multiples = np.array([8, 9, 10, 12, 15, 16])
        # Crowded times may span few steps, and a spectrum is read in whole bands.
        least = np.maximum(records["span"] / records["bin"] + 1, SHORTEST)
        unit = 2 ** np.maximum(np.frexp(least)[1] - 4, 1)
        fast = multiples[np.searchsorted(multiples, least / unit)] * unit
        return np.where(records["closed"], records["stop"], fast)


def _cut(samples: Samples, wanted: Array) -> Array:
    lengths = samples.lengths * wanted
    rows = np.flatnonzero(wanted)
    starts = np.zeros(rows.size, int)
    stops = lengths[rows]
    if samples.times is not None and _may_have_holes(samples.times, lengths):
        holes = np.diff(samples.times) > SPARSEST * lengths[:, None]
        cut_rows, cuts = np.nonzero(holes & valid_mask(lengths - 1, holes.shape[1]))
        rows = np.r_[rows, cut_rows]
        starts = np.r_[starts, cuts + 1]
        order = np.lexsort((starts, rows))
        rows = rows[order]
        starts = starts[order]
        following = np.roll(starts, -1)
        stops = np.where(following > 0, following, lengths[rows])
    records = np.zeros(rows.size, STRETCH)
    records["row"] = rows
    records["start"] = starts
    records["stop"] = stops
    return records.compress(stops - starts >= SHORTEST)  # indexing would copy field by field


def _may_have_holes(times: Array, lengths: Array) -> bool:
    rows = np.flatnonzero(lengths)
    return bool((times[rows, lengths[rows] - 1] - times[rows, 0] > SPARSEST * lengths[rows]).any())


@helper
def part(array: Array, stretch: Any) -> Array:
    """Return a stretch's part of an array that has a row for each series, or one for all."""
    return array[minimum(stretch.row, len(array) - 1), stretch.start : stretch.stop]


@kernel
def _centre_times(records: Array, given: Array, times: Array, places: Array) -> None:
    for k in range(records.size):
        own = part(given, records[k])
        t = part(times, records[k])
        place = part(places, records[k])
        records[k].span = own[own.size - 1] - own[0] + 1
        if k == 0 or len(times) > 1:
            total = 0.0
            for i in range(own.size):
                total += own[i] - own[0]
            middle = own[0] + np.rint(total / own.size)
            per_span = 1 / records[k].span
            for i in range(own.size):
                t[i] = own[i] - middle
                place[i] = t[i] * per_span
