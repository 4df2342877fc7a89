"""Buffers that the tiles of a block share, so that they stay in cache and fault in once."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from xgeb.arrays import Array

KEPT_BYTES = 96 << 20  # a thread keeps a workspace up to this size for its next block

_kept = threading.local()


def aligned(size: int, dtype: np.dtype[Any]) -> Array:
    """Return uninitialised values that start on a cache line."""
    fresh = np.empty(size + 16, dtype)
    return fresh[-fresh.__array_interface__["data"][0] % 64 // fresh.itemsize :][:size]


class Workspace:
    """Named buffers of one float type, aligned to cache lines. They hold whatever was left."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._buffers: dict[str, Array] = {}

    @functools.cached_property
    def spare(self) -> "Workspace":
        """Other buffers, for work that must leave these as they are."""
        return Workspace(self.dtype)

    def take(self, name: str, *shape: int) -> Array:
        size = math.prod(shape)
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = aligned(size + size // 16, self.dtype)
        return self._buffers[name][:size].reshape(shape)

    @property
    def nbytes(self) -> int:
        spare = self.spare.nbytes if "spare" in vars(self) else 0
        return spare + sum(buffer.nbytes for buffer in self._buffers.values())


@contextlib.contextmanager
def borrow(dtype: np.dtype[Any]) -> Iterator[Workspace]:
    """Lend this thread's workspace. Fresh pages for each block would cost a tenth of the time."""
    space = vars(_kept).pop("space", None)
    if space is None or space.dtype != dtype:
        space = Workspace(dtype)
    yield space
    if space.nbytes <= KEPT_BYTES:
        _kept.space = space
