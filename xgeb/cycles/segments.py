"""The segments of a tile in which cycles are sought, and the records that the kernels keep on them.

A segment is usually a whole series. A gap of several times the series' samples cuts it in two,
since no phase could be carried across. Times are counted in the series' usual steps.
"""

import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import minimum
from xgeb.cycles.weights import weights_of
from xgeb.noise.model import BREAK, Samples

MIN_SAMPLES = 32  # the fewest whose periodogram holds a whole band of bins
MAX_POINTS_PER_SAMPLE = 4  # in the grid of the FFT; this bounds its time and memory
MIN_BURSTS = 4  # fewer runs of samples are a series with gaps, and have no rate of their own
MAX_SINUSOIDS = 24  # in a segment; enough for a tide, and a bound on the time of a fit
SLOTS = MAX_SINUSOIDS + 1  # the last is for swaps and insertions
LIGHT = 0.01  # of the mean weight; lighter samples at the ends of a segment are much like none
FAST_FACTORS = np.array([8, 9, 10, 12, 15, 16])  # times a power of two, these are fast FFT sizes

# The kinds of frequency.
FREE = 0  # fitted
FIXED = 1  # held on a bin of the FFT
HARMONIC = 2  # held at a multiple of another

SEGMENT = np.dtype(
    [
        # Its samples are x[row, start:stop].
        ("row", np.int64),
        ("start", np.int64),
        ("stop", np.int64),
        # Its times.
        ("span", np.float64),  # in steps, from the first sample that has weight to the last
        ("full_span", np.float64),  # the same, of all the samples
        ("uneven", np.int64),  # whether they are uneven, or have gaps
        ("leaky", np.int64),  # whether that, or unequal weights, spread a peak over all frequencies
        ("periodic", np.int64),  # whether the end joins the start: whole periods, and no trend
        ("bursts", np.int64),  # how many short, far-apart bursts they come in; else 0
        ("burst_spacing", np.float64),  # the usual steps from one burst to the next
        # Its latest periodogram, whose values are in units of the samples' variance.
        ("grid_step", np.float64),  # steps between the points of the grid that is transformed
        ("grid_span", np.float64),  # steps in that grid: frequency f lies at bin f * grid_span
        ("nyquist", np.float64),  # the bin of the highest frequency
        ("resolution", np.float64),  # bins between independent frequencies, 1 / span apart
        ("variance", np.float64),  # of the samples about their trend
        ("search_level", np.float64),  # of the test of a peak that may lie at any frequency
        ("white_floor", np.float64),  # the mean power in the upper half, in the samples' units
        # The state of the search.
        ("fitted", np.int64),  # sinusoids[:fitted] have been fitted,
        ("count", np.int64),  # and sinusoids[fitted:count] are only proposed
        ("needs_refit", np.int64),  # whether the fitted ones need a closer fit
        ("active", np.int64),  # whether the last fit changed the periodogram
        # The fit.
        ("energy", np.float64),  # the sum of squares of the samples about their trend
        ("intercept", np.float64),  # of the trend
        ("slope", np.float64),  # its rise across the span
        ("unexplained", np.float64),  # signal left at the sinusoids' scales and finer, over theirs
        ("may_stop", np.int64),  # whether the sinusoids may be absent from some stretch
    ],
    align=True,
)
SINUSOID = np.dtype(
    [
        ("frequency", np.float64),  # in cycles a step
        ("kind", np.int64),  # of the frequency
        ("cos", np.float64),  # the coefficients
        ("sin", np.float64),
        ("power", np.float64),  # its height in the periodogram, half its energy
        ("floor", np.float64),  # the mean of the periodogram around it
        ("tolerance", np.float64),  # the power to which it was fitted
        ("threshold", np.float64),  # the power from which it is significant
        ("hidden", np.float64),  # the share of its true amplitude that went into a local trend
    ],
    align=True,
)


