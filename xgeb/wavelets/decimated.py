"""The decimated wavelet transform, equal to PyWavelets' `symmetric` and `periodization` modes."""

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, kernel
from xgeb.compiled.lines import LINE, add, correlate, interleave, load, separate, store
from xgeb.wavelets.levels import Taps, copy, extend, whole_lines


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
    return used, 4 * whole_lines(longest // 2 + 2 * taps + 4 * LINE)


@kernel
def forward(
    x: Array,
    levels: Array,
    spans: Array,
    taps: tuple[Taps, ...],
    periodic: bool,
    out: Array,
    scratch: Array,
) -> None:
    low_even, low_odd, high_even, high_odd = taps
    half = len(low_even)
    smooth, even, odd = whole_lines(2 * half), scratch.size // 2, 3 * scratch.size // 4
    first = smooth + 1 - 2 * half + (half if periodic else 1)  # under the first coefficient
    for r in range(len(x)):
        copy(x[r], ZERO, scratch, smooth, levels[r, 0].size)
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
            for i in range(0, size, LINE):
                a = add(
                    correlate(low_even, scratch, even + i, 1),
                    correlate(low_odd, scratch, odd + i, 1),
                )
                b = add(
                    correlate(high_even, scratch, even + i, 1),
                    correlate(high_odd, scratch, odd + i, 1),
                )
                store(scratch, smooth + i, a)
                store(out, start + i, b)


@kernel
def inverse(
    details: Array,
    levels: Array,
    spans: Array,
    taps: tuple[Taps, ...],
    periodic: bool,
    out: Array,
    scratch: Array,
) -> None:
    """Write the series that has these details and nothing coarser."""
    low_even, low_odd, high_even, high_odd = taps
    half = len(low_even)
    for r in range(len(out)):
        this, other = ZERO, scratch.size // 2
        for j in range(levels.shape[1] - 1, -1, -1):
            level, start = levels[r, j], spans[r, j].start
            if not level.size:
                continue
            size = spans[r, j].stop - start
            if j + 1 == levels.shape[1] or not levels[r, j + 1].size:
                for i in range(size):
                    scratch[this + i] = 0
            for i in range(half if periodic else 0):
                scratch[this + size + i] = scratch[this + i % size]
                details[start + size + i] = details[start + i % size]
            for i in range(0, (level.size + 1) // 2, LINE):
                a, d = this + i, start + i
                even = add(correlate(low_even, scratch, a, 1), correlate(high_even, details, d, 1))
                odd = add(correlate(low_odd, scratch, a, 1), correlate(high_odd, details, d, 1))
                first, second = interleave(even, odd)
                store(scratch, other + 2 * i, first)
                store(scratch, other + 2 * i + LINE, second)
            if periodic:  # its filters are centred, which turns the result by half their length
                turn = (half - 1) % (2 * size)
                copy(scratch, other, scratch, this + turn, 2 * size - turn)
                copy(scratch, other + 2 * size - turn, scratch, this, turn)
            else:
                this, other = other, this
        copy(scratch, this, out[r], ZERO, levels[r, 0].size)
