"""A few series in a form fit for kernels: in rows, without gaps, centred and scaled."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from xgeb.arrays import DEFAULT_FILL, Array, filled
from xgeb.compiled.jit import ZERO, kernel, strict_helper, strict_kernel
from xgeb.compiled.lines import (
    LINE,
    highest,
    load_upto,
    lowest,
    maximum,
    minimum,
    prefetch,
    prefetch_square,
    repeated,
    store_upto,
    total,
    transpose_square,
    where,
)
from xgeb.compiled.sums import RUN, row_sums
from xgeb.compiled.workspace import Workspace


@dataclasses.dataclass
class Tile:
    """Row r of `x` holds the `lengths[r]` samples of a series, and then zeros.

    They are measured from `centre[r]`, in units of `unit[r]`.
    """

    raw: Array
    x: Array
    lengths: Array
    unit: Array
    centre: Array
    repeats: Array  # samples equal to the one before
    hollow: Array  # whether a wide part of the series' range holds no sample

    @classmethod
    def condense(cls, raw: Array, space: Workspace) -> "Tile":
        """Drop the gaps from each row of `raw`. What is left keeps its noise white."""
        lengths, repeats = np.zeros((2, len(raw)), np.int64)
        x, unit, centre = space.take("x", *raw.shape), np.ones(len(raw)), np.zeros(len(raw))
        hollow, tiny = np.zeros(len(raw), bool), float(np.finfo(raw.dtype).tiny)
        _condense(raw, x, lengths, unit, centre, repeats, hollow, tiny)
        return cls(raw, x, lengths, unit, centre, repeats, hollow)

    @functools.cached_property
    def present(self) -> Array:
        """Where `raw` has samples."""
        return np.asarray(np.isfinite(self.raw) & (self.raw != DEFAULT_FILL))

    @functools.cached_property
    def filled(self) -> Array:
        """Where `x` has samples."""
        return filled(self.lengths, self.x.shape[1])

    def totals(self) -> Array:
        """Return the sum of each series' samples, as they were given."""
        rows, width = self.raw.shape
        whole = (self.lengths == width).all()
        return row_sums(
            self.raw if whole else np.where(self.present, self.raw, 0), np.full(rows, width)
        )

    def pack(self, like_raw: Array) -> Array:
        """Drop the same gaps from another array."""
        packed = np.zeros(self.x.shape)
        packed[self.filled] = np.broadcast_to(like_raw, self.raw.shape)[self.present]
        return packed

    def unpack(self, like_x: Array) -> Array:
        """Put the gaps back into another array."""
        unpacked = np.full(self.raw.shape, np.nan)
        unpacked[self.present] = like_x[self.filled]
        return unpacked

    def subtract(self, removed: Array, active: Array, out: Array, low: Any, high: Any) -> None:
        """Write the series less `removed`, within bounds, with NaN at its gaps."""
        _subtract(self.raw, removed, self.lengths, self.unit * active, out, low, high)


def copy_transposed(source: Array, target: Array) -> None:
    """Set target = source.T, of which one is a tile and the other lies in a large block."""
    in_rows = source.strides[1] == target.strides[1] == source.itemsize
    if in_rows and min(source.shape) >= LINE:
        _transpose(source, target)  # NumPy's own loop meets a new cache line at every sample
    else:
        np.copyto(target, source.T)


@kernel
def _transpose(source: Array, target: Array) -> None:
    rows, columns = source.shape
    across, along = minimum(rows, columns), maximum(rows, columns)
    for a in range(0, along, LINE):
        for b in range(0, across, LINE):
            i, j = (a, b) if rows > columns else (b, a)
            ahead = minimum(a + 2 * LINE, along - LINE)
            if rows > columns:
                prefetch_square(source, ahead, minimum(b + LINE, across) - 1)
            else:
                prefetch_square(target, ahead, minimum(b + LINE, across) - 1)
            transpose_square(source, minimum(i, rows - LINE), minimum(j, columns - LINE), target)


@strict_helper
def _is_sample(value: Any, real: Any) -> Any:
    return (abs(value) < real(np.inf)) & (value != real(DEFAULT_FILL))


