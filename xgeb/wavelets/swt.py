"""The stationary wavelet transform (SWT), which is the DWT without decimation, at any length.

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
MIDPOINT_TAPS = MIDPOINT[::-1] + MIDPOINT
# In coefficients.
PREFETCH = 1024  # memory is fetched this long before it is written,
LONGEST_PREFETCH = 1 << 17  # and at most this long before it is read, to be still in cache


def arrange(low: Array, high: Array) -> tuple[list[Array], list[Array]]:
    """Return the taps that `forward` and `inverse` correlate with."""
    analysis = [low[::-1], high[::-1]]
    synthesis = [low / 2, high / 2]  # the mean of the inverses from even and odd coefficients
    return analysis, synthesis


@kernel
def lay_out(
    lengths: Array, depths: Array, shape: Array, periodic: bool, levels: Array, spans: Array
) -> tuple[int, int]:
    """Place every level in one buffer; return its size and that of the scratch.

    `shape` holds the filters' length, their two centres and the widest stride to keep.
    """
    order = int(shape[0]) - 1
    low_centre = shape[1]
    high_centre = shape[2]
    widest_stride = shape[3]
    used = 0
    margin = 0
    longest = 0
    for r in range(lengths.size):
        size = lengths[r]
        stride = 1
        # Where the series itself starts among a level's samples, and how many of them it covers.
        edge = -0.5
        extent = float(lengths[r])
        for j in range(depths[r]):
            level = levels[r, j]
            span = spans[r, j]
            if stride > widest_stride and not periodic:
                level.thinned_from = size
                size = (size + 1) // 2
                stride //= 2
                edge /= 2
                extent /= 2
            level.size = size
            level.stride = stride
            # Mirror about the series' own ends, to the nearest half sample.
            level.left = minimum(maximum(int(2 * edge + 1.5) - 1, -1), size - 2)
            level.right = maximum(minimum(int(2 * (edge + extent) + 0.5), 2 * size - 1), size)
            span.start = used
            span.spacing = 2 * stride
            span.cyclic = periodic
            span.total = lengths[r]
            used += whole_vectors(size + order * stride) + VECTOR
            margin = maximum(margin, order * stride)
            longest = maximum(longest, size)
            if periodic:
                span.first = span.start
                span.last = span.start + size
                span.stop = span.start + size
            else:
                size += order * stride
                span.stop = span.start + size
                overhang = int(edge + high_centre * stride + 1)
                span.first = minimum(span.start + overhang, span.stop - 1)
                span.last = minimum(span.first + maximum(int(extent + 0.5), 1), span.stop)
                edge += low_centre * stride
            stride *= 2
    # Stores of whole SIMD vectors run past the end of the data, so every part has room to spare.
    scratch_quarter = whole_vectors(longest + margin + 2 * UNROLLED)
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
    low = taps[0]
    high = taps[1]
    unrolled = unrolled_length(out)
    for r in range(len(x)):
        # Approximations alternate between the halves of the scratch, with room for a margin.
        source = scratch.size // 4
        target = 3 * scratch.size // 4
        row = x[r]
        copy(row, ZERO, scratch, source, levels[r, 0].size)
        for j in range(levels.shape[1]):
            level = levels[r, j]
            span = spans[r, j]
            if level.size == 0:
                break
            if level.thinned_from:
                for i in range(0, level.size, VECTOR):
                    at = source + 2 * i
                    even, _ = deinterleave(load(scratch, at), load(scratch, at + VECTOR))
                    store(scratch, source + i, even)
            stride = level.stride
            start = span.start
            support = (len(low) - 1) * stride
            extend(scratch, source, level, support, 0 if periodic else support, periodic)
            for i in range(0, span.stop - start, unrolled):  # the last may run into the next level
                for k in range(i, i + unrolled, VECTOR):
                    prefetch(out, start + k + PREFETCH)
                    prefetch(row, row.size + k)  # the next series
                approximation = zero_unrolled(out)
                detail = zero_unrolled(out)
                for k in range(low.size):
                    samples = load_unrolled(scratch, source - support + i + k * stride)
                    approximation = approximation + low[k] * samples
                    detail = detail + high[k] * samples
                store(out, start + i, detail)
                store(scratch, target + i, approximation)
            source, target = target, source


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
    for r in range(len(out)):
        source = ZERO + VECTOR
        target = VECTOR + scratch.size // 2
        # The levels are read from last to first, which processors do not foresee.
        next_row = minimum(r + 1, len(out) - 1)
        ahead = minimum(spans[next_row, 0].start - spans[r, 0].start, LONGEST_PREFETCH)
        for j in range(levels.shape[1] - 1, -1, -1):
            level = levels[r, j]
            start = spans[r, j].start
            if level.size == 0:
                continue
            size = level.size
            stride = level.stride
            support = (taps.shape[1] - 1) * stride
            is_coarsest = j + 1 == levels.shape[1] or levels[r, j + 1].size == 0
            if is_coarsest:
                for i in range(0, size + support, unrolled_length(out)):
                    store(scratch, source + i, zero_unrolled(out))
            if periodic:
                for i in range(support):
                    scratch[source + size + i] = scratch[source + i]
                    details[start + size + i] = details[start + i]
            _synthesise(scratch, source, details, start, size, stride, taps, target, start + ahead)
            if level.thinned_from:  # interpolate the samples that were dropped
                for i in range(len(MIDPOINT)):
                    scratch[target - 1 - i] = scratch[target]
                    scratch[target + size + i] = scratch[target + size - 1]
                for i in range(0, size, VECTOR):
                    midpoints = correlate(MIDPOINT_TAPS, scratch, target + i + 1 - len(MIDPOINT), 1)
                    first, second = interleave(load(scratch, target + i), midpoints)
                    store(scratch, source + 2 * i, first)
                    store(scratch, source + 2 * i + VECTOR, second)
            else:
                source, target = target, source
        row = out[r]
        size = levels[r, 0].size
        for i in range(0, size, VECTOR):
            prefetch(row, row.size + i)
            store_upto(row, i, size, load(scratch, source + i))


@inlined
def _synthesise(
    scratch: Array,
    source: int,
    details: Array,
    start: int,
    size: int,
    stride: int,
    taps: Array,
    target: int,
    ahead: int,
) -> None:
    """Filter the approximation scratch[source:], which is lost, and details to scratch[target:].

    The two halves of a filter share their loads, which are slower than the arithmetic.
    """
    low = taps[0]
    high = taps[1]
    half = taps.shape[1] // 2
    unrolled = unrolled_length(scratch)
    for i in range(0, size + half * stride, unrolled):
        for k in range(i, i + unrolled, VECTOR):
            prefetch(details, ahead + k)
        first_half = zero_unrolled(scratch)
        second_half = zero_unrolled(scratch)
        for k in range(half):
            approximation = load_unrolled(scratch, source + i + k * stride)
            detail = load_unrolled(details, start + i + k * stride)
            first_half = first_half + low[k] * approximation + high[k] * detail
            second_half = second_half + low[half + k] * approximation + high[half + k] * detail
        store(scratch, target + i, first_half)
        store(scratch, source + i, second_half)
    for i in range(0, size, unrolled):
        second_half = load_unrolled(scratch, source + i + half * stride)
        store(scratch, target + i, load_unrolled(scratch, target + i) + second_half)
