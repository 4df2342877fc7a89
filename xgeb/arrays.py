"""What every layer says about plain NumPy arrays: their types, limits and shapes."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Region = tuple[slice, ...]
Bundle = TypeVar("Bundle")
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


def extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def overlap(a: Region, b: Region) -> tuple[Region, Region]:
    """Return what two regions share, as an index into each."""
    in_a = []
    in_b = []
    for p, q in zip(a, b, strict=True):
        start = max(p.start, q.start)
        stop = min(p.stop, q.stop)
        in_a.append(slice(start - p.start, stop - p.start))
        in_b.append(slice(start - q.start, stop - q.start))
    return tuple(in_a), tuple(in_b)


def replace_at(items: tuple[Any, ...], axis: int, item: Any) -> tuple[Any, ...]:
    """Return the tuple with another item on one axis."""
    return (*items[:axis], item, *items[axis + 1 :])


def cut(start: int, stop: int, step: int) -> list[slice]:
    return [slice(k, min(k + step, stop)) for k in range(start, stop, step)]


def golden_sample(count: int, size: int) -> Array:
    """Return about `count` of `size` places, all over. A fixed step could stay in one column."""
    if count >= size:
        return np.arange(size)
    golden = (math.sqrt(5) - 1) / 2
    return np.unique((np.arange(1, count + 1) * golden % 1 * size).astype(int))


def contiguous(values: Array, dtype: np.dtype[Any]) -> Array:
    """Return numbers in C order. Short rows are copied as single items, which is twice as fast."""
    in_rows = values.ndim > 1 and values.size and values.strides[-1] == values.itemsize
    as_bytes = values.dtype == dtype and not dtype.hasobject
    if in_rows and as_bytes and (row := values.shape[-1] * values.itemsize) <= 4096:
        return np.ascontiguousarray(values.view(f"V{row}")).view(dtype)
    return np.ascontiguousarray(values, dtype)


def valid_mask(lengths: Array, width: int) -> Array:
    """Return where rows of this width hold samples, if each row's come first."""
    return np.arange(width) < lengths[:, None]


def take_rows(bundle: Bundle, rows: Array) -> Bundle:
    """Copy some rows of a dataclass whose arrays, at any depth, have a row for each series."""
    parts: dict[str, Any] = {}
    for name, value in vars(bundle).items():
        if isinstance(value, np.ndarray):
            parts[name] = value[rows]
        elif dataclasses.is_dataclass(value):
            parts[name] = take_rows(value, rows)
    return dataclasses.replace(bundle, **parts)  # type: ignore[type-var]


def put_rows(bundle: Any, rows: Array, part: Any) -> None:
    """Undo `take_rows`: write the rows of `part` into their places."""
    for name, value in vars(bundle).items():
        if isinstance(value, np.ndarray):
            value[rows] = getattr(part, name)
        elif dataclasses.is_dataclass(value):
            put_rows(value, rows, getattr(part, name))


def join_rows(marked: Array, part: Bundle, others: Bundle) -> Bundle:
    """Return the dataclass that has the rows of `part` where `marked`, and else of `others`."""
    whole = take_rows(others, np.maximum(np.cumsum(~marked) - 1, 0))
    put_rows(whole, marked, part)
    return whole
