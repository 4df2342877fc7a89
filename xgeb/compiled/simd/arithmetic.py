"""Arithmetic on lines, place by place. A number beside a line takes the line's float type."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from xgeb.compiled.simd.vector import VECTOR, WORD, Vector, call, cast, suffix

PER_BIT = math.log(2) / (1 << 23)
BIAS = 127 * math.log(2) - 0.0397  # a float32's bits to its log


def _common(*kinds: Any) -> Vector | None:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _define(
    function: Any, emit: Callable[..., Any], arity: int = 2, compares: bool = False
) -> None:
    """Give one of Python's operators a meaning for lines."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, args: Any, _: Any) -> Any:
            if (line := _common(*args)) is None:
                return None
            return (Vector(types.boolean, line.length) if compares else line)(*args)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line = _common(*signature.args)
        given = zip(args, signature.args, strict=True)
        return emit(builder, *(cast(context, builder, arg, kind, line) for arg, kind in given))

    infer_global(function)(Template)
    pairs = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for kinds in pairs if arity == 2 else [(Vector,)]:
        lower_builtin(function, *kinds)(lower)


def _compare(way: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered(way, a, b)  # false for a NaN


def _absolute(builder: Any, line: Any) -> Any:
    name = f"fabs.v{line.type.count}{line.type.element.intrinsic_name}"
    return call(builder, name, line.type, line)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    # A multiply and an add may fuse, but the order stays as it is written.
    _fused = functools.partial(getattr(ir.IRBuilder, _emit), flags=("contract",))
    _define(getattr(operator, _name), _fused)
    _define(getattr(operator, f"i{_name}"), _fused)
for _name, _way in {"lt": "<", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), functools.partial(_compare, _way), compares=True)
_define(operator.neg, ir.IRBuilder.fneg, arity=1)
_define(abs, _absolute, arity=1)


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return a where a comparison of lines holds, and b elsewhere. One of them is a line."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = zip(args[1:], (a, b), strict=True)
        lines = (cast(context, builder, arg, kind, signature.return_type) for arg, kind in pair)
        return builder.select(args[0], *lines)

    line: Any = _common(a, b)
    return line(condition, a, b), emit


def _choice(way: str) -> Any:
    def choose(typing: Any, a: Any, b: Any) -> Any:
        result: Any = _common(a, b) or typing.unify_types(a, b)

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            pair = [
                cast(context, builder, *both, result) for both in zip(args, (a, b), strict=True)
            ]
            whole = isinstance(result, types.Integer)
            compare = builder.icmp_signed if whole else builder.fcmp_ordered
            return builder.select(compare(way, *pair), *pair)

        return result(a, b), emit

    return intrinsic(choose)


# They take signed numbers too, and compile faster than Python's own.
minimum = _choice("<")
maximum = _choice(">")


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Return a line with the value in every place."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cast(context, builder, args[0], value, signature.return_type)

    return Vector(value)(value), emit


@intrinsic
def iota(_: Any, like: Any) -> Any:
    """Return 0, 1, ... 15, in an array's float type."""

    def emit(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        return context.get_value_type(signature.return_type)([*map(float, range(VECTOR))])

    return Vector(like.dtype)(like), emit


@intrinsic
def converted(_: Any, line: Any, like: Any) -> Any:
    """Return a line in an array's float type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = builder.fptrunc if like.dtype.bitwidth < line.dtype.bitwidth else builder.fpext
        return convert(args[0], context.get_value_type(signature.return_type))

    return Vector(like.dtype)(line, like), emit


@intrinsic
def nearest_whole(_: Any, line: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return call(builder, f"rint.{suffix(line)}", args[0].type, args[0])

    return line(line), emit


@intrinsic
def rough_log(_: Any, line: Any) -> Any:
    """Return the logarithm of positive float32s within 0.04, and without bias, from their bits."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = args[0].type
        whole = ir.VectorType(WORD, VECTOR)
        bits = builder.sitofp(builder.bitcast(args[0], whole), kind)
        scaled = builder.fmul(bits, kind([PER_BIT] * VECTOR))
        return builder.fsub(scaled, kind([BIAS] * VECTOR))

    return (line(line), emit) if line.dtype == types.float32 else None


@intrinsic
def rough_exp(_: Any, line: Any) -> Any:
    """Undo `rough_log`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = args[0].type
        whole = ir.VectorType(WORD, VECTOR)
        bits = builder.fmul(
            builder.fadd(args[0], kind([BIAS] * VECTOR)), kind([1 / PER_BIT] * VECTOR)
        )
        return builder.bitcast(builder.fptosi(bits, whole), kind)

    return (line(line), emit) if line.dtype == types.float32 else None
