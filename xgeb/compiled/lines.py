"""Lines of 16 floats, as a Numba type, for the loops that LLVM does not vectorise by itself.

Left to the compiler, the 16-tap filters ran over ten times slower. LLVM maps a line onto the
vector registers that the processor has. Nothing here checks bounds: buffers have room to the end
of the line, and the last axis of every array must be contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LINE = 16
_FLAGS = ("contract",)  # a multiply and an add may fuse
_ZIP = [k // 2 + k % 2 * LINE for k in range(2 * LINE)]
_UNZIP = [*range(0, 2 * LINE, 2), *range(1, 2 * LINE, 2)]


class Line(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Line({dtype})")


@register_model(Line)
class _LineModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, line: Line) -> None:
        element = manager.lookup(line.dtype).get_value_type()
        super().__init__(manager, line, ir.VectorType(element, LINE))


def _address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    pointer = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )
    return builder.bitcast(pointer, context.get_value_type(Line(kind.dtype)).as_pointer())


def _rows(context: Any, builder: Any, kind: Any, array: Any, i: Any, j: Any) -> list[Any]:
    return [
        _address(context, builder, kind, array, builder.add(i, i.type(k)), j) for k in range(LINE)
    ]


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> list[Any]:
    masks = (ir.VectorType(ir.IntType(32), LINE)(half) for half in (order[:LINE], order[LINE:]))
    return [builder.shuffle_vector(a, b, mask) for mask in masks]


def _repeat(builder: Any, kind: Any, value: Any) -> Any:
    first = builder.insert_element(kind(None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * 2 * LINE)[0]


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return array[start : start + 16]."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Line(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, line: Any) -> Any:
    """Set array[start : start + 16]."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return types.void(array, types.intp, line), emit


@intrinsic
def correlate(_: Any, taps: Any, array: Any, start: Any, stride: Any) -> Any:
    """Return the sum over k of taps[k] * load(array, start + k * stride)."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        total, index = None, args[2]
        for tap in cgutils.unpack_tuple(builder, args[0]):
            line = builder.load(_address(context, builder, array, args[1], index), align=1)
            term = builder.fmul(line, _repeat(builder, line.type, tap), flags=_FLAGS)
            total = term if total is None else builder.fadd(total, term, flags=_FLAGS)
            index = builder.add(index, args[3])
        return total

    return Line(array.dtype)(taps, array, types.intp, types.intp), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, _, args: builder.fadd(*args)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, _, args: builder.fmul(*args)


@intrinsic
def repeated(_: Any, value: Any) -> Any:
    """Return a line with the value in every place."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, context.get_value_type(signature.return_type), args[0])

    return Line(value)(value), emit


@intrinsic
def total(_: Any, line: Any) -> Any:
    """Return the sum of a line."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        sums = args[0]
        for shift in (8, 4, 2, 1):
            turned = _shuffle(builder, sums, sums, [k ^ shift for k in range(2 * LINE)])[0]
            sums = builder.fadd(sums, turned)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return line.dtype(line), emit


@intrinsic
def ordered(_: Any, a: Any, b: Any) -> Any:
    """Return the smaller and the larger of two lines, place by place."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = [builder.select(builder.fcmp_ordered(way, *args), *args) for way in "<>"]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(a, 2)(a, b), emit


def _reordering(order: list[int]) -> Any:
    def reorder(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lines = _shuffle(builder, args[0], args[1], order)
            return context.make_tuple(builder, signature.return_type, lines)

        return types.UniTuple(a, 2)(a, b), emit

    return intrinsic(reorder)


interleave = _reordering(_ZIP)  # (even, odd) to two consecutive lines
separate = _reordering(_UNZIP)  # and back


@intrinsic
def transpose_square(_: Any, source: Any, i: Any, j: Any, target: Any) -> Any:
    """Set target[j : j + 16, i : i + 16] = source[i : i + 16, j : j + 16].T, in registers."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        lines = [builder.load(row, align=1) for row in _rows(context, builder, source, *args[:3])]
        for _ in range(4):  # four perfect shuffles of 16 lines transpose them
            pairs = zip(lines[: LINE // 2], lines[LINE // 2 :], strict=True)
            lines = [line for a, b in pairs for line in _shuffle(builder, a, b, _ZIP)]
        for line, row in zip(
            lines, _rows(context, builder, target, args[3], args[2], args[1]), strict=True
        ):
            builder.store(line, row, align=1)

    return types.void(source, types.intp, types.intp, target), emit


def _prefetch(builder: Any, address: Any) -> None:
    word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, pointer), word(0), word(2), word(1)])


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Start to fetch the line at array[start], which may lie past its end."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        _prefetch(builder, _address(context, builder, array, *args))

    return types.void(array, types.intp), emit


@intrinsic
def prefetch_square(_: Any, array: Any, i: Any, j: Any) -> Any:
    """Start to fetch array[i : i + 16, j : j + 16]: processors do not foresee long strides."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for row in _rows(context, builder, array, *args):
            _prefetch(builder, row)

    return types.void(array, types.intp, types.intp), emit
