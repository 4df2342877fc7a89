"""Samples on the grids that are transformed: uneven ones on an even grid, even on a coarse one."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import VECTOR, deinterleave, load_upto, store_upto
from xgeb.cycles.segments import part

CROWDED = 4.0  # times the mean density of the samples
COARSE = 8  # samples in a place of the coarse grid


@kernel
def scatter(
    records: Array, chosen: Array, rest: Array, times: Array, weights: Array, grid: Array
) -> None:
    """Add up uneven samples at the nearest places of a grid of zeros.

    Samples that crowd together count for less, or their short stretch would blur every line.
    """
    for k in range(chosen.size):
        stretch = records[chosen[k]]
        row = grid[k]
        own = part(rest, stretch)
        t = part(times, stretch)
        per_step = 1 / stretch.bin
        n = own.size
        origin = 0.5 - t[0] * per_step
        total = 0.0
        per_lapse = CROWDED * n / (8 * stretch.span)
        for i in range(n):
            before = np.uint64(max(i - 8, 0))
            after = np.uint64(min(i, n - 9))
            lapse = min(t[before + np.uint64(8)] - t[before], t[after + np.uint64(8)] - t[after])
            weights[i] = min(lapse * per_lapse, 1.0) + 1e-6
            total += weights[i]
        for i in range(n):
            row[np.uint64(np.int64(t[i] * per_step + origin))] += own[i] * weights[i] * (n / total)


@kernel
def add_up(records: Array, chosen: Array, rest: Array, coarse: Array) -> None:
    """Write the sums of eight samples at a time."""
    for k in range(chosen.size):
        own = part(rest, records[chosen[k]])
        sums = coarse[k]
        for place in range(0, sums.size, VECTOR):
            i = COARSE * place
            first = _halved(_pairs(own, i), _pairs(own, i + 2 * VECTOR))
            second = _halved(_pairs(own, i + 4 * VECTOR), _pairs(own, i + 6 * VECTOR))
            store_upto(sums, place, sums.size, _halved(first, second))


@helper
def _pairs(x: Array, i: int) -> Any:
    return _halved(load_upto(x, i, x.size, 0), load_upto(x, i + VECTOR, x.size, 0))


@helper
def _halved(first: Any, second: Any) -> Any:
    even, odd = deinterleave(first, second)
    return even + odd
