"""The decimated wavelet transform, equal to PyWavelets' `symmetric` and `periodization` modes."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, helper, kernel
from xgeb.compiled.simd import (
    UNROLLED,
    VECTOR,
    copy,
    deinterleave,
    interleave,
    load,
    load_unrolled,
    prefetch,
    reverse,
    store,
    unrolled_length,
    whole_vectors,
    zero_unrolled,
)


def arrange(low: Array, high: Array) -> tuple[list[Array], list[Array]]:
    """Return the taps that `forward` and `inverse` correlate with, for even and odd samples."""
    forward = [low[::-1][::2], low[::-1][1::2], high[::-1][::2], high[::-1][1::2]]
    return forward, [low[1::2], low[::2], high[1::2], high[::2]]


@kernel
def lay_out(
    lengths: Array, depths: Array, shape: Array, periodic: bool, levels: Array, spans: Array
) -> tuple[int, int]:
    """Place every level in one buffer; return its size and that of the scratch."""
    taps = int(shape[0])
    low_centre = shape[1]
    high_centre = shape[2]
    used = longest = 0
    for r in range(lengths.size):
        size = lengths[r]
        edge = -0.5
        core = float(size)  # where the series starts, and its extent
        for j in range(depths[r]):
            level = levels[r, j]
            span = spans[r, j]
            level.size = size
            level.stride = 1
            level.left = -1
            level.right = 2 * size - 1
            longest = max(longest, size)
            core = core / 2
            size = (size + 1) // 2 if periodic else (size + taps - 1) // 2
            span.start = span.first = used
            span.stop = span.last = used + size
            span.spacing = 1
            span.cyclic = periodic
            span.total = lengths[r]
            if not periodic:
                span.first += min(int((edge + high_centre - 1) / 2 + 1), size - 1)
                span.last = min(span.first + max(int(core + 0.5), 1), span.stop)
                edge = (edge + low_centre - 1) / 2
            used += whole_vectors(size) + whole_vectors(taps) + VECTOR
    return used + UNROLLED, 4 * whole_vectors(longest // 2 + 2 * taps + 2 * UNROLLED)


@kernel
def forward(
    x: Array,
    levels: Array,
    spans: Array,
    taps: Array,
    periodic: bool,
    out: Array,
    scratch: Array,
) -> None:
    low_even = taps[0]
    low_odd = taps[1]
    high_even = taps[2]
    high_odd = taps[3]
    half = len(low_even)
    strip = unrolled_length(out)
    smooth = whole_vectors(2 * half)
    even = scratch.size // 2
    odd = 3 * scratch.size // 4
    first = smooth + 1 - 2 * half + (half if periodic else 1)  # under the first coefficient
    for r in range(len(x)):
        row = x[r]
        copy(row, ZERO, scratch, smooth, levels[r, 0].size)
        for j in range(levels.shape[1]):
            level = levels[r, j]
            start = spans[r, j].start
            if not level.size:
                break
            padded = periodic and level.size % 2 == 1  # PyWavelets repeats the last sample
            scratch[smooth + level.size] = scratch[smooth + level.size - 1]
            level.size += padded
            extend(scratch, smooth, level, smooth - first, 2 * half - 1, periodic)
            level.size -= padded
            size = spans[r, j].stop - start
            for i in range(0, size + half, VECTOR):
                a, b = deinterleave(
                    load(scratch, first + 2 * i), load(scratch, first + 2 * i + VECTOR)
                )
                store(scratch, even + i, a)
                store(scratch, odd + i, b)
            for i in range(0, size, strip):  # the last may run into the next level
                for k in range(i, i + strip, VECTOR):  # the next series, and where it will go
                    prefetch(row, row.size + 2 * k)
                    prefetch(row, row.size + 2 * k + VECTOR)
                    prefetch(out, start + row.size + k)
                low = high = zero_unrolled(out)
                for k in range(half):
                    u = load_unrolled(scratch, even + i + k)
                    v = load_unrolled(scratch, odd + i + k)
                    low = low + low_even[k] * u + low_odd[k] * v
                    high = high + high_even[k] * u + high_odd[k] * v
                store(scratch, smooth + i, low)
                store(out, start + i, high)


@kernel
def inverse(
    details: Array,
    levels: Array,
    spans: Array,
    taps: Array,
    periodic: bool,
    out: Array,
    scratch: Array,
) -> None:
    """Write the series that has these details and nothing coarser."""
    low_even = taps[0]
    low_odd = taps[1]
    high_even = taps[2]
    high_odd = taps[3]
    half = len(low_even)
    strip = unrolled_length(out)
    for r in range(len(out)):
        row = out[r]
        this = ZERO
        other = scratch.size // 2
        for j in range(levels.shape[1] - 1, -1, -1):
            level = levels[r, j]
            start = spans[r, j].start
            if not level.size:
                continue
            size = spans[r, j].stop - start
            if j + 1 == levels.shape[1] or not levels[r, j + 1].size:
                for i in range(0, size, strip):
                    store(scratch, this + i, zero_unrolled(out))
            for i in range(half if periodic else 0):
                scratch[this + size + i] = scratch[this + i % size]
                details[start + size + i] = details[start + i % size]
            for i in range(0, (level.size + 1) // 2, strip):
                for k in range(i, i + strip, VECTOR):
                    prefetch(details, start + row.size + k)
                    prefetch(row, 2 * k)
                    prefetch(row, 2 * k + VECTOR)
                even = odd = zero_unrolled(out)
                for k in range(half):
                    a = load_unrolled(scratch, this + i + k)
                    d = load_unrolled(details, start + i + k)
                    even = even + low_even[k] * a + high_even[k] * d
                    odd = odd + low_odd[k] * a + high_odd[k] * d
                first, second = interleave(even, odd)
                store(scratch, other + 2 * i, first)
                store(scratch, other + 2 * i + strip, second)
            if periodic:  # its filters are centred, which turns the result by half their length
                turn = (half - 1) % (2 * size)
                copy(scratch, other, scratch, this + turn, 2 * size - turn)
                copy(scratch, other + 2 * size - turn, scratch, this, turn)
            else:
                this, other = other, this
        copy(scratch, this, row, ZERO, levels[r, 0].size)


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
    size = level.size
    left = level.left
    right = level.right
    if not periodic and left + before < size and size + after <= right + 1:  # one mirror is enough
        for k in range(0, before, VECTOR):
            store(buffer, at - VECTOR - k, reverse(load(buffer, at + left + 1 + k)))
        for k in range(size, size + after, VECTOR):
            store(buffer, at + k, reverse(load(buffer, at + right + 1 - VECTOR - k)))
        return
    for k in range(before + after):
        place = -1 - k if k < before else size + k - before
        i = place % size if periodic else place
        while not 0 <= i < size:
            i = left - i if i < 0 else right - i
        buffer[np.uint64(at + place)] = buffer[np.uint64(at + i)]
