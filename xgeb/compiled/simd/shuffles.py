"""What moves values between the places of lines: sums, reorderings and transposes."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xgeb.compiled.simd.access import rows
from xgeb.compiled.simd.vector import VECTOR, WIDE, WORD, cast, shuffle

# Values dealt like cards to the four lines of a wide one: most neighbours then need no shuffle.
INTERLEAVED = [k for first in range(WIDE // VECTOR) for k in range(first, WIDE, WIDE // VECTOR)]


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(_: Any, line: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            joined = args[0]
            while (half := joined.type.count // 2) > 0:
                parts = (shuffle(builder, joined, joined, [*range(k, k + half)]) for k in (0, half))
                joined = join(builder, *parts)
            return builder.extract_element(joined, WORD(0))

        return line.dtype(line), emit

    return intrinsic(reduce)


reduce_add = _reduction(lambda builder, a, b: builder.fadd(a, b))
reduce_min = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
reduce_max = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _zipped(builder: Any, a: Any, b: Any) -> list[Any]:
    n = a.type.count
    order = [k // 2 + k % 2 * n for k in range(2 * n)]
    return [shuffle(builder, a, b, order[:n]), shuffle(builder, a, b, order[n:])]


def _unzipped(builder: Any, a: Any, b: Any) -> list[Any]:
    return [shuffle(builder, a, b, [*range(first, 2 * a.type.count, 2)]) for first in (0, 1)]


def _reordering(way: Callable[[Any, Any, Any], list[Any]]) -> Any:
    def reorder(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return context.make_tuple(builder, signature.return_type, way(builder, *args))

        return types.UniTuple(a, 2)(a, b), emit

    return intrinsic(reorder)


interleave = _reordering(_zipped)  # (even, odd) to two consecutive lines
deinterleave = _reordering(_unzipped)  # and back


@intrinsic
def reverse(_: Any, line: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0], [*reversed(range(VECTOR))])

    return line(line), emit


@intrinsic
def shift_down(_: Any, line: Any) -> Any:
    """Return each place's successor, and 0 in the last."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0].type(None), [*range(1, VECTOR + 1)])

    return line(line), emit


@intrinsic
def convolve(_: Any, taps: Any, line: Any) -> Any:
    """Mix each value of a wide line, in the order DEALT, with those up to len(taps) - 1 away.

    taps[k] weighs the values k before and k after it. Beyond the ends lie zeros.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def shifted(by: int) -> Any:
            order = [
                INTERLEAVED.index(k + by) if k + by in INTERLEAVED else WIDE for k in INTERLEAVED
            ]
            return shuffle(builder, args[1], args[1].type(None), order)

        given = cgutils.unpack_tuple(builder, args[0])
        fused = ("contract",)
        own, *others = (cast(context, builder, tap, taps.dtype, line) for tap in given)
        mixed = builder.fmul(args[1], own, flags=fused)
        for k, tap in enumerate(others, 1):
            term = builder.fmul(builder.fadd(shifted(k), shifted(-k)), tap, flags=fused)
            mixed = builder.fadd(mixed, term, flags=fused)
        return mixed

    return (line(taps, line), emit) if line.length == WIDE else None


@intrinsic
def transpose_square(_: Any, source: Any, i: Any, j: Any, target: Any) -> Any:
    """Set target[j : j + 16, i : i + 16] = source[i : i + 16, j : j + 16].T, in registers."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        lines = [builder.load(row, align=1) for row in rows(context, builder, source, *args[:3])]
        for _ in range(4):  # four perfect shuffles of 16 lines transpose them
            pairs = zip(lines[: VECTOR // 2], lines[VECTOR // 2 :], strict=True)
            lines = [line for a, b in pairs for line in _zipped(builder, a, b)]
        targets = rows(context, builder, target, args[3], args[2], args[1])
        for line, row in zip(lines, targets, strict=True):
            builder.store(line, row, align=1)

    return types.void(source, types.intp, types.intp, target), emit
