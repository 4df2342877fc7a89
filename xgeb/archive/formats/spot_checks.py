"""Comparing some of the reads that bypass the NetCDF library with that library's own."""

import collections
import threading
from collections.abc import Callable, Hashable

from xgeb.archive.formats.data_model import chunks_over
from xgeb.arrays import Array, Region, overlap

# Reads number 1, 4, 16 and so on are checked: they reach far into an archive, and stay few.
_SPACING = 4


class SpotChecks:
    """Which variables' direct reads to check next, and which have failed a check."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reads = collections.Counter[Hashable]()
        self._checked: dict[Hashable, int] = {}  # the number of the last read that passed
        self._failed: set[Hashable] = set()

    def passes(
        self,
        variable: Hashable,
        values: Array,
        region: Region,
        chunks: tuple[int, ...],
        reference: Callable[[Region], Array],
    ) -> bool:
        """Return whether to use these values. None of a variable's pass before one is checked."""
        if not values.size:
            return True
        with self._lock:
            if variable in self._failed:
                return False
            self._reads[variable] += 1
            number = self._reads[variable]
            if number < _SPACING * self._checked.get(variable, 0):
                return True
        agrees = all(
            _same_bytes(values[overlap(region, part)[0]], reference(part))
            for part in _end_chunks(region, chunks)
        )
        with self._lock:
            if agrees:
                self._checked[variable] = number
            else:
                self._failed.add(variable)
        return agrees


def _end_chunks(region: Region, chunks: tuple[int, ...]) -> list[Region]:
    """Return the parts of a region that lie in its first chunk and its last."""
    first_cell = tuple(slice(part.start, part.start + 1) for part in region)
    last_cell = tuple(slice(part.stop - 1, part.stop) for part in region)
    parts = []
    for cell in (first_cell, last_cell):
        (chunk,) = chunks_over(cell, chunks)
        pairs = zip(region, chunk, strict=True)
        part = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
        if part not in parts:
            parts.append(part)
    return parts


def _same_bytes(a: Array, b: Array) -> bool:
    """Compare bit for bit, so that NaN equals itself."""
    bits = f"u{a.itemsize}"
    return a.dtype == b.dtype and a.shape == b.shape and bool((a.view(bits) == b.view(bits)).all())
