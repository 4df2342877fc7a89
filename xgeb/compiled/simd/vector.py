"""The type of a SIMD vector, and the pieces of LLVM code that its operations share."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

VECTOR = 16  # lanes; as float32 they fill the largest register, of 512 bits
UNROLLED = 4 * VECTOR  # the most lanes in an unrolled vector, which fills four registers
WIDE = 64  # lanes in a wide vector, on every processor

INT32 = ir.IntType(32)
FUSED = ("contract",)  # a multiply and an add may fuse, but the order stays as it is written


def register_bits() -> int:
    """Return the size of this processor's vector registers."""
    features = llvmlite.binding.get_host_cpu_features()
    if features.get("avx512f"):
        return 512
    if features.get("avx"):
        return 256
    return 128


class Vector(types.Type):  # type: ignore[misc]
    """The Numba type of `length` lanes, each of the type `dtype`."""

    def __init__(self, dtype: Any, length: int = VECTOR) -> None:
        self.dtype = dtype
        self.length = length
        super().__init__(f"Vector({dtype}, {length})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.length))


def shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    """Return these lanes of a and b, laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(order))(order))


def cast(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """Return a value in the wanted type. A number is broadcast to every lane of a vector."""
    if not isinstance(wanted, Vector) or isinstance(given, Vector):
        return context.cast(builder, value, given, wanted)
    kind = context.get_value_type(wanted)
    number = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(kind(ir.Undefined), number, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, wanted.length)(None))


def call_llvm(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, args)


def llvm_suffix(vector: Vector) -> str:
    """Return the name that LLVM's functions give this type."""
    return f"v{vector.length}f{vector.dtype.bitwidth}"
