"""The stationary (undecimated) wavelet transform, at any length.

With reflected ends, each level keeps the coefficients that overhang the series, so the inverse is
exact. Coarse levels are heavily oversampled, and are thinned to a fixed redundancy: the cost is
then linear in the length. With periodic ends nothing is thinned, so a shift of the series is
exactly a shift of the result.
"""

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, inlined, kernel
from xgeb.compiled.lines import (
    LINE,
    STRIP,
    copy,
    correlate,
    interleave,
    load,
    load_strip,
    maximum,
    minimum,
    prefetch,
    separate,
    store,
    store_upto,
    strip_length,
    whole_lines,
    zero_strip,
)
from xgeb.wavelets.levels import extend

# Weights of the neighbours, nearest first, for a value halfway between two samples. They are exact
# for cubics, and near least squares up to 0.6 of the Nyquist frequency.
MIDPOINT = (314 / 512, -77 / 512, 23 / 512, -4 / 512)
AHEAD = 1024  # coefficients; memory is fetched this long before it is written


def arrange(low: Array, high: Array) -> tuple[list[Array], list[Array]]:
    """Return the taps that `forward` and `inverse` correlate with."""
    return [low[::-1], high[::-1]], [low / 2, high / 2]


@kernel
def lay_out(
    lengths: Array, depths: Array, shape: Array, periodic: bool, levels: Array, spans: Array
) -> tuple[int, int]:
    """Place every level in one buffer; return its size and that of the scratch.

    `shape` holds the filters' length, their two centres and the widest stride to keep.
    """
    reach, low_centre, high_centre, widest = int(shape[0]) - 1, shape[1], shape[2], shape[3]
    used = margin = longest = 0
    for r in range(lengths.size):
        size, stride = lengths[r], 1
        edge, core = -0.5, float(lengths[r])  # where the series starts, and its extent
        for j in range(depths[r]):
            level, span = levels[r, j], spans[r, j]
            if stride > widest and not periodic:
                level.thinned_from = size
                size, stride, edge, core = (size + 1) // 2, stride // 2, edge / 2, core / 2
            level.size, level.stride = size, stride
            level.left = minimum(maximum(int(2 * edge + 1.5) - 1, -1), size - 2)
            level.right = maximum(minimum(int(2 * (edge + core) + 0.5), 2 * size - 1), size)
            span.start, span.spacing, span.cyclic = used, 2 * stride, periodic
            span.total = lengths[r]
            used += whole_lines(size + reach * stride) + LINE
            margin, longest = maximum(margin, reach * stride), maximum(longest, size)
            if periodic:
                span.first, span.last, span.stop = span.start, span.start + size, span.start + size
            else:
                size += reach * stride
                span.stop = span.start + size
                span.first = minimum(
                    span.start + int(edge + high_centre * stride + 1), span.stop - 1
                )
                span.last = minimum(span.first + maximum(int(core + 0.5), 1), span.stop)
                edge += low_centre * stride
            stride *= 2
    return used + STRIP, 4 * whole_lines(longest + margin + 2 * STRIP)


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
    low, high, strip = taps[0], taps[1], strip_length(out)
    for r in range(len(x)):
        # Approximations alternate between the halves of the scratch, with room for a margin.
        this, other = scratch.size // 4, 3 * scratch.size // 4
        row = x[r]
        copy(row, ZERO, scratch, this, levels[r, 0].size)
        for j in range(levels.shape[1]):
            level, span = levels[r, j], spans[r, j]
            if not level.size:
                break
            if level.thinned_from:
                for i in range(0, level.size, LINE):
                    pair = load(scratch, this + 2 * i), load(scratch, this + 2 * i + LINE)
                    store(scratch, this + i, separate(pair[0], pair[1])[0])
            stride, start = level.stride, span.start
            reach = (len(low) - 1) * stride
            extend(scratch, this, level, reach, 0 if periodic else reach, periodic)
            for i in range(0, span.stop - start, strip):  # the last may run into the next level
                for k in range(i, i + strip, LINE):
                    prefetch(out, start + k + AHEAD)
                    prefetch(row, row.size + k)  # the next series
                smooth = detail = zero_strip(out)
                for k in range(low.size):
                    under = load_strip(scratch, this - reach + i + k * stride)
                    smooth, detail = smooth + low[k] * under, detail + high[k] * under
                store(out, start + i, detail)
                store(scratch, other + i, smooth)
            this, other = other, this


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
    a, b, c, d = MIDPOINT
    for r in range(len(out)):
        this, other = ZERO + LINE, LINE + scratch.size // 2
        # The levels are read from last to first, which processors do not foresee.
        ahead = minimum(spans[minimum(r + 1, len(out) - 1), 0].start - spans[r, 0].start, 1 << 17)
        for j in range(levels.shape[1] - 1, -1, -1):
            level, start = levels[r, j], spans[r, j].start
            if not level.size:
                continue
            size, stride = level.size, level.stride
            reach = (taps.shape[1] - 1) * stride
            if j + 1 == levels.shape[1] or not levels[r, j + 1].size:
                for i in range(0, size + reach, strip_length(out)):
                    store(scratch, this + i, zero_strip(out))
            if periodic:
                for i in range(reach):
                    scratch[this + size + i] = scratch[this + i]
                    details[start + size + i] = details[start + i]
            _merge(scratch, this, details, start, size, stride, taps, other, start + ahead)
            if level.thinned_from:  # interpolate the samples that were dropped
                for i in range(len(MIDPOINT)):
                    scratch[other - 1 - i] = scratch[other]
                    scratch[other + size + i] = scratch[other + size - 1]
                for i in range(0, size, LINE):
                    between = correlate((d, c, b, a, a, b, c, d), scratch, other + i - 3, 1)
                    first, second = interleave(load(scratch, other + i), between)
                    store(scratch, this + 2 * i, first)
                    store(scratch, this + 2 * i + LINE, second)
            else:
                this, other = other, this
        row, size = out[r], levels[r, 0].size
        for i in range(0, size, LINE):
            prefetch(row, row.size + i)
            store_upto(row, i, size, load(scratch, this + i))


@inlined
def _merge(
    scratch: Array,
    this: int,
    details: Array,
    start: int,
    size: int,
    stride: int,
    taps: Array,
    other: int,
    ahead: int,
) -> None:
    """Filter the approximation scratch[this:], which is lost, and details to scratch[other:].

    The two halves of a filter share their loads, which are slower than the arithmetic.
    """
    low, high, half, strip = taps[0], taps[1], taps.shape[1] // 2, strip_length(scratch)
    for i in range(0, size + half * stride, strip):
        for k in range(i, i + strip, LINE):
            prefetch(details, ahead + k)
        early = late = zero_strip(scratch)
        for k in range(half):
            smooth = load_strip(scratch, this + i + k * stride)
            detail = load_strip(details, start + i + k * stride)
            early = early + low[k] * smooth + high[k] * detail
            late = late + low[half + k] * smooth + high[half + k] * detail
        store(scratch, other + i, early)
        store(scratch, this + i, late)
    for i in range(0, size, strip):
        late = load_strip(scratch, this + i + half * stride)
        store(scratch, other + i, load_strip(scratch, other + i) + late)
