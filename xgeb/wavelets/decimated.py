"""The decimated wavelet transform, equal to PyWavelets' `symmetric` and `periodization` modes."""

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, kernel
from xgeb.compiled.lines import (
    LINE,
    STRIP,
    copy,
    interleave,
    load,
    load_strip,
    prefetch,
    separate,
    store,
    strip_length,
    whole_lines,
    zero_strip,
)
from xgeb.wavelets.levels import extend


def arrange(low: Array, high: Array) -> tuple[list[Array], list[Array]]:
    """Return the taps that `forward` and `inverse` correlate with, for even and odd samples."""
    forward = [low[::-1][::2], low[::-1][1::2], high[::-1][::2], high[::-1][1::2]]
    return forward, [low[1::2], low[::2], high[1::2], high[::2]]


@kernel
def lay_out(
    lengths: Array, depths: Array, shape: Array, periodic: bool, levels: Array, spans: Array
) -> tuple[int, int]:
    """Place every level in one buffer; return its size and that of the scratch."""
    taps, low_centre, high_centre = int(shape[0]), shape[1], shape[2]
    used = longest = 0
    for r in range(lengths.size):
        size = lengths[r]
        edge, core = -0.5, float(size)  # where the series starts, and its extent
        for j in range(depths[r]):
            level, span = levels[r, j], spans[r, j]
            level.size, level.stride, level.left, level.right = size, 1, -1, 2 * size - 1
            longest, core = max(longest, size), core / 2
            size = (size + 1) // 2 if periodic else (size + taps - 1) // 2
            span.start = span.first = used
            span.stop = span.last = used + size
            span.spacing, span.cyclic, span.total = 1, periodic, lengths[r]
            if not periodic:
                span.first += min(int((edge + high_centre - 1) / 2 + 1), size - 1)
                span.last = min(span.first + max(int(core + 0.5), 1), span.stop)
                edge = (edge + low_centre - 1) / 2
            used += whole_lines(size) + whole_lines(taps) + LINE
    return used + STRIP, 4 * whole_lines(longest // 2 + 2 * taps + 2 * STRIP)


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
    low_even, low_odd, high_even, high_odd = taps[0], taps[1], taps[2], taps[3]
    half, strip = len(low_even), strip_length(out)
    smooth, even, odd = whole_lines(2 * half), scratch.size // 2, 3 * scratch.size // 4
    first = smooth + 1 - 2 * half + (half if periodic else 1)  # under the first coefficient
    for r in range(len(x)):
        row = x[r]
        copy(row, ZERO, scratch, smooth, levels[r, 0].size)
        for j in range(levels.shape[1]):
            level, start = levels[r, j], spans[r, j].start
            if not level.size:
                break
            padded = periodic and level.size % 2 == 1  # PyWavelets repeats the last sample
            scratch[smooth + level.size] = scratch[smooth + level.size - 1]
            level.size += padded
            extend(scratch, smooth, level, smooth - first, 2 * half - 1, periodic)
            level.size -= padded
            size = spans[r, j].stop - start
            for i in range(0, size + half, LINE):
                a, b = separate(load(scratch, first + 2 * i), load(scratch, first + 2 * i + LINE))
                store(scratch, even + i, a)
                store(scratch, odd + i, b)
            for i in range(0, size, strip):  # the last may run into the next level
                for k in range(i, i + strip, LINE):  # the next series, and where it will go
                    prefetch(row, row.size + 2 * k)
                    prefetch(row, row.size + 2 * k + LINE)
                    prefetch(out, start + row.size + k)
                low = high = zero_strip(out)
                for k in range(half):
                    u, v = load_strip(scratch, even + i + k), load_strip(scratch, odd + i + k)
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
    low_even, low_odd, high_even, high_odd = taps[0], taps[1], taps[2], taps[3]
    half, strip = len(low_even), strip_length(out)
    for r in range(len(out)):
        row, this, other = out[r], ZERO, scratch.size // 2
        for j in range(levels.shape[1] - 1, -1, -1):
            level, start = levels[r, j], spans[r, j].start
            if not level.size:
                continue
            size = spans[r, j].stop - start
            if j + 1 == levels.shape[1] or not levels[r, j + 1].size:
                for i in range(0, size, strip):
                    store(scratch, this + i, zero_strip(out))
            for i in range(half if periodic else 0):
                scratch[this + size + i] = scratch[this + i % size]
                details[start + size + i] = details[start + i % size]
            for i in range(0, (level.size + 1) // 2, strip):
                for k in range(i, i + strip, LINE):
                    prefetch(details, start + row.size + k)
                    prefetch(row, 2 * k)
                    prefetch(row, 2 * k + LINE)
                even = odd = zero_strip(out)
                for k in range(half):
                    a, d = load_strip(scratch, this + i + k), load_strip(details, start + i + k)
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
