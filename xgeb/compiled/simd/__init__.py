"""SIMD vectors of 16 floats, as a Numba type: arithmetic on one acts on all its lanes at once.

LLVM maps a vector onto the registers that the processor has. Left to vectorise by itself, it runs
the filters over ten times slower, ends every short loop in scalar code, and compiles for longer.

Each operation is a Numba intrinsic: a function that is given the types of its arguments, and
returns a signature and an `emit` function, which writes the LLVM instructions.
"""

from xgeb.compiled.simd.access import (
    copy,
    correlate,
    load,
    load_unrolled,
    load_upto,
    load_wide,
    prefetch,
    prefetch_square,
    store,
    store_upto,
    unrolled_length,
    whole_vectors,
    zero_unrolled,
)
from xgeb.compiled.simd.arithmetic import (
    broadcast,
    converted,
    iota,
    maximum,
    minimum,
    nearest_whole,
    rough_exp,
    rough_log,
    where,
)
from xgeb.compiled.simd.shuffles import (
    INTERLEAVED,
    convolve,
    deinterleave,
    interleave,
    reduce_add,
    reduce_max,
    reduce_min,
    reverse,
    shift_down,
    transpose_square,
)
from xgeb.compiled.simd.vector import UNROLLED, VECTOR, WIDE

__all__ = [
    "INTERLEAVED",
    "UNROLLED",
    "VECTOR",
    "WIDE",
    "broadcast",
    "converted",
    "convolve",
    "copy",
    "correlate",
    "deinterleave",
    "interleave",
    "iota",
    "load",
    "load_unrolled",
    "load_upto",
    "load_wide",
    "maximum",
    "minimum",
    "nearest_whole",
    "prefetch",
    "prefetch_square",
    "reduce_add",
    "reduce_max",
    "reduce_min",
    "reverse",
    "rough_exp",
    "rough_log",
    "shift_down",
    "store",
    "store_upto",
    "transpose_square",
    "unrolled_length",
    "where",
    "whole_vectors",
    "zero_unrolled",
]
