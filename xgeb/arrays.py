"""What every layer says about plain NumPy arrays: their types, limits and shapes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bounds = tuple[float | None, float | None]

DEFAULT_FILL = 9.969209968386869e36  # what NetCDF returns for a float that was never written


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type of the result: float32 where that holds every input value exactly."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


@functools.lru_cache(maxsize=64)
def rounded_inwards(bounds: Bounds, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the bounds in the result's type."""
    largest = float(np.finfo(dtype).max)
    limits = []
    for bound, side in zip(bounds, (-1, 1), strict=True):
        exact = side * largest if bound is None else min(max(bound, -largest), largest)
        limit = dtype.type(exact)
        outside = side * float(limit) > side * exact
        limits.append(np.nextafter(limit, dtype.type(-side * largest)) if outside else limit)
    return limits[0], limits[1]


def fit_shape(shape: Sequence[int], most: int) -> list[int]:
    """Cut a shape evenly to `most` cells, slowest axis first, so that its rows stay long."""
    sizes = [max(size, 1) for size in shape]
    for k, size in enumerate(sizes):
        room = max(most // math.prod(sizes[:k] + sizes[k + 1 :]), 1)
        sizes[k] = math.ceil(size / math.ceil(size / room))
    return sizes


def filled(lengths: Array, width: int) -> Array:
    """Return where rows of this width hold samples, if each row's come first."""
    return np.arange(width) < lengths[:, None]
