"""The stationary (undecimated) wavelet transform, at any length.

With reflected ends, each level keeps the coefficients that overhang the series, so the inverse is
exact. Coarse levels are heavily oversampled, and are thinned to a fixed redundancy: the cost is
then linear in the length. With periodic ends nothing is thinned, so a shift of the series is
exactly a shift of the result.
"""

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, kernel
from xgeb.compiled.lines import LINE, add, correlate, interleave, load, prefetch, separate, store
from xgeb.wavelets.levels import Taps, copy, extend, whole_lines

# Weights of the neighbours, nearest first, for a value halfway between two samples. They are exact
# for cubics, and near least squares up to 0.6 of the Nyquist frequency.
MIDPOINT = (314 / 512, -77 / 512, 23 / 512, -4 / 512)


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
            level.left = min(max(int(2 * edge + 1.5) - 1, -1), size - 2)
            level.right = max(min(int(2 * (edge + core) + 0.5), 2 * size - 1), size)
            span.start, span.spacing, span.cyclic = used, 2 * stride, periodic
            span.total = lengths[r]
            used += whole_lines(size + reach * stride) + LINE
            margin, longest = max(margin, reach * stride), max(longest, size)
            if periodic:
                span.first, span.last, span.stop = span.start, span.start + size, span.start + size
            else:
                size += reach * stride
                span.stop = span.start + size
                span.first = min(span.start + int(edge + high_centre * stride + 1), span.stop - 1)
                span.last = min(span.first + max(int(core + 0.5), 1), span.stop)
                edge += low_centre * stride
            stride *= 2
    return used, 4 * whole_lines(longest + margin + 4 * LINE)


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
    low, high = taps
    for r in range(len(x)):
        # Approximations alternate between the halves of the scratch, with room for a margin.
        this, other = scratch.size // 4, 3 * scratch.size // 4
        copy(x[r], ZERO, scratch, this, levels[r, 0].size)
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
            for i in range(0, span.stop - start, LINE):
                smooth = correlate(low, scratch, this - reach + i, stride)
                store(out, start + i, correlate(high, scratch, this - reach + i, stride))
                store(scratch, other + i, smooth)
            this, other = other, this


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
    low, high = taps
    real = out.dtype.type
    a, b, c, d = real(MIDPOINT[0]), real(MIDPOINT[1]), real(MIDPOINT[2]), real(MIDPOINT[3])
    for r in range(len(out)):
        this, other = ZERO + LINE, LINE + scratch.size // 2
        # The levels are read from last to first, which processors do not foresee.
        ahead = min(spans[min(r + 1, len(out) - 1), 0].start - spans[r, 0].start, 1 << 15)
        for j in range(levels.shape[1] - 1, -1, -1):
            level, start = levels[r, j], spans[r, j].start
            if not level.size:
                continue
            size, stride = level.size, level.stride
            reach = (len(low) - 1) * stride
            if j + 1 == levels.shape[1] or not levels[r, j + 1].size:
                for i in range(size + reach):
                    scratch[this + i] = 0
            if periodic:
                extend(scratch, this, level, ZERO, reach, periodic)
                extend(details, start, level, ZERO, reach, periodic)
            for i in range(0, size, LINE):
                prefetch(details, start + ahead + i)
                smooth = correlate(low, scratch, this + i, stride)
                store(scratch, other + i, add(smooth, correlate(high, details, start + i, stride)))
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
        copy(scratch, this, out[r], ZERO, levels[r, 0].size)
