"""Samples on the grid of an FFT: uneven ones on an even grid, and even ones on a coarser grid."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import VECTOR, deinterleave, load_upto, store_upto
from xgeb.cycles.segments import part

DECIMATION = 8  # samples in a point of the coarser grid: three rounds of sums of pairs

# Samples count fully up to this many times their mean density, so that ordinary gaps and random
# times weigh all alike. The density is measured over enough neighbours to even out their scatter.
MAX_DENSITY = 4.0
NEIGHBOURS = 8
MIN_WEIGHT = 1e-6  # keeps the sum of the weights positive where times repeat


@kernel
def grid_uneven(
    records: Array,
    chosen: Array,
    residual: Array,
    times: Array,
    weights: Array,
    shares: Array,
    grid: Array,
) -> None:
    """Add weighted, uneven samples to the nearest points of a grid of zeros. `shares` is scratch.

    Samples that crowd together count for less, or their short span would widen every peak.
    """
    reach = np.uint64(NEIGHBOURS)  # unsigned indices spare Numba's test for negative ones
    for k in range(chosen.size):
        segment = records[chosen[k]]
        y = part(residual, segment)
        t = part(times, segment)
        w = part(weights, segment)
        n = y.size
        per_duration = MAX_DENSITY * n / (NEIGHBOURS * segment.full_span)
        total = 0.0
        for i in range(n):
            before = np.uint64(max(i - NEIGHBOURS, 0))
            after = np.uint64(min(i, n - 1 - NEIGHBOURS))
            duration = min(t[before + reach] - t[before], t[after + reach] - t[after])
            shares[i] = min(duration * per_duration, 1.0) + MIN_WEIGHT
            if w.size:
                shares[i] *= w[i]
            total += shares[i]
        points = grid[k]
        per_step = 1 / segment.grid_step
        origin = 0.5 - t[0] * per_step  # the half turns truncation into rounding
        for i in range(n):
            nearest = np.uint64(np.int64(t[i] * per_step + origin))
            points[nearest] += y[i] * shares[i] * (n / total)


@kernel
def decimate(records: Array, chosen: Array, residual: Array, grid: Array) -> None:
    """Write the sums of eight even samples at a time."""
    for k in range(chosen.size):
        y = part(residual, records[chosen[k]])
        points = grid[k]
        for point in range(0, points.size, VECTOR):
            i = DECIMATION * point
            first = _add_pairs(_load_pairs(y, i), _load_pairs(y, i + 2 * VECTOR))
            second = _add_pairs(_load_pairs(y, i + 4 * VECTOR), _load_pairs(y, i + 6 * VECTOR))
            store_upto(points, point, points.size, _add_pairs(first, second))


@helper
def _load_pairs(y: Array, i: int) -> Any:
    """Return a vector of the sums of pairs, from y[i] on."""
    return _add_pairs(load_upto(y, i, y.size, 0), load_upto(y, i + VECTOR, y.size, 0))


@helper
def _add_pairs(first: Any, second: Any) -> Any:
    """Return the sums of adjacent lanes of two consecutive vectors."""
    even, odd = deinterleave(first, second)
    return even + odd