@strict_helper
def _survey(x: Array, n: Any) -> tuple[Any, Any, bool, Any]:
    """Return the range of x[:n], whether it is without gaps, and the number of repeated samples."""
    low = high = repeated(x[0])
    gaps, one, repeats = repeated(x.dtype.type(0)), repeated(x.dtype.type(1)), 0.0
    for start in range(0, n, RUN):
        same = repeated(x.dtype.type(0))
        for i in range(start, minimum(start + RUN, n), LINE):
            line = load_upto(x, i, n, x[0])
            low, high = minimum(low, line), maximum(high, line)
            gaps = where(line == DEFAULT_FILL, one, where(abs(line) < np.inf, gaps, one))
            same = where(line == load_upto(x, i + 1, n, np.nan), same + one, same)
        repeats += total(same)
    return lowest(low), highest(high), highest(gaps) == 0, np.int64(repeats)


@strict_helper
def _distance(x: Array, n: int, centre: Any, scale: float) -> float:
    """Return half the mean distance of x[:n] from the centre. `scale` keeps the sums in range."""
    summed = 0.0
    for start in range(0, n, RUN):
        run = repeated(x.dtype.type(0))
        for i in range(start, minimum(start + RUN, n), LINE):
            run += abs(load_upto(x, i, n, centre) * scale - centre * scale)
        summed += total(run)
    return summed * (0.5 / n) / scale


@strict_helper
def _unit(size: float, tiny: float) -> float:
    """Return a power of two near `size`. It scales exactly, and keeps later steps from overflow."""
    return math.ldexp(1.0, math.frexp(minimum(maximum(size, 4 * tiny), 0.25 / tiny))[1])


@strict_helper
def _is_hollow(x: Array, n: int, low: float, high: float) -> bool:
    """Return whether any of three bands across the range is empty, as beside a far value."""
    middle, reach = (low + high) / 2, (high - low) / 16
    below = within = above = repeated(x.dtype.type(np.inf))
    for start in range(0, n, 256):
        for i in range(start, minimum(start + 256, n), LINE):
            line = load_upto(x, i, n, np.inf) - middle
            below = minimum(below, abs(line + 3 * reach))
            within = minimum(within, abs(line))
            above = minimum(above, abs(line - 3 * reach))
        if lowest(below) < reach and lowest(within) < reach and lowest(above) < reach:
            return False
    return True


@strict_kernel
def _condense(
    raw: Array,
    x: Array,
    lengths: Array,
    unit: Array,
    centres: Array,
    repeats: Array,
    hollow: Array,
    tiny: float,
) -> None:
    real, width = raw.dtype.type, raw.shape[1]
    for r in range(len(raw) if width else 0):
        row, packed, n = raw[r], x[r], width
        low, high, whole, repeats[r] = _survey(row, n)
        if not whole:
            k = np.uint64(0)
            for i in range(width):  # no branch: scattered gaps cannot be predicted
                packed[k] = row[i]
                k += np.uint64(_is_sample(row[i], real))
            row, n = packed, np.int64(k)
            low, high, _, repeats[r] = _survey(row, n)
        lengths[r], centres[r] = n, row[0] if n else 0
        if not low < high:
            n = ZERO
        else:
            a, b, c = row[n // 4], row[n // 2], row[n - 1 - n // 4]
            # A median, so that one outlier cannot move it.
            centre = maximum(minimum(a, b), minimum(maximum(a, b), c))
            rough = 1 / _unit(maximum(abs(low), abs(high)), tiny)
            centres[r], unit[r] = centre, _unit(_distance(row, n, centre, rough), tiny)
            scale = 1 / unit[r]
            shift = centre * scale
            for i in range(0, n, LINE):
                prefetch(row, width + i)  # the next series
                prefetch(packed, width + i)
                store_upto(packed, i, n, load_upto(row, i, n, 0) * scale - shift)
            hollow[r] = _is_hollow(packed, n, low * scale - shift, high * scale - shift)
        for i in range(n, width, LINE):
            store_upto(packed, i, width, repeated(real(0)))


@strict_kernel
def _subtract(
    raw: Array, removed: Array, lengths: Array, unit: Array, out: Array, low: Any, high: Any
) -> None:
    real, n = raw.dtype.type, raw.shape[1]
    for r in range(len(raw)):
        row, part, result, scale = raw[r], removed[r], out[r], real(unit[r])
        if lengths[r] < n:
            k = np.uint64(0)
            for i in range(n):
                result[i] = part[k]
                k += np.uint64(_is_sample(row[i], real))
            part = result
        for i in range(0, n, LINE):
            line = load_upto(row, i, n, 0)
            value = minimum(maximum(line - scale * load_upto(part, i, n, 0), low), high)
            value = where(line == DEFAULT_FILL, np.nan, where(abs(line) < np.inf, value, np.nan))
            store_upto(result, i, n, value)
