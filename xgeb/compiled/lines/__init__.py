"""Lines of 16 floats, as a Numba type: arithmetic on one is arithmetic on all its places.

LLVM maps a line onto the vector registers that the processor has. Left to itself, it runs the
filters over ten times slower, ends every short loop in scalar code, and takes longer to compile.
"""

from xgeb.compiled.lines.access import (
    correlate,
    load,
    load_strip,
    load_upto,
    load_wide,
    prefetch,
    prefetch_square,
    store,
    store_upto,
    strip_length,
    zero_strip,
)
from xgeb.compiled.lines.arithmetic import (
    converted,
    maximum,
    minimum,
    nearest_whole,
    places,
    repeated,
    rough_exp,
    rough_log,
    where,
)
from xgeb.compiled.lines.copying import copy, whole_lines
from xgeb.compiled.lines.kind import LINE, STRIP, WIDE
from xgeb.compiled.lines.shuffles import (
    DEALT,
    backwards,
    blurred,
    following,
    highest,
    interleave,
    lowest,
    separate,
    total,
    transpose_square,
)

__all__ = [
    "DEALT",
    "LINE",
    "STRIP",
    "WIDE",
    "backwards",
    "blurred",
    "converted",
    "copy",
    "correlate",
    "following",
    "highest",
    "interleave",
    "load",
    "load_strip",
    "load_upto",
    "load_wide",
    "lowest",
    "maximum",
    "minimum",
    "nearest_whole",
    "places",
    "prefetch",
    "prefetch_square",
    "repeated",
    "rough_exp",
    "rough_log",
    "separate",
    "store",
    "store_upto",
    "strip_length",
    "total",
    "transpose_square",
    "where",
    "whole_lines",
    "zero_strip",
]
