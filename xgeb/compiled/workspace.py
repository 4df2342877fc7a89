"""Large arrays from a pool, so that one tile after another finds its memory in cache.

Fresh pages for each tile would cost a tenth of the time. An array's memory returns to the pool when
the last reference to it goes, so no caller needs to know who else uses the pool.
"""

import bisect
import dataclasses
import math
import threading
import weakref
from typing import Any

import numpy as np

from xgeb.arrays import Array

CACHE_LINE = 64  # bytes
SMALLEST_POOLED = 1 << 16  # bytes; malloc reuses smaller blocks by itself
KEPT_BYTES = 96 << 20  # a thread keeps a pool up to this size for its next block


@dataclasses.dataclass(eq=False)
class _Buffer:
    memory: Array
    borrower: weakref.ref[Array] | None = None

    @property
    def is_free(self) -> bool:
        return self.borrower is None or self.borrower() is None


class _Pool(threading.local):
    def __init__(self) -> None:
        self.buffers: list[_Buffer] = []  # smallest first


_pool = _Pool()


def aligned(size: int, dtype: np.dtype[Any]) -> Array:
    """Return uninitialised values that start on a cache line. They are not from the pool."""
    fresh = np.empty(size + CACHE_LINE, dtype)
    offset = -fresh.__array_interface__["data"][0] % CACHE_LINE // fresh.itemsize
    return fresh[offset : offset + size]


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return an uninitialised array that starts on a cache line."""
    size = math.prod(shape)
    if size * dtype.itemsize < SMALLEST_POOLED:
        return aligned(size, dtype).reshape(shape)
    buffer = _free_buffer(size * dtype.itemsize)
    # Through a memoryview, so that views of the array keep the array alive, and not the buffer.
    array = np.frombuffer(buffer.memory.data, dtype, size)
    buffer.borrower = weakref.ref(array)
    return array.reshape(shape)


def _free_buffer(nbytes: int) -> _Buffer:
    """Return the smallest free buffer that is large enough, or else a new one."""
    for buffer in _pool.buffers:
        if nbytes <= buffer.memory.size <= 2 * nbytes and buffer.is_free:
            return buffer
    outgrown = [each for each in _pool.buffers if each.memory.size < nbytes and each.is_free]
    if outgrown:
        _pool.buffers.remove(outgrown[-1])
    # The spare sixteenth lets the next tile be slightly larger.
    buffer = _Buffer(aligned(nbytes + nbytes // 16, np.dtype(np.uint8)))
    bisect.insort(_pool.buffers, buffer, key=lambda each: each.memory.size)
    return buffer


def trim() -> None:
    """Give this thread's pool back to the system, if it is large."""
    if sum(buffer.memory.size for buffer in _pool.buffers) > KEPT_BYTES:
        _pool.buffers.clear()
