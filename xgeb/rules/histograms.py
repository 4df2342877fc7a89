"""The sizes of a block's values, how loud their neighbours are, and histograms of the two kinds."""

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

# All in noise levels. Finer grids lower the error by less than 0.5%.
BINS = VECTOR
STEP = 0.5  # |x| is binned at 0, 0.5, ... 7.5; each bin is a place in a line
LARGEST = (BINS - 1) * STEP
QUIET = 1.0
LOUD = 8.0  # the neighbours' mean square at which membership is complete
BATCH = 512  # values binned at a time
ENOUGH = 256  # with this many values to learn from, the dependent ones between add nothing


def buffers(blocks: Blocks) -> tuple[Array, Array, Array]:
    """Return empty histograms, side by side in strips, and scratch for `measure` and `count`."""
    spans = blocks.spans
    dtype = blocks.values.dtype
    sizes = blocks.scratch
    if sizes is None:
        sizes = aligned(2 * (spans["stop"] - spans["start"]).max(initial=0) + 4 * VECTOR, dtype)
    counts = np.zeros((-(-2 * spans.size // UNROLLED), BINS * UNROLLED), dtype)
    return counts, sizes, aligned(2 * BATCH, dtype)


@inlined
def stride_of(span: Any) -> int:
    """Return the distance between the values that a block's rule is learned from."""
    stride = 1
    while stride < span.spacing and span.last - span.first >= 2 * stride * ENOUGH:
        stride *= 2
    return 1 if span.cyclic else stride


@helper
def measure(
    span: Any, values: Array, start: int, stop: int, stride: int, sizes: Array
) -> tuple[int, int, int]:
    """Write the sizes of values[start:stop:stride], with margins that give each two neighbours.

    Return where they start, their number, and the distance to a neighbour.
    """
    n = (stop - start) // stride
    gap = minimum(span.spacing // stride, n // 2)
    at = whole_vectors(gap)
    per_sigma = 1 / span.sigma
    while stride > 1:
        stride //= 2
        for i in range(0, n * stride, VECTOR):
            first = load_upto(values, start + 2 * i, stop, 0)
            second = load_upto(values, start + 2 * i + VECTOR, stop, 0)
            store(sizes, at + i, deinterleave(first, second)[0])
        values = sizes
        start = at
        stop = at + n * stride
    for i in range(0, n, VECTOR):
        size = abs(load_upto(values, start + i, stop, 0)) * per_sigma
        store(sizes, at + i, minimum(size, LARGEST))
    # At an open end, the one neighbour counts twice.
    copy(sizes, at + (n - gap if span.cyclic else gap), sizes, at - gap, gap)
    copy(sizes, at + (0 if span.cyclic else n - 2 * gap), sizes, at + n, gap)
    return at, n, gap


@helper
def loudness(sizes: Array, i: int, gap: int) -> Any:
    """Grade a line: 0 for quiet neighbours, 1 for loud ones, and a straight line between."""
    before = load(sizes, i - gap)
    after = load(sizes, i + gap)
    grade = (before * before + after * after - 2 * QUIET) * (0.5 / (LOUD - QUIET))
    return minimum(maximum(grade, 0), 1)


@helper
def count(
    sizes: Array,
    at: int,
    n: int,
    gap: int,
    weight: float,
    batch: Array,
    counts: Array,
    coming: Array,
) -> None:
    """Bin sizes with linear weights, into the quiet and the loud histogram that start `counts`.

    A bin is a second difference of the sums of max(size - edge, 0). One line holds every edge, so
    a value takes four instructions; adding it to its own bin would wait on memory. Meanwhile
    the values that are `coming` are fetched.
    """
    edges = (iota(sizes) - 1) * STEP
    for start in range(at, at + n, BATCH):
        size = minimum(at + n - start, BATCH)
        for i in range(0, size, VECTOR):
            grades = loudness(sizes, start + i, gap)
            store(batch, i, 1 - grades)
            store(batch, BATCH + i, grades)
        if size % 2:  # values go in pairs, and this one counts for nothing
            sizes[start + size] = batch[size] = batch[BATCH + size] = 0
        quiet = loud = quiet_too = loud_too = broadcast(sizes.dtype.type(0))
        for i in range(0, size, 2):
            prefetch(coming, i * VECTOR // 2)
            first = maximum(sizes[np.uint64(start + i)] - edges, 0)
            quiet += first * batch[np.uint64(i)]
            loud += first * batch[np.uint64(BATCH + i)]
            second = maximum(sizes[np.uint64(start + i + 1)] - edges, 0)
            quiet_too += second * batch[np.uint64(i + 1)]
            loud_too += second * batch[np.uint64(BATCH + i + 1)]
        store(batch, 0, _bins(quiet + quiet_too) * weight)
        store(batch, VECTOR, _bins(loud + loud_too) * weight)
        for k in range(BINS):
            counts[k * UNROLLED] += batch[k]
            counts[k * UNROLLED + 1] += batch[VECTOR + k]


@inlined
def _bins(excess: Any) -> Any:
    past = excess - shift_down(excess)
    return maximum(past - shift_down(past), 0) * (1 / STEP)
