"""Stretches of floats, moved a line at a time."""

from typing import Any

from xgeb.arrays import Array
from xgeb.compiled.jit import helper
from xgeb.compiled.lines.access import load_upto, store_upto
from xgeb.compiled.lines.kind import LINE


@helper
def whole_lines(size: Any) -> Any:
    return (size + LINE - 1) & -LINE


@helper
def copy(source: Array, start: int, target: Array, at: int, size: int) -> None:
    """Set target[at : at + size] = source[start : start + size], and touch nothing past them."""
    for i in range(0, size, LINE):
        store_upto(target, at + i, at + size, load_upto(source, start + i, start + size, 0))
