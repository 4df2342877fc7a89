"""Histograms of a block's magnitudes: one of values with quiet neighbours, and one with loud ones.

The histograms of many blocks lie side by side, one in each lane of an unrolled SIMD vector, so that
their priors can be fitted together. Bin k of a histogram is UNROLLED * k places after its first.
"""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined
from xgeb.compiled.simd import (
    UNROLLED,
    VECTOR,
    broadcast,
    copy,
    deinterleave,
    iota,
    load,
    load_upto,
    maximum,
    minimum,
    prefetch,
    shift_down,
    store,
    whole_vectors,
)
from xgeb.compiled.workspace import aligned
from xgeb.rules.base import Blocks

# Magnitudes are in sigmas. Finer bins lower the error by less than 0.5%.
BINS = VECTOR  # one SIMD vector holds them all
BIN_WIDTH = 0.5  # so they lie at 0, 0.5, ... 7.5
LAST_BIN = (BINS - 1) * BIN_WIDTH
# The neighbours' mean square, up to which a value is wholly quiet, and from which wholly loud.
QUIET_ENERGY = 1.0  # that of pure noise
LOUD_ENERGY = 8.0
BATCH = 512  # values binned at a time
ENOUGH = 256  # with this many values to learn from, the dependent ones between add nothing

# Each block takes two lanes.
QUIET = 0
LOUD = 1
KINDS = 2


def buffers(blocks: Blocks) -> tuple[Array, Array, Array]:
    """Return empty histograms, and scratch for `write_magnitudes` and for `count`."""
    spans = blocks.spans
    dtype = blocks.values.dtype
    magnitudes = blocks.scratch
    if magnitudes is None:
        longest = (spans["stop"] - spans["start"]).max(initial=0)
        magnitudes = aligned(2 * longest + 4 * VECTOR, dtype)
    counts = np.zeros((rows_for(spans.size), BINS * UNROLLED), dtype)
    return counts, magnitudes, aligned(KINDS * BATCH, dtype)


def rows_for(blocks: int) -> int:
    """Return how many rows of UNROLLED lanes this many blocks take."""
    return math.ceil(KINDS * blocks / UNROLLED)


@inlined
def of_block(table: Array, block: int) -> Array:
    """Return the view of a table whose first two lanes are the block's."""
    lane = KINDS * block
    return table[lane // UNROLLED, lane % UNROLLED :]


@inlined
def stride_of(span: Any) -> int:
    """Return the distance between the values that a block's rule is learned from."""
    stride = 1
    while stride < span.spacing and span.last - span.first >= 2 * stride * ENOUGH:
        stride *= 2
    return 1 if span.cyclic else stride


@helper
def write_magnitudes(
    span: Any, values: Array, start: int, stop: int, stride: int, magnitudes: Array
) -> tuple[int, int, int]:
    """Write |values[start:stop:stride]| / sigma, with margins that give each two neighbours.

    Return where they start, their number, and the distance to a neighbour.
    """
    n = (stop - start) // stride
    gap = minimum(span.spacing // stride, n // 2)
    at = whole_vectors(gap)
    per_sigma = 1 / span.sigma
    while stride > 1:  # each round drops every other value
        stride //= 2
        for i in range(0, n * stride, VECTOR):
            first = load_upto(values, start + 2 * i, stop, 0)
            second = load_upto(values, start + 2 * i + VECTOR, stop, 0)
            even, _ = deinterleave(first, second)
            store(magnitudes, at + i, even)
        values = magnitudes
        start = at
        stop = at + n * stride
    for i in range(0, n, VECTOR):
        magnitude = abs(load_upto(values, start + i, stop, 0)) * per_sigma
        store(magnitudes, at + i, minimum(magnitude, LAST_BIN))
    if span.cyclic:
        before_start = n - gap
        after_end = 0
    else:  # at an open end, the one neighbour counts twice
        before_start = gap
        after_end = n - 2 * gap
    copy(magnitudes, at + before_start, magnitudes, at - gap, gap)
    copy(magnitudes, at + after_end, magnitudes, at + n, gap)
    return at, n, gap


@helper
def loudness(magnitudes: Array, i: int, gap: int) -> Any:
    """Grade a SIMD vector of values: 0 for quiet neighbours, 1 for loud ones, linear between."""
    before = load(magnitudes, i - gap)
    after = load(magnitudes, i + gap)
    excess = before * before + after * after - 2 * QUIET_ENERGY
    grade = excess * (0.5 / (LOUD_ENERGY - QUIET_ENERGY))
    return minimum(maximum(grade, 0), 1)


@helper
def count(
    magnitudes: Array,
    at: int,
    n: int,
    gap: int,
    weight: float,
    batch: Array,
    counts: Array,
    next_block: Array,
) -> None:
    """Add magnitudes to the quiet and the loud histogram that start `counts`, by linear binning.

    A bin is a second difference of the sums of max(magnitude - edge, 0). One SIMD vector holds
    every edge, so a value takes four instructions; adding it to its own bin would wait on memory.
    Meanwhile the next block is fetched.
    """
    edges = (iota(magnitudes) - 1) * BIN_WIDTH
    quiet_at = QUIET * BATCH  # where each value's weights for the two histograms lie in `batch`
    loud_at = LOUD * BATCH
    for start in range(at, at + n, BATCH):
        size = minimum(at + n - start, BATCH)
        for i in range(0, size, VECTOR):
            grades = loudness(magnitudes, start + i, gap)
            store(batch, quiet_at + i, 1 - grades)
            store(batch, loud_at + i, grades)
        # Values go in pairs, with separate sums that do not wait for each other.
        if size % 2:
            magnitudes[start + size] = 0
            batch[quiet_at + size] = 0
            batch[loud_at + size] = 0
        quiet_even = loud_even = quiet_odd = loud_odd = broadcast(magnitudes.dtype.type(0))
        for i in range(0, size, 2):
            prefetch(next_block, i * VECTOR // 2)
            even = maximum(magnitudes[np.uint64(start + i)] - edges, 0)
            quiet_even += even * batch[np.uint64(quiet_at + i)]
            loud_even += even * batch[np.uint64(loud_at + i)]
            odd = maximum(magnitudes[np.uint64(start + i + 1)] - edges, 0)
            quiet_odd += odd * batch[np.uint64(quiet_at + i + 1)]
            loud_odd += odd * batch[np.uint64(loud_at + i + 1)]
        store(batch, quiet_at, _bins(quiet_even + quiet_odd) * weight)
        store(batch, loud_at, _bins(loud_even + loud_odd) * weight)
        for k in range(BINS):
            counts[k * UNROLLED + QUIET] += batch[quiet_at + k]
            counts[k * UNROLLED + LOUD] += batch[loud_at + k]


@inlined
def _bins(excess: Any) -> Any:
    """Return the counts, from the sums of the excess over each edge."""
    first_difference = excess - shift_down(excess)
    return maximum(first_difference - shift_down(first_difference), 0) * (1 / BIN_WIDTH)
