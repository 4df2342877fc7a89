"""Whether a series' noise level changes. Most do not, and the test for that is quick."""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.lines import (
    LINE,
    converted,
    load_upto,
    maximum,
    repeated,
    separate,
    store_upto,
    total,
)
from xgeb.noise.measure.windows import Windows

SURE = 4.0  # standard deviations, by which a changing level must show itself
LEAST = 0.15  # and by this share: a long series would show that the law below is a little off


def level_changes(seen: Windows) -> Array:
    found, energy = np.empty(seen.counts.size, bool), seen.strict
    if seen.dither.any():  # flicker alone comes and goes, up to a quarter of the step squared
        energy = np.maximum(energy, 2.5 * seen.dither[:, None].astype(np.float32))
    _test(energy, seen.counts, seen.freedom, np.empty((2, energy.shape[1]), np.float32), found)
    return found


@kernel
def _test(energy: Array, counts: Array, freedom: Array, scratch: Array, changes: Array) -> None:
    """Compare the scatter of the means of 4, 8, 16, ... windows with that of one level."""
    for r in range(counts.size):
        source, n, merged, turn = energy[r], counts[r], 1, 0
        changes[r] = False
        while n >= 4 and not changes[r]:
            n, merged, turn = n // 2, merged * 2, 1 - turn
            means, sums, squares = scratch[turn], repeated(0.0), repeated(0.0)
            for b in range(0, n, LINE):
                first = load_upto(source, 2 * b, 2 * n, 0)
                even, odd = separate(first, load_upto(source, 2 * b + LINE, 2 * n, 0))
                store_upto(means, b, n, 0.5 * (even + odd))
                wide = converted(0.5 * (even + odd), freedom)
                sums, squares = sums + wide, squares + wide * wide
            summed = total(sums)
            if merged >= 4 and summed > 0:
                each = freedom[r] * merged
                scatter = (total(squares) * n / (summed * summed) - 1) * n * each / 2  # chi-squared
                spread = math.sqrt(2 * n * (1 + 6 / each))
                changes[r] = scatter > n + maximum(SURE * spread, LEAST * n) + 2 * SURE
            source = means
