"""The stationary (undecimated) wavelet transform, at any length.

With reflected ends, each level keeps the coefficients that overhang the series, so the inverse is
exact. Coarse levels are heavily oversampled, and are thinned to a fixed redundancy: the cost is
then linear in the length. With periodic ends nothing is thinned, so a shift of the series is
exactly a shift of the result.
"""

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, inlined, kernel
from xgeb.compiled.simd import (
    UNROLLED,
    VECTOR,
    copy,
    correlate,
    deinterleave,
    interleave,
    load,
    load_unrolled,
    maximum,
    minimum,
    prefetch,
    store,
    store_upto,
    unrolled_length,
    whole_vectors,
    zero_unrolled,
)
from xgeb.wavelets.dwt import extend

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
    reach = int(shape[0]) - 1
    low_centre = shape[1]
    high_centre = shape[2]
    widest = shape[3]
    used = margin = longest = 0
    for r in range(lengths.size):
        size = lengths[r]
        stride = 1
        edge = -0.5
        core = float(lengths[r])  # where the series starts, and its extent
        for j in range(depths[r]):
            level = levels[r, j]
            span = spans[r, j]
            if stride > widest and not periodic:
                level.thinned_from = size
                size = (size + 1) // 2
                stride = stride // 2
                edge = edge / 2
                core = core / 2
            level.size = size
            level.stride = stride
            level.left = minimum(maximum(int(2 * edge + 1.5) - 1, -1), size - 2)
            level.right = maximum(minimum(int(2 * (edge + core) + 0.5), 2 * size - 1), size)
            span.start = used
            span.spacing = 2 * stride
            span.cyclic = periodic
            span.total = lengths[r]
            used += whole_vectors(size + reach * stride) + VECTOR
            margin = maximum(margin, reach * stride)
            longest = maximum(longest, size)
            if periodic:
                span.first = span.start
                span.last = span.start + size
                span.stop = span.start + size
            else:
                size += reach * stride
                span.stop = span.start + size
                span.first = minimum(
                    span.start + int(edge + high_centre * stride + 1), span.stop - 1
                )
                span.last = minimum(span.first + maximum(int(core + 0.5), 1), span.stop)
                edge += low_centre * stride
            stride *= 2
    return used + UNROLLED, 4 * whole_vectors(longest + margin + 2 * UNROLLED)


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
    low = taps[0]
    high = taps[1]
    strip = unrolled_length(out)
    for r in range(len(x)):
        # Approximations alternate between the halves of the scratch, with room for a margin.
        this = scratch.size // 4
        other = 3 * scratch.size // 4
        row = x[r]
        copy(row, ZERO, scratch, this, levels[r, 0].size)
        for j in range(levels.shape[1]):
            level = levels[r, j]
            span = spans[r, j]
            if not level.size:
                break
            if level.thinned_from:
                for i in range(0, level.size, VECTOR):
                    pair = load(scratch, this + 2 * i), load(scratch, this + 2 * i + VECTOR)
                    store(scratch, this + i, deinterleave(pair[0], pair[1])[0])
            stride = level.stride
            start = span.start
            reach = (len(low) - 1) * stride
            extend(scratch, this, level, reach, 0 if periodic else reach, periodic)
            for i in range(0, span.stop - start, strip):  # the last may run into the next level
                for k in range(i, i + strip, VECTOR):
                    prefetch(out, start + k + AHEAD)
                    prefetch(row, row.size + k)  # the next series
                smooth = detail = zero_unrolled(out)
                for k in range(low.size):
                    under = load_unrolled(scratch, this - reach + i + k * stride)
                    smooth = smooth + low[k] * under
                    detail = detail + high[k] * under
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
        this = ZERO + VECTOR
        other = VECTOR + scratch.size // 2
        # The levels are read from last to first, which processors do not foresee.
        ahead = minimum(spans[minimum(r + 1, len(out) - 1), 0].start - spans[r, 0].start, 1 << 17)
        for j in range(levels.shape[1] - 1, -1, -1):
            level = levels[r, j]
            start = spans[r, j].start
            if not level.size:
                continue
            size = level.size
            stride = level.stride
            reach = (taps.shape[1] - 1) * stride
            if j + 1 == levels.shape[1] or not levels[r, j + 1].size:
                for i in range(0, size + reach, unrolled_length(out)):
                    store(scratch, this + i, zero_unrolled(out))
            if periodic:
                for i in range(reach):
                    scratch[this + size + i] = scratch[this + i]
                    details[start + size + i] = details[start + i]
            _merge(scratch, this, details, start, size, stride, taps, other, start + ahead)
            if level.thinned_from:  # interpolate the samples that were dropped
                for i in range(len(MIDPOINT)):
                    scratch[other - 1 - i] = scratch[other]
                    scratch[other + size + i] = scratch[other + size - 1]
                for i in range(0, size, VECTOR):
                    between = correlate((d, c, b, a, a, b, c, d), scratch, other + i - 3, 1)
                    first, second = interleave(load(scratch, other + i), between)
                    store(scratch, this + 2 * i, first)
                    store(scratch, this + 2 * i + VECTOR, second)
            else:
                this, other = other, this
        row = out[r]
        size = levels[r, 0].size
        for i in range(0, size, VECTOR):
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
    low = taps[0]
    high = taps[1]
    half = taps.shape[1] // 2
    strip = unrolled_length(scratch)
    for i in range(0, size + half * stride, strip):
        for k in range(i, i + strip, VECTOR):
            prefetch(details, ahead + k)
        early = late = zero_unrolled(scratch)
        for k in range(half):
            smooth = load_unrolled(scratch, this + i + k * stride)
            detail = load_unrolled(details, start + i + k * stride)
            early = early + low[k] * smooth + high[k] * detail
            late = late + low[half + k] * smooth + high[half + k] * detail
        store(scratch, other + i, early)
        store(scratch, this + i, late)
    for i in range(0, size, strip):
        late = load_unrolled(scratch, this + i + half * stride)
        store(scratch, other + i, load_unrolled(scratch, other + i) + late)
