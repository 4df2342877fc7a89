"""What the stationary and the decimated transform share: the record of a level, and its ends."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper
from xgeb.compiled.lines import LINE, backwards, load, store

LEVEL = np.dtype(
    [
        ("size", np.int64),  # samples that enter the level; 0 past a series' last level
        ("stride", np.int64),  # the distance between filter taps
        ("left", np.int64),  # sample i mirrors to left - i before the start,
        ("right", np.int64),  # and to right - i after the end
        ("thinned_from", np.int64),  # the size before every other sample was dropped, or 0
    ],
    align=True,
)


@helper
def extend(buffer: Array, at: int, level: Any, before: int, after: int, periodic: bool) -> None:
    """Fill the margins of the level's samples, which start at buffer[at], and maybe a line more."""
    size, left, right = level.size, level.left, level.right
    if not periodic and left + before < size and size + after <= right + 1:  # one mirror is enough
        for k in range(0, before, LINE):
            store(buffer, at - LINE - k, backwards(load(buffer, at + left + 1 + k)))
        for k in range(size, size + after, LINE):
            store(buffer, at + k, backwards(load(buffer, at + right + 1 - LINE - k)))
        return
    for k in range(before + after):
        place = -1 - k if k < before else size + k - before
        i = place % size if periodic else place
        while not 0 <= i < size:
            i = left - i if i < 0 else right - i
        buffer[np.uint64(at + place)] = buffer[np.uint64(at + i)]
