"""Between lines and arrays. Nothing checks bounds, and every array's last axis is contiguous.

`load` and `store` need room to the end of the line. Their `_upto` forms touch nothing past a stop.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xgeb.arrays import Array
from xgeb.compiled.jit import helper
from xgeb.compiled.simd.vector import REGISTER_BITS, VECTOR, WIDE, WORD, Vector, call, cast, suffix


def address(context: Any, builder: Any, line: Vector, kind: Any, array: Any, *index: Any) -> Any:
    made = context.make_array(kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, kind, made, index)
    return builder.bitcast(pointer, context.get_value_type(line).as_pointer())


def rows(context: Any, builder: Any, kind: Any, array: Any, i: Any, j: Any) -> list[Any]:
    """Return the addresses of array[i : i + 16, j]."""
    stride = builder.extract_value(context.make_array(kind)(context, builder, array).strides, 0)
    found = [address(context, builder, Vector(kind.dtype), kind, array, i, j)]
    while len(found) < VECTOR:
        found.append(cgutils.pointer_add(builder, found[-1], stride))
    return found


def _loading(line: Vector, array: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(address(context, builder, line, array, *args), align=1)

    return line(array, types.intp), emit


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return array[start : start + 16]."""
    return _loading(Vector(array.dtype), array)


@intrinsic
def load_wide(_: Any, array: Any, start: Any) -> Any:
    """Return array[start : start + 64], which a recurrence can keep in registers."""
    return _loading(Vector(array.dtype, WIDE), array)


@intrinsic
def store(_: Any, array: Any, start: Any, line: Any) -> Any:
    """Write a line of any length from array[start] on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, line, array, *args[:2]), align=1)

    return (types.void(array, types.intp, line), emit) if line.dtype == array.dtype else None


def _first(builder: Any, count: Any) -> Any:
    """Return the mask of the first `count` places, which are fewer than 16."""
    count = builder.select(builder.icmp_signed(">", count, count.type(0)), count, count.type(0))
    bits = builder.sub(builder.shl(WORD(1), builder.trunc(count, WORD)), WORD(1))
    return builder.bitcast(
        builder.trunc(bits, ir.IntType(VECTOR)), ir.VectorType(ir.IntType(1), VECTOR)
    )


def _move(builder: Any, start: Any, stop: Any, whole: Any, masked: Any) -> None:
    """Mask only the last line. A branch is cheaper than a mask, even where masks are native."""
    fits = builder.icmp_signed("<=", start, builder.sub(stop, stop.type(VECTOR)))
    with builder.if_else(fits, likely=True) as (full, last):
        with full:
            whole()
        with last:
            masked(_first(builder, builder.sub(stop, start)))


@intrinsic
def load_upto(_: Any, array: Any, start: Any, stop: Any, fill: Any) -> Any:
    """Return the line at array[start], with `fill` in the places from `stop` on."""
    line = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = address(context, builder, line, array, *args[:2])
        others = cast(context, builder, args[3], fill, line)
        result = cgutils.alloca_once(builder, others.type)
        name = f"masked.load.{suffix(line)}.p0"

        def masked(mask: Any) -> None:
            builder.store(call(builder, name, others.type, pointer, WORD(1), mask, others), result)

        def whole() -> None:
            builder.store(builder.load(pointer, align=1), result)

        _move(builder, args[1], args[2], whole, masked)
        return builder.load(result)

    return line(array, types.intp, types.intp, fill), emit


@intrinsic
def store_upto(_: Any, array: Any, start: Any, stop: Any, line: Any) -> Any:
    """Write a line from array[start] on, and nothing from `stop` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = address(context, builder, line, array, *args[:2])
        name = suffix(line)

        def masked(mask: Any) -> None:
            call(builder, f"masked.store.{name}.p0", ir.VoidType(), args[3], pointer, WORD(1), mask)

        _move(builder, args[1], args[2], lambda: builder.store(args[3], pointer, align=1), masked)

    signature = types.void(array, types.intp, types.intp, line)
    return (signature, emit) if line == Vector(array.dtype) else None


def _strip(array: Any) -> Vector:
    """Four sums side by side hide the wait for each multiply and add, and leave registers free."""
    return Vector(array.dtype, 4 * REGISTER_BITS // array.dtype.bitwidth)


@intrinsic
def unrolled_length(_: Any, array: Any) -> Any:
    return types.intp(array), lambda context, *_: context.get_constant(
        types.intp, _strip(array).length
    )


@intrinsic
def zero_unrolled(_: Any, array: Any) -> Any:
    return _strip(array)(array), lambda context, *_: context.get_value_type(_strip(array))(None)


@intrinsic
def load_unrolled(_: Any, array: Any, start: Any) -> Any:
    return _loading(_strip(array), array)


@intrinsic
def correlate(_: Any, taps: Any, array: Any, start: Any, stride: Any) -> Any:
    """Return the sum over k of taps[k] * load(array, start + k * stride), for a tuple of taps."""
    line = Vector(array.dtype)
    fused = ("contract",)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        total = None
        index = args[2]
        for tap in cgutils.unpack_tuple(builder, args[0]):
            loaded = builder.load(address(context, builder, line, array, args[1], index), align=1)
            term = builder.fmul(loaded, cast(context, builder, tap, taps.dtype, line), flags=fused)
            total = term if total is None else builder.fadd(total, term, flags=fused)
            index = builder.add(index, args[3])
        return total

    return line(taps, array, types.intp, types.intp), emit


def _prefetch(builder: Any, place: Any) -> None:
    pointer = builder.bitcast(place, ir.IntType(8).as_pointer())
    call(builder, "prefetch.p0", ir.VoidType(), pointer, WORD(0), WORD(2), WORD(1))


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Start to fetch the line at array[start], which may lie past its end."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for k in range(0, VECTOR, 512 // array.dtype.bitwidth):
            place = builder.add(args[1], args[1].type(k))
            _prefetch(
                builder, address(context, builder, Vector(array.dtype), array, args[0], place)
            )

    return types.void(array, types.intp), emit


@intrinsic
def prefetch_square(_: Any, array: Any, i: Any, j: Any) -> Any:
    """Start to fetch array[i : i + 16, j : j + 16]: processors do not foresee long strides."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for row in rows(context, builder, array, *args):
            _prefetch(builder, row)

    return types.void(array, types.intp, types.intp), emit


@helper
def whole_vectors(size: Any) -> Any:
    return (size + VECTOR - 1) & -VECTOR


@helper
def copy(source: Array, start: int, target: Array, at: int, size: int) -> None:
    """Set target[at : at + size] = source[start : start + size], and touch nothing past them."""
    for i in range(0, size, VECTOR):
        store_upto(target, at + i, at + size, load_upto(source, start + i, start + size, 0))
