"""The discrete wavelet transform (DWT), equal to PyWavelets' `symmetric` and `periodization` modes.

The filters run in polyphase form: even and odd samples are split, and each half meets half of the
taps. `swt` has the same four entry points, and takes `LEVEL` and `extend` from here.
"""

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

# The samples that enter one level of one series.
LEVEL = np.dtype(
    [
        ("size", np.int64),  # their number; 0 past a series' last level
        ("stride", np.int64),  # the distance between filter taps
        ("left", np.int64),  # sample i mirrors to left - i before the start,
        ("right", np.int64),  # and to right - i after the end
        ("thinned_from", np.int64),  # the size before every other sample was dropped, or 0
    ],
    align=True,
)


def arrange(low: Array, high: Array) -> tuple[list[Array], list[Array]]:
    """Return the taps that `forward` and `inverse` correlate with, for even and odd samples."""
    low_reversed = low[::-1]
    high_reversed = high[::-1]
    analysis = [low_reversed[::2], low_reversed[1::2], high_reversed[::2], high_reversed[1::2]]
    synthesis = [low[1::2], low[::2], high[1::2], high[::2]]
    return analysis, synthesis


@kernel
def lay_out(
    lengths: Array, depths: Array, shape: Array, periodic: bool, levels: Array, spans: Array
) -> tuple[int, int]:
    """Place every level in one buffer; return its size and that of the scratch.

    `shape` holds the filters' length and their two centres. A rule learns from span.first to
    span.last: the coefficients that are centred on the series, and not on its mirror images.
    """
    taps = int(shape[0])
    low_centre = shape[1]
    high_centre = shape[2]
    used = 0
    longest = 0
    for r in range(lengths.size):
        size = lengths[r]
        # Where the series itself starts among a level's samples, and how many of them it covers.
        edge = -0.5
        extent = float(size)
        for j in range(depths[r]):
            level = levels[r, j]
            level.size = size
            level.stride = 1
            level.left = -1
            level.right = 2 * size - 1
            longest = max(longest, size)

            extent /= 2
            size = (size + 1) // 2 if periodic else (size + taps - 1) // 2
            span = spans[r, j]
            span.start = used
            span.stop = used + size
            span.spacing = 1
            span.cyclic = periodic
            span.total = lengths[r]
            if periodic:
                span.first = span.start
                span.last = span.stop
            else:
                overhang = int((edge + high_centre - 1) / 2 + 1)
                span.first = span.start + min(overhang, size - 1)
                span.last = min(span.first + max(int(extent + 0.5), 1), span.stop)
                edge = (edge + low_centre - 1) / 2
            used += whole_vectors(size) + whole_vectors(taps) + VECTOR
    # Stores of whole SIMD vectors run past the end of the data, so every part has room to spare.
    scratch_quarter = whole_vectors(longest // 2 + 2 * taps + 2 * UNROLLED)
    return used + UNROLLED, 4 * scratch_quarter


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
    """Write the detail coefficients of each row of x to `out`, where `spans` says."""
    low_even = taps[0]
    low_odd = taps[1]
    high_even = taps[2]
    high_odd = taps[3]
    half = len(low_even)
    unrolled = unrolled_length(out)
    # The scratch holds the approximation, after a margin, and then its even and its odd samples.
    approximation_at = whole_vectors(2 * half)
    even_at = scratch.size // 2
    odd_at = 3 * scratch.size // 4
    # The first coefficient's filter starts this far before the first sample.
    overhang = half - 1 if periodic else 2 * half - 2
    first = approximation_at - overhang
    for r in range(len(x)):
        row = x[r]
        copy(row, ZERO, scratch, approximation_at, levels[r, 0].size)
        for j in range(levels.shape[1]):
            level = levels[r, j]
            samples = level.size
            if samples == 0:
                break
            if periodic and samples % 2 == 1:  # PyWavelets repeats the last sample
                scratch[approximation_at + samples] = scratch[approximation_at + samples - 1]
                level.size = samples + 1
            extend(scratch, approximation_at, level, overhang, 2 * half - 1, periodic)
            level.size = samples

            start = spans[r, j].start
            size = spans[r, j].stop - start
            for i in range(0, size + half, VECTOR):
                at = first + 2 * i
                evens, odds = deinterleave(load(scratch, at), load(scratch, at + VECTOR))
                store(scratch, even_at + i, evens)
                store(scratch, odd_at + i, odds)
            for i in range(0, size, unrolled):  # the last may run into the next level
                for k in range(i, i + unrolled, VECTOR):  # the next series, and where it will go
                    prefetch(row, row.size + 2 * k)
                    prefetch(row, row.size + 2 * k + VECTOR)
                    prefetch(out, start + row.size + k)
                approximation = zero_unrolled(out)
                detail = zero_unrolled(out)
                for k in range(half):
                    even = load_unrolled(scratch, even_at + i + k)
                    odd = load_unrolled(scratch, odd_at + i + k)
                    approximation = approximation + low_even[k] * even + low_odd[k] * odd
                    detail = detail + high_even[k] * even + high_odd[k] * odd
                store(scratch, approximation_at + i, approximation)
                store(out, start + i, detail)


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
    unrolled = unrolled_length(out)
    for r in range(len(out)):
        row = out[r]
        # Approximations alternate between the halves of the scratch.
        source = ZERO
        target = scratch.size // 2
        for j in range(levels.shape[1] - 1, -1, -1):
            level = levels[r, j]
            if level.size == 0:
                continue
            start = spans[r, j].start
            size = spans[r, j].stop - start
            is_coarsest = j + 1 == levels.shape[1] or levels[r, j + 1].size == 0
            if is_coarsest:
                for i in range(0, size, unrolled):
                    store(scratch, source + i, zero_unrolled(out))
            if periodic:
                for i in range(half):
                    scratch[source + size + i] = scratch[source + i % size]
                    details[start + size + i] = details[start + i % size]
            for i in range(0, (level.size + 1) // 2, unrolled):
                for k in range(i, i + unrolled, VECTOR):  # the next series, and this one's result
                    prefetch(details, start + row.size + k)
                    prefetch(row, 2 * k)
                    prefetch(row, 2 * k + VECTOR)
                even = zero_unrolled(out)
                odd = zero_unrolled(out)
                for k in range(half):
                    approximation = load_unrolled(scratch, source + i + k)
                    detail = load_unrolled(details, start + i + k)
                    even = even + low_even[k] * approximation + high_even[k] * detail
                    odd = odd + low_odd[k] * approximation + high_odd[k] * detail
                first, second = interleave(even, odd)
                store(scratch, target + 2 * i, first)
                store(scratch, target + 2 * i + unrolled, second)
            if periodic:  # its filters are centred, which rotates the result by half their length
                shift = (half - 1) % (2 * size)
                copy(scratch, target, scratch, source + shift, 2 * size - shift)
                copy(scratch, target + 2 * size - shift, scratch, source, shift)
            else:
                source, target = target, source
        copy(scratch, source, row, ZERO, levels[r, 0].size)


@helper
def extend(buffer: Array, at: int, level: Any, before: int, after: int, periodic: bool) -> None:
    """Wrap or mirror a level's samples, which start at buffer[at], into margins of these sizes.

    It may write up to one SIMD vector more on either side.
    """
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
        target = -1 - k if k < before else size + k - before
        source = target % size if periodic else target
        while not 0 <= source < size:
            source = left - source if source < 0 else right - source
        buffer[np.uint64(at + target)] = buffer[np.uint64(at + source)]
