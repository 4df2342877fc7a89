"""Arithmetic on SIMD vectors, lane by lane. A number beside a vector takes its float type."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from xgeb.compiled.simd.vector import FUSED, INT32, VECTOR, Vector, call_llvm, cast, llvm_suffix

# Read as an integer, a float32 is 2^23 (127 + its exponent + the fraction m of its mantissa). That
# is linear in its logarithm, but for log(1 + m) - m log(2), whose mean is 1.5 log(2) - 1 = 0.0397.
PER_BIT = math.log(2) / (1 << 23)
BIAS = 127 * math.log(2) - 0.0397


def _common(*kinds: Any) -> Vector | None:
    """Return the first of these types that is a vector."""
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _define(
    function: Any, emit: Callable[..., Any], arity: int = 2, compares: bool = False
) -> None:
    """Give one of Python's operators a meaning for vectors."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, args: Any, _: Any) -> Any:
            vector = _common(*args)
            if vector is None:
                return None
            if compares:
                return Vector(types.boolean, vector.length)(*args)
            return vector(*args)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _common(*signature.args)
        given = zip(args, signature.args, strict=True)
        return emit(builder, *(cast(context, builder, arg, kind, vector) for arg, kind in given))

    infer_global(function)(Template)
    if arity == 1:
        lower_builtin(function, Vector)(lower)
    else:
        lower_builtin(function, Vector, Vector)(lower)
        lower_builtin(function, Vector, types.Number)(lower)
        lower_builtin(function, types.Number, Vector)(lower)


def _compare(relation: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered(relation, a, b)  # false for a NaN


def _absolute(builder: Any, vector: Any) -> Any:
    name = f"fabs.v{vector.type.count}{vector.type.element.intrinsic_name}"
    return call_llvm(builder, name, vector.type, vector)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _fused = functools.partial(getattr(ir.IRBuilder, _emit), flags=FUSED)
    _define(getattr(operator, _name), _fused)
    _define(getattr(operator, f"i{_name}"), _fused)
for _name, _relation in {"lt": "<", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), functools.partial(_compare, _relation), compares=True)
_define(operator.neg, ir.IRBuilder.fneg, arity=1)
_define(abs, _absolute, arity=1)


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return a where a comparison of vectors holds, and b elsewhere. One of them is a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if_true = cast(context, builder, args[1], a, signature.return_type)
        if_false = cast(context, builder, args[2], b, signature.return_type)
        return builder.select(args[0], if_true, if_false)

    vector: Any = _common(a, b)
    return vector(condition, a, b), emit


def _choice(relation: str) -> Any:
    """Return an intrinsic that picks a where the relation holds between a and b, and else b."""

    def choose(typing: Any, a: Any, b: Any) -> Any:
        result: Any = _common(a, b) or typing.unify_types(a, b)

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            first = cast(context, builder, args[0], a, result)
            second = cast(context, builder, args[1], b, result)
            if isinstance(result, types.Integer):
                holds = builder.icmp_signed(relation, first, second)
            else:
                holds = builder.fcmp_ordered(relation, first, second)
            return builder.select(holds, first, second)

        return result(a, b), emit

    return intrinsic(choose)


# They take signed numbers too, and compile faster than Python's own.
minimum = _choice("<")
maximum = _choice(">")


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Return a vector with the value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cast(context, builder, args[0], value, signature.return_type)

    return Vector(value)(value), emit


@intrinsic
def iota(_: Any, like: Any) -> Any:
    """Return 0, 1, ... 15, in an array's float type."""

    def emit(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        return context.get_value_type(signature.return_type)([float(k) for k in range(VECTOR)])

    return Vector(like.dtype)(like), emit


@intrinsic
def converted(_: Any, vector: Any, like: Any) -> Any:
    """Return a vector in an array's float type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = builder.fptrunc if like.dtype.bitwidth < vector.dtype.bitwidth else builder.fpext
        return convert(args[0], context.get_value_type(signature.return_type))

    return Vector(like.dtype)(vector, like), emit


@intrinsic
def nearest_whole(_: Any, vector: Any) -> Any:
    """Round each lane to a whole number, as `np.rint` does."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return call_llvm(builder, f"rint.{llvm_suffix(vector)}", args[0].type, args[0])

    return vector(vector), emit


@intrinsic
def rough_log(_: Any, vector: Any) -> Any:
    """Return the logarithm of positive float32s within 0.04, and without bias, from their bits."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = args[0].type
        integers = ir.VectorType(INT32, VECTOR)
        bits = builder.sitofp(builder.bitcast(args[0], integers), kind)
        scaled = builder.fmul(bits, kind([PER_BIT] * VECTOR))
        return builder.fsub(scaled, kind([BIAS] * VECTOR))

    if vector.dtype != types.float32:
        return None
    return vector(vector), emit


@intrinsic
def rough_exp(_: Any, vector: Any) -> Any:
    """Undo `rough_log`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = args[0].type
        integers = ir.VectorType(INT32, VECTOR)
        scaled = builder.fadd(args[0], kind([BIAS] * VECTOR))
        bits = builder.fmul(scaled, kind([1 / PER_BIT] * VECTOR))
        return builder.bitcast(builder.fptosi(bits, integers), kind)

    if vector.dtype != types.float32:
        return None
    return vector(vector), emit