@dataclasses.dataclass
class Segments:
    records: Array  # of the type SEGMENT
    sinusoids: Array  # [segment, slot], of the type SINUSOID
    times: Array  # from a whole step near the segment's middle; one row, if all have the same
    scaled_times: Array  # the same over the span, in the samples' type
    weights: Array  # of the samples, as `weights.py` writes them; no columns, if all are equal

    @classmethod
    def of(
        cls, samples: Samples, wanted: Array, periodic: bool, variances: Array | None
    ) -> "Segments":
        """Cut the wanted series into segments, weighted by any noise variances of the samples."""
        weighted = variances is not None
        rows, width = samples.x.shape
        uneven = samples.times is not None
        records = _cut(samples, wanted)
        records["uneven"] = uneven
        records["leaky"] = uneven or weighted
        records["periodic"] = periodic and not uneven
        records["active"] = True

        same_times = not (uneven or weighted) and (records["stop"] == records["stop"][:1]).all()
        times = np.zeros((1 if same_times else rows, width))
        scaled_times = np.zeros(times.shape, samples.x.dtype)
        weights = np.zeros((rows, 0), samples.x.dtype)
        if variances is not None:
            weights = weights_of(records, samples.x, variances)
        given = times_of(samples)
        _centre_times(records, given, weights, times, scaled_times)

        mean_step = records["full_span"] / (records["stop"] - records["start"])
        records["grid_step"] = np.ceil(mean_step / MAX_POINTS_PER_SAMPLE)
        for k in np.flatnonzero(records["grid_step"] > 1):
            _note_bursts(records[k], given)
        return cls(records, np.zeros((records.size, SLOTS), SINUSOID), times, scaled_times, weights)

    def fft_sizes(self) -> Array:
        """Return for each segment a size of grid that holds it, and that transforms fast."""
        records = self.records
        # Crowded times may span few steps, and a periodogram is read in whole bands.
        needed = np.maximum(records["full_span"] / records["grid_step"] + 1, MIN_SAMPLES)
        bits = np.frexp(needed)[1]
        power_of_two = 2 ** np.maximum(bits - 4, 1)  # leaves a factor from 8 to 16
        factors = FAST_FACTORS[np.searchsorted(FAST_FACTORS, needed / power_of_two)]
        return np.where(records["periodic"], records["stop"], factors * power_of_two)


def times_of(samples: Samples) -> Array:
    """Return the samples' times: one row for all, if they are even."""
    if samples.times is None:
        return np.arange(samples.x.shape[1], dtype=float)[None]
    return samples.times


@helper
def part(array: Array, segment: Any) -> Array:
    """Return a segment's part of an array that has a row for each series, or one for all."""
    return array[minimum(segment.row, len(array) - 1), segment.start : segment.stop]


def _cut(samples: Samples, wanted: Array) -> Array:
    """Return a record for each segment that is long enough, with its row, start and stop."""
    lengths = np.where(wanted, samples.lengths, 0)
    rows = np.flatnonzero(wanted)
    starts = np.zeros(rows.size, int)
    stops = lengths[rows]
    if samples.times is not None and _any_is_sparse(samples.times, lengths):
        long_gaps = np.diff(samples.times) > MAX_POINTS_PER_SAMPLE * lengths[:, None]
        cut_rows, cuts = np.nonzero(long_gaps & valid_mask(lengths - 1, long_gaps.shape[1]))
        rows = np.concatenate([rows, cut_rows])
        starts = np.concatenate([starts, cuts + 1])
        order = np.lexsort((starts, rows))
        rows = rows[order]
        starts = starts[order]
        next_starts = np.roll(starts, -1)
        stops = np.where(next_starts > 0, next_starts, lengths[rows])
    records = np.zeros(rows.size, SEGMENT)
    records["row"] = rows
    records["start"] = starts
    records["stop"] = stops
    return records.compress(stops - starts >= MIN_SAMPLES)  # indexing would copy field by field


def _any_is_sparse(times: Array, lengths: Array) -> bool:
    """Return whether some series spans enough steps to hold a gap that would cut it."""
    rows = np.flatnonzero(lengths)
    spans = times[rows, lengths[rows] - 1] - times[rows, 0]
    return bool((spans > MAX_POINTS_PER_SAMPLE * lengths[rows]).any())


def _note_bursts(segment: Any, times: Array) -> None:
    """Note the runs of samples that have long gaps between them, if there are several."""
    own = times[segment["row"], segment["start"] : segment["stop"]]
    starts = own[np.diff(own, prepend=-np.inf) >= BREAK]
    if starts.size >= MIN_BURSTS:
        segment["bursts"] = starts.size
        segment["burst_spacing"] = np.median(np.diff(starts))


@kernel
def _centre_times(
    records: Array, given: Array, weights: Array, times: Array, scaled_times: Array
) -> None:
    """Note each segment's spans, and write its times from the whole step nearest their mean."""
    for k in range(records.size):
        segment = records[k]
        original = part(given, segment)
        centred = part(times, segment)
        scaled = part(scaled_times, segment)
        n = original.size
        w = part(weights, segment)
        first = 0
        last = n - 1
        if w.size and not segment.periodic:
            while w[first] < LIGHT and last - first >= MIN_SAMPLES:
                first += 1
            while w[last] < LIGHT and last - first >= MIN_SAMPLES:
                last -= 1
        segment.span = original[last] - original[first] + 1
        segment.full_span = original[n - 1] - original[0] + 1
        if k == 0 or len(times) > 1:
            total = 0.0
            for i in range(n):
                total += (original[i] - original[0]) * (w[i] if w.size else 1.0)
            middle = original[0] + np.rint(total / n)
            per_span = 1 / segment.span
            for i in range(n):
                centred[i] = original[i] - middle
                scaled[i] = centred[i] * per_span
