"""The type of a line, and the pieces of LLVM code that its operations share."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

VECTOR = 16
UNROLLED = 64  # the most floats in a strip: a line that fills four registers, whatever their size
WIDE = 64  # floats in a wide line, on every processor
WORD = ir.IntType(32)

_FEATURES = llvmlite.binding.get_host_cpu_features()
REGISTER_BITS = 512 if _FEATURES.get("avx512f") else 256 if _FEATURES.get("avx") else 128


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, length: int = VECTOR) -> None:
        self.dtype = dtype
        self.length = length
        super().__init__(f"Line({dtype}, {length})")


@register_model(Vector)
class _LineModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, line: Vector) -> None:
        element = manager.lookup(line.dtype).get_value_type()
        super().__init__(manager, line, ir.VectorType(element, line.length))


def shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    """Return these places of a and b, laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(WORD, len(order))(order))


def cast(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """Return a value in the wanted type. A number becomes a line by standing in every place."""
    if not isinstance(wanted, Vector) or isinstance(given, Vector):
        return context.cast(builder, value, given, wanted)
    kind = context.get_value_type(wanted)
    number = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(kind(ir.Undefined), number, WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(WORD, wanted.length)(None))


def call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def suffix(line: Vector) -> str:
    """Return the name that LLVM's functions give this type."""
    return f"v{line.length}f{line.dtype.bitwidth}"
