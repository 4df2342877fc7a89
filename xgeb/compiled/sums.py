"""Sums along rows that do not depend on what lies past a row's end, even in their rounding."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel

RUN = 4096  # sums this short stay accurate in float32


def row_sums(rows: Array, lengths: Array) -> Array:
    """Return the sum of rows[r, : lengths[r]] for each r, in float64."""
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
