"""What the stationary and the decimated transform share: the record of a level, and its ends."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper
from xgeb.compiled.lines import LINE, load, store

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

Taps = tuple[float, ...]


@helper
def whole_lines(size: Any) -> Any:
    return (size + LINE - 1) // LINE * LINE


@helper
def extend(buffer: Array, at: int, level: Any, before: int, after: int, periodic: bool) -> None:
    """Fill the margins of the level's samples, which start at buffer[at]."""
    size = level.size
    for k in range(before + after):
        place = -1 - k if k < before else size + k - before
        i = place % size if periodic else place
        while not 0 <= i < size:
            i = level.left - i if i < 0 else level.right - i
        buffer[np.uint64(at + place)] = buffer[np.uint64(at + i)]


@helper
def copy(source: Array, start: int, target: Array, at: int, size: int) -> None:
    """Set target[at : at + size] = source[start : start + size], and touch nothing past them."""
    for i in range(0, size - LINE, LINE):
        store(target, at + i, load(source, start + i))
    if size >= LINE:
        store(target, at + size - LINE, load(source, start + size - LINE))
    else:
        for i in range(size):
            target[at + i] = source[start + i]
