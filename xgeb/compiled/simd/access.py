"""Loads and stores of SIMD vectors. Nothing checks bounds, and a last axis must be contiguous.

`load` and `store` need room for a whole vector. Their `_upto` forms touch nothing past a stop.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xgeb.arrays import Array
from xgeb.compiled.jit import helper
from xgeb.compiled.simd.vector import (
    FUSED,
    INT32,
    VECTOR,
    WIDE,
    Vector,
    call_llvm,
    cast,
    llvm_suffix,
    register_bits,
)

CACHE_LINE_BITS = 512
# Four sums side by side hide the latency of each multiply and add, and leave registers free.
UNROLLED_BITS = 4 * register_bits()


def address(context: Any, builder: Any, vector: Vector, kind: Any, array: Any, *index: Any) -> Any:
    """Return a pointer to the vector at array[index]. `kind` is the array's Numba type."""
    made = context.make_array(kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, kind, made, index)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def row_pointers(context: Any, builder: Any, kind: Any, array: Any, i: Any, j: Any) -> list[Any]:
    """Return the addresses of array[i : i + 16, j]."""
    stride = builder.extract_value(context.make_array(kind)(context, builder, array).strides, 0)
    found = [address(context, builder, Vector(kind.dtype), kind, array, i, j)]
    while len(found) < VECTOR:
        found.append(cgutils.pointer_add(builder, found[-1], stride))
    return found


def _loading(vector: Vector, array: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(address(context, builder, vector, array, *args), align=1)

    return vector(array, types.intp), emit


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return array[start : start + 16]."""
    return _loading(Vector(array.dtype), array)


@intrinsic
def load_wide(_: Any, array: Any, start: Any) -> Any:
    """Return array[start : start + 64], which a recurrence can keep in registers."""
    return _loading(Vector(array.dtype, WIDE), array)


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write a vector of any length from array[start] on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, vector, array, *args[:2]), align=1)

    if vector.dtype != array.dtype:
        return None
    return types.void(array, types.intp, vector), emit


def _mask(builder: Any, count: Any) -> Any:
    """Return the mask of the first `count` lanes, which are fewer than 16."""
    count = builder.select(builder.icmp_signed(">", count, count.type(0)), count, count.type(0))
    bits = builder.sub(builder.shl(INT32(1), builder.trunc(count, INT32)), INT32(1))
    mask_type = ir.VectorType(ir.IntType(1), VECTOR)
    return builder.bitcast(builder.trunc(bits, ir.IntType(VECTOR)), mask_type)


def _whole_or_masked(builder: Any, start: Any, stop: Any, whole: Any, masked: Any) -> None:
    """Mask only the last vector. A branch is cheaper than a mask, even where masks are native."""
    fits = builder.icmp_signed("<=", start, builder.sub(stop, stop.type(VECTOR)))
    with builder.if_else(fits, likely=True) as (full, last):
        with full:
            whole()
        with last:
            masked(_mask(builder, builder.sub(stop, start)))


@intrinsic
def load_upto(_: Any, array: Any, start: Any, stop: Any, fill: Any) -> Any:
    """Return the vector at array[start], with `fill` in the lanes from `stop` on."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = address(context, builder, vector, array, *args[:2])
        others = cast(context, builder, args[3], fill, vector)
        result = cgutils.alloca_once(builder, others.type)
        name = f"masked.load.{llvm_suffix(vector)}.p0"

        def masked(mask: Any) -> None:
            builder.store(
                call_llvm(builder, name, others.type, pointer, INT32(1), mask, others), result
            )

        def whole() -> None:
            builder.store(builder.load(pointer, align=1), result)

        _whole_or_masked(builder, args[1], args[2], whole, masked)
        return builder.load(result)

    return vector(array, types.intp, types.intp, fill), emit


@intrinsic
def store_upto(_: Any, array: Any, start: Any, stop: Any, vector: Any) -> Any:
    """Write a vector from array[start] on, and nothing from `stop` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = address(context, builder, vector, array, *args[:2])
        name = f"masked.store.{llvm_suffix(vector)}.p0"

        def masked(mask: Any) -> None:
            call_llvm(builder, name, ir.VoidType(), args[3], pointer, INT32(1), mask)

        def whole() -> None:
            builder.store(args[3], pointer, align=1)

        _whole_or_masked(builder, args[1], args[2], whole, masked)

    if vector != Vector(array.dtype):
        return None
    return types.void(array, types.intp, types.intp, vector), emit


def _unrolled(array: Any) -> Vector:
    return Vector(array.dtype, UNROLLED_BITS // array.dtype.bitwidth)


@intrinsic
def unrolled_length(_: Any, array: Any) -> Any:
    """Return the lanes in an unrolled vector of the array's type, on this processor."""

    def emit(context: Any, *_: Any) -> Any:
        return context.get_constant(types.intp, _unrolled(array).length)

    return types.intp(array), emit


@intrinsic
def zero_unrolled(_: Any, array: Any) -> Any:
    """Return an unrolled vector of zeros, of the array's type."""

    def emit(context: Any, *_: Any) -> Any:
        return context.get_value_type(_unrolled(array))(None)

    return _unrolled(array)(array), emit


@intrinsic
def load_unrolled(_: Any, array: Any, start: Any) -> Any:
    """Return array[start : start + unrolled_length(array)]."""
    return _loading(_unrolled(array), array)


@intrinsic
def correlate(_: Any, taps: Any, array: Any, start: Any, stride: Any) -> Any:
    """Return the sum over k of taps[k] * load(array, start + k * stride), for a tuple of taps."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        total = None
        index = args[2]
        for tap in cgutils.unpack_tuple(builder, args[0]):
            loaded = builder.load(address(context, builder, vector, array, args[1], index), align=1)
            term = builder.fmul(
                loaded, cast(context, builder, tap, taps.dtype, vector), flags=FUSED
            )
            total = term if total is None else builder.fadd(total, term, flags=FUSED)
            index = builder.add(index, args[3])
        return total

    return vector(taps, array, types.intp, types.intp), emit


def _prefetch(builder: Any, target: Any) -> None:
    # LLVM's three flags: for reading, to be kept in the outer caches, and data rather than code.
    pointer = builder.bitcast(target, ir.IntType(8).as_pointer())
    call_llvm(builder, "prefetch.p0", ir.VoidType(), pointer, INT32(0), INT32(2), INT32(1))


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Start to fetch the vector at array[start], which may lie past its end."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for k in range(0, VECTOR, CACHE_LINE_BITS // array.dtype.bitwidth):
            index = builder.add(args[1], args[1].type(k))
            pointer = address(context, builder, Vector(array.dtype), array, args[0], index)
            _prefetch(builder, pointer)

    return types.void(array, types.intp), emit


@intrinsic
def prefetch_square(_: Any, array: Any, i: Any, j: Any) -> Any:
    """Start to fetch array[i : i + 16, j : j + 16]: processors do not foresee long strides."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for row in row_pointers(context, builder, array, *args):
            _prefetch(builder, row)

    return types.void(array, types.intp, types.intp), emit


@helper
def whole_vectors(size: Any) -> Any:
    """Round a size up to a multiple of the lanes in a vector."""
    return (size + VECTOR - 1) & -VECTOR


@helper
def copy(source: Array, start: int, target: Array, at: int, size: int) -> None:
    """Set target[at : at + size] = source[start : start + size], and touch nothing past them."""
    for i in range(0, size, VECTOR):
        store_upto(target, at + i, at + size, load_upto(source, start + i, start + size, 0))
