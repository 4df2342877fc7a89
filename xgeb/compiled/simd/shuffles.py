"""What moves values between the lanes of SIMD vectors: reductions, shuffles and transposes."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xgeb.compiled.simd.access import row_pointers
from xgeb.compiled.simd.vector import FUSED, INT32, VECTOR, WIDE, cast, shuffle

# An order for a wide vector: values 0, 4, 8, ... fill its first quarter, 1, 5, 9, ... its second,
# and so on. Most neighbours are then in the same lane of two registers, and need no shuffle.
INTERLEAVED = [k for first in range(WIDE // VECTOR) for k in range(first, WIDE, WIDE // VECTOR)]


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Any:
    """Return an intrinsic that joins the halves of a vector until one lane is left."""

    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            joined = args[0]
            while joined.type.count > 1:
                lanes = list(range(joined.type.count))
                half = len(lanes) // 2
                lower = shuffle(builder, joined, joined, lanes[:half])
                upper = shuffle(builder, joined, joined, lanes[half:])
                joined = join(builder, lower, upper)
            return builder.extract_element(joined, INT32(0))

        return vector.dtype(vector), emit

    return intrinsic(reduce)


reduce_add = _reduction(lambda builder, a, b: builder.fadd(a, b))
reduce_min = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
reduce_max = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _interleaved(builder: Any, a: Any, b: Any) -> list[Any]:
    n = a.type.count
    order = [k // 2 + k % 2 * n for k in range(2 * n)]
    return [shuffle(builder, a, b, order[:n]), shuffle(builder, a, b, order[n:])]


def _deinterleaved(builder: Any, a: Any, b: Any) -> list[Any]:
    lanes = list(range(2 * a.type.count))
    return [shuffle(builder, a, b, lanes[0::2]), shuffle(builder, a, b, lanes[1::2])]


def _reordering(way: Callable[[Any, Any, Any], list[Any]]) -> Any:
    """Return an intrinsic that shuffles two vectors into two others."""

    def reorder(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return context.make_tuple(builder, signature.return_type, way(builder, *args))

        return types.UniTuple(a, 2)(a, b), emit

    return intrinsic(reorder)


interleave = _reordering(_interleaved)  # (even, odd) to two consecutive vectors
deinterleave = _reordering(_deinterleaved)  # and back


@intrinsic
def reverse(_: Any, vector: Any) -> Any:
    """Return the lanes from last to first."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0], list(reversed(range(VECTOR))))

    return vector(vector), emit


@intrinsic
def shift_down(_: Any, vector: Any) -> Any:
    """Return each lane's successor, and 0 in the last."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0].type(None), list(range(1, VECTOR + 1)))

    return vector(vector), emit


@intrinsic
def convolve(_: Any, taps: Any, vector: Any) -> Any:
    """Convolve a wide vector, whose values are in the order INTERLEAVED, with symmetric taps.

    taps[k] weighs the values k before and k after it. Beyond the ends lie zeros.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def shifted(by: int) -> Any:
            # Lane WIDE is the first of the second vector, which holds zeros.
            order = [
                INTERLEAVED.index(k + by) if k + by in INTERLEAVED else WIDE for k in INTERLEAVED
            ]
            return shuffle(builder, args[1], args[1].type(None), order)

        given = cgutils.unpack_tuple(builder, args[0])
        weights = [cast(context, builder, tap, taps.dtype, vector) for tap in given]
        mixed = builder.fmul(args[1], weights[0], flags=FUSED)
        for k, tap in enumerate(weights[1:], 1):
            term = builder.fmul(builder.fadd(shifted(k), shifted(-k)), tap, flags=FUSED)
            mixed = builder.fadd(mixed, term, flags=FUSED)
        return mixed

    if vector.length != WIDE:
        return None
    return vector(taps, vector), emit


@intrinsic
def transpose_square(_: Any, source: Any, i: Any, j: Any, target: Any) -> Any:
    """Set target[j : j + 16, i : i + 16] = source[i : i + 16, j : j + 16].T, in registers."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        sources = row_pointers(context, builder, source, *args[:3])
        vectors = [builder.load(row, align=1) for row in sources]
        for _ in range(4):  # four perfect shuffles of 16 vectors transpose them
            pairs = zip(vectors[: VECTOR // 2], vectors[VECTOR // 2 :], strict=True)
            vectors = [vector for a, b in pairs for vector in _interleaved(builder, a, b)]
        targets = row_pointers(context, builder, target, args[3], args[2], args[1])
        for vector, row in zip(vectors, targets, strict=True):
            builder.store(vector, row, align=1)

    return types.void(source, types.intp, types.intp, target), emit
