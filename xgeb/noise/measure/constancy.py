"""Whether a series' noise level changes. Most do not, and the test for that is quick."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.noise.measure.windows import Windows

SURE = 4.0  # standard deviations, by which a changing level must show itself
LEAST = (
    0.15  # and by this share: the law below is a few percent off, which a long series would show
)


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
            means, total, squares = scratch[turn], 0.0, 0.0
            for b in range(n):
                means[b] = np.float32(0.5) * (source[2 * b] + source[2 * b + 1])
                total += means[b]
                squares += np.float64(means[b]) ** 2
            if merged >= 4 and total > 0:
                each = freedom[r] * merged
                scatter = (squares * n / total**2 - 1) * n * each / 2  # about chi-squared
                spread = np.sqrt(2 * n * (1 + 6 / each))
                changes[r] = scatter > n + max(SURE * spread, LEAST * n) + 2 * SURE
            source = means
