"""Sums and copies of the rows of a tile."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.simd import VECTOR, maximum, minimum, prefetch_square, transpose_square

SUM_LENGTH = 4096  # sums this short stay accurate in float32


def row_sums(rows: Array, lengths: Array) -> Array:
    """Return the sum of rows[r, : lengths[r]] for each r, in float64.

    It does not depend on what lies past a row's end, even in its rounding.
    """
    sums = np.empty(len(rows))
    _row_sums(rows, lengths, sums)
    return sums


@kernel
def _row_sums(rows: Array, lengths: Array, sums: Array) -> None:
    for r in range(lengths.size):
        total = 0.0
        for i in range(lengths[r]):
            total += rows[r, i]
        sums[r] = total


def copy_transposed(source: Array, target: Array) -> None:
    """Set target = source.T, of which one is a tile and the other lies in a large block."""
    in_rows = source.strides[1] == target.strides[1] == source.itemsize
    if in_rows and min(source.shape) >= VECTOR:
        _transpose(source, target)  # NumPy's own loop meets a new cache line at every sample
    else:
        np.copyto(target, source.T)


@kernel
def _transpose(source: Array, target: Array) -> None:
    """Transpose square by square. The last of each row and column overlaps the one before."""
    rows, columns = source.shape
    short_side = minimum(rows, columns)
    long_side = maximum(rows, columns)
    for a in range(0, long_side, VECTOR):
        for b in range(0, short_side, VECTOR):
            ahead = minimum(a + 2 * VECTOR, long_side - VECTOR)
            last = minimum(b + VECTOR, short_side) - 1
            if rows > columns:
                prefetch_square(source, ahead, last)
            else:
                prefetch_square(target, ahead, last)
            i = minimum(a if rows > columns else b, rows - VECTOR)
            j = minimum(b if rows > columns else a, columns - VECTOR)
            transpose_square(source, i, j, target)
