"""Overlapping patches with tapers that add up to one, and Gaussian means over nearby cells."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from xgeb.arrays import Array

# Patches with longer sides than this may grow by this share of a stride, if that saves one.
GROWABLE_SIDE = 8
MOST_GROWTH = 0.4
GAUSSIAN_REACH = 5  # standard deviations; weights beyond are negligible, and slow once subnormal


@dataclasses.dataclass(frozen=True)
class Cover:
    """Stretches of one size that cover an axis, and the weight of each at its samples."""

    size: int
    starts: tuple[int, ...]

    @functools.cached_property
    def tapers(self) -> Array:
        if len(self.starts) == 1:
            return np.broadcast_to(1.0, (1, self.size))
        index = np.array(self.starts)[:, None] + np.arange(self.size)
        bell = np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size)
        total = np.bincount(index.ravel(), np.tile(bell, len(index)))
        return np.asarray(bell / total[index])

    @property
    def slices(self) -> list[slice]:
        return [slice(start, start + self.size) for start in self.starts]


@functools.lru_cache(maxsize=256)
def cover(length: int, size: int, overlap: int) -> Cover:
    """Spread stretches evenly over an axis, so that neighbours share `overlap` samples or more."""
    if size >= length:
        return Cover(length, (0,))
    count = math.ceil((length - overlap) / (size - overlap))
    starts = np.linspace(0, length - size, count).round().astype(int)
    return Cover(size, tuple(starts.tolist()))


def tight_cover(length: int, most: int, overlap: int) -> Cover:
    """Return the cover with the fewest stretches of up to `most` samples, and the shortest."""
    if most >= length:
        return cover(length, length, 0)
    count = math.ceil((length - overlap) / (most - overlap))
    return cover(length, overlap + math.ceil((length - overlap) / count), overlap)


def _near_cover(length: int, size: int, overlap: int) -> Cover:
    """Return a cover with about this overlap. Long stretches grow a little, if that saves one."""
    growth = MOST_GROWTH if size > GROWABLE_SIDE else 0
    count = max(math.ceil((length - overlap) / (size - overlap) - growth), 1)
    return cover(length, overlap + math.ceil((length - overlap) / count), overlap)


def overlap_add(
    length: int, most: int, overlap: int, work: Callable[[slice], Sequence[Array]]
) -> list[Array]:
    """Do some work on overlapping stretches of the last axis, and join each of its results."""
    stretches = tight_cover(length, most, overlap)
    if len(stretches.starts) == 1:
        return list(work(slice(None)))
    totals: list[Array] = []
    for where, taper in zip(stretches.slices, stretches.tapers, strict=True):
        parts = work(where)
        if not totals:
            totals = [np.zeros((*part.shape[:-1], length), part.dtype) for part in parts]
        for total, part in zip(totals, parts, strict=True):
            total[..., where] += taper.astype(part.dtype) * part
    return totals


def sides(shape: Sequence[int], cells: int) -> tuple[int, ...]:
    """Return the sides of a box of about this many cells, as near a cube as the shape allows."""
    result = list(shape)
    room = float(cells)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        even = round(room ** (1 / (len(shape) - done)))
        result[axis] = min(shape[axis], max(even, 2))
        room /= max(result[axis], 1)
    return tuple(result)


def overlap_of(side: int) -> int:
    """Return how far patches overlap: a half was no more accurate than this quarter."""
    return side // 4


class Patches:
    """Patches of about this many cells, over the first axes of arrays (cells..., sample).

    Neighbours share about `overlap` of a side.
    """

    def __init__(self, shape: tuple[int, ...], cells: int, overlap: float) -> None:
        covers = [
            _near_cover(n, side, math.floor(side * overlap + 0.5))
            for n, side in zip(shape, sides(shape, cells), strict=True)
        ]
        flat = np.arange(math.prod(shape)).reshape(shape)
        boxes = itertools.product(*(c.slices for c in covers))
        tapers = [outer(each).ravel() for each in itertools.product(*(c.tapers for c in covers))]
        self._shape = shape
        self._index = np.stack([flat[box].ravel() for box in boxes])
        rows = self._index.ravel()
        columns = np.arange(self._index.size)
        self._tapers = sparse.csr_array((np.concatenate(tapers), (rows, columns)))

    def split(self, x: Array) -> Array:
        """Return a stack with the axes (patch, cell, sample)."""
        return x.reshape(-1, x.shape[-1])[self._index]

    def join(self, stack: Array) -> Array:
        """Undo `split`, with a weighted mean where patches overlap."""
        joined = self._tapers.astype(stack.dtype) @ stack.reshape(-1, stack.shape[-1])
        return joined.reshape(*self._shape, -1)


@functools.lru_cache(maxsize=64)
def over(shape: tuple[int, ...], cells: int, overlap: float) -> Patches:
    """Return the patches over a shape. Most windows have the same."""
    return Patches(shape, cells, overlap)


def outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors)


def along_axes(matrices: Sequence[Array], x: Array) -> Array:
    """Multiply each of the first axes of `x` by its matrix."""
    for axis, matrix in enumerate(matrices):
        before = x.shape[:axis]
        after = x.shape[axis + 1 :]
        factor = matrix.astype(x.dtype, copy=False)
        if math.prod(after) > 1:
            x = factor @ x.reshape(math.prod(before), x.shape[axis], -1)
        else:  # one product of matrices is far quicker than many of a matrix and a vector
            x = x.reshape(-1, x.shape[axis]) @ factor.T
        x = x.reshape(*before, len(matrix), *after)
    return x


def blur(x: Array, shape: Sequence[int], cells: int) -> Array:
    """Return Gaussian means over about this many cells, along the first axes, of this shape."""
    return along_axes(_gaussians(shape, cells), x)


def own_weight(shape: Sequence[int], cells: int) -> Array:
    """Return each cell's weight in its own `blur`."""
    return outer([np.diag(matrix) for matrix in _gaussians(shape, cells)])


def _gaussians(shape: Sequence[int], cells: int) -> list[Array]:
    # A Gaussian kernel averages as much as a box that is sqrt(4 pi) times its width.
    widths = np.array(sides(shape, cells)) / math.sqrt(4 * math.pi)
    return [_gaussian(n, float(width)) for n, width in zip(shape, widths, strict=True)]


@functools.lru_cache(maxsize=64)
def _gaussian(length: int, width: float) -> Array:
    distance = np.subtract.outer(np.arange(length), np.arange(length)) / width
    weights = np.exp(-(distance**2) / 2) * (abs(distance) < GAUSSIAN_REACH)
    return weights / weights.sum(axis=1, keepdims=True)
