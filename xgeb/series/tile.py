"""A few series in a form fit for kernels: in rows, without gaps, centred and scaled."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from xgeb.arrays import DEFAULT_FILL, Array, filled
from xgeb.compiled.jit import helper, kernel, strict_helper, strict_kernel
from xgeb.compiled.lines import LINE, prefetch_square, transpose_square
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
        lengths, repeats = np.empty((2, len(raw)), np.int64)
        x, (unit, centre) = space.take("x", *raw.shape), np.empty((2, len(raw)))
        hollow, tiny = np.empty(len(raw), bool), float(np.finfo(raw.dtype).tiny)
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
    across, along = min(rows, columns), max(rows, columns)
    for a in range(0, along, LINE):
        for b in range(0, across, LINE):
            i, j = (a, b) if rows > columns else (b, a)
            ahead = min(a + 2 * LINE, along - LINE)
            if rows > columns:
                prefetch_square(source, ahead, min(b + LINE, across) - 1)
            else:
                prefetch_square(target, ahead, min(b + LINE, across) - 1)
            transpose_square(source, min(i, rows - LINE), min(j, columns - LINE), target)


@strict_helper
def _is_sample(value: Any, real: Any) -> Any:
    return (abs(value) < real(np.inf)) & (value != real(DEFAULT_FILL))


@helper
def _survey(x: Array, centre: Any) -> tuple[float, int]:
    """Return half the mean distance from the centre, and the number of repeated samples."""
    distance, repeats, following = 0.0, np.int32(0), x[1:]
    weight = 0.5 / x.size
    for i in range(following.size):
        distance += abs(following[i] * weight - centre * weight)
        repeats = np.int32(repeats + np.int32(following[i] == x[i]))
    return distance + abs(x[0] * weight - centre * weight), int(repeats)


@helper
def _is_hollow(x: Array) -> bool:
    """Return whether any of three bands across the range is empty, as beside a far value."""
    real, low, high = x.dtype.type, x[0], x[0]
    for i in range(x.size):
        low, high = min(low, x[i]), max(high, x[i])
    middle, reach = (low + high) * real(0.5), (high - low) * real(1 / 16)
    below = within = above = False
    for start in range(0, x.size, 256):
        run = x[start : start + 256]
        for i in range(run.size):
            below |= abs(run[i] - middle + real(3) * reach) < reach
            within |= abs(run[i] - middle) < reach
            above |= abs(run[i] - middle - real(3) * reach) < reach
        if below and within and above:
            return False
    return bool(high > low)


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
    real = raw.dtype.type
    for r in range(len(raw)):
        row, packed = raw[r], x[r]
        count = np.int32(0)
        for i in range(row.size):
            count = np.int32(count + np.int32(_is_sample(row[i], real)))
            packed[i] = row[i]
        if count < row.size:
            k = np.uint64(0)
            for i in range(row.size):  # no branch: scattered gaps cannot be predicted
                packed[k] = row[i]
                k += np.uint64(_is_sample(row[i], real))
        lengths[r], unit[r], centres[r], repeats[r], hollow[r] = count, 1, 0, 0, False
        for i in range(count, row.size):
            packed[i] = 0
        if count:
            packed = packed[:count]
            a, b, c = packed[count // 4], packed[count // 2], packed[count - 1 - count // 4]
            centre = max(min(a, b), min(max(a, b), c))  # a median, so one outlier cannot move it
            distance, repeats[r] = _survey(packed, centre)
            # A power of two scales exactly, and keeps every later step from overflow.
            size = min(max(distance, 4 * tiny), 0.25 / tiny) if distance else 0.5
            unit[r] = math.ldexp(1.0, math.frexp(size)[1])
            scale = real(1 / unit[r])
            shift = centre * scale if distance else real(0)
            for i in range(packed.size):
                packed[i] = packed[i] * scale - shift if distance else real(0)
            centres[r], hollow[r] = centre, _is_hollow(packed)


@strict_kernel
def _subtract(
    raw: Array, removed: Array, lengths: Array, unit: Array, out: Array, low: Any, high: Any
) -> None:
    real = raw.dtype.type
    for r in range(len(raw)):
        row, part, result, scale = raw[r], removed[r], out[r], real(unit[r])
        if lengths[r] == row.size:
            for i in range(row.size):
                result[i] = min(max(row[i] - scale * part[i], low), high)
        else:
            k = np.uint64(0)
            for i in range(row.size):
                result[i] = part[k]
                k += np.uint64(_is_sample(row[i], real))
            for i in range(row.size):
                value = min(max(row[i] - scale * result[i], low), high)
                result[i] = value if _is_sample(row[i], real) else real(np.nan)
