"""The bytes of whole numbers, sorted into planes and back: HDF5's shuffle filter.

`numcodecs.Shuffle` does the same, but takes eight times as long or more, and holds the
interpreter's lock meanwhile, so that no other thread can work.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel


@kernel
def split(values: Array, planes: Array) -> None:
    """Write byte k of each value, counted from the lowest, to planes[k]."""
    word = values.dtype.type
    for k in range(len(planes)):
        plane = planes[k]
        shift = word(8 * k)
        for i in range(values.size):
            plane[i] = np.uint8(word(values[i] >> shift))


@kernel
def join(planes: Array, values: Array) -> None:
    """Undo `split`."""
    word = values.dtype.type
    for i in range(values.size):
        value = word(0)
        for k in range(np.iinfo(values.dtype).bits // 8):  # a constant, so this loop unrolls
            value = word(value | word(planes[k, i]) << word(8 * k))
        values[i] = value
