"""Character arrays, whose last dimension is only as wide as each file's longest text."""

import dataclasses
from pathlib import Path

import numpy as np

from xgeb.archive.formats.data_model import File, Key, Reader, Tree, keys, owner
from xgeb.arrays import Array, Region, extent


@dataclasses.dataclass(frozen=True)
class _PaddedReader:
    """Reads one character array as if it were wider, with zero bytes beyond its stored width."""

    read: Reader
    key: Key
    width: int

    def __call__(self, path: Path, key: Key, region: Region) -> Array:
        if key != self.key:
            return self.read(path, key, region)
        padded = np.zeros(extent(region), "S1")
        start = region[-1].start
        stop = min(region[-1].stop, self.width)
        if start < stop:
            stored = self.read(path, key, (*region[:-1], slice(start, stop)))
            padded[..., : stored.shape[-1]] = stored
        return padded


def width_dimensions(tree: Tree) -> set[Key]:
    """Return the dimensions that only count the characters of texts."""
    last = set()
    others = set()
    for path, name in keys(tree):
        variable = tree[path].variables[name]
        dims = [owner(tree, path, dim) for dim in variable.dims]
        if variable.dtype == "S1" and dims:
            last.add(dims.pop())
        others.update(dims)
    return last - others


def as_text(letters: Array) -> Array:
    """Join the characters along the last axis."""
    width = letters.shape[-1]
    if not width:
        return np.zeros(letters.shape[:-1], "S1")
    return np.ascontiguousarray(letters).view(f"S{width}")[..., 0]


def widened(files: list[File]) -> list[File]:
    """Return views in which each character array is as wide as in the widest file."""
    for key in keys(files[0].tree):
        parts = [file.variable(key) for file in files]
        if all(part.dtype == "S1" and part.dims for part in parts):
            widest = max(parts, key=lambda part: part.shape[-1])
            files = [_padded(file, key, widest.dims[-1], widest.shape[-1]) for file in files]
    return files


def _padded(file: File, key: Key, dim: str, width: int) -> File:
    """Return a view in which a character array ends in this dimension, if it was narrower."""
    variable = file.variable(key)
    if variable.shape[-1] >= width:
        return file
    # A dimension that numbers share, or that grows, is no width of text.
    home, _ = owner(file.tree, key[0], dim)
    every = map(file.variable, keys(file.tree))
    shared = any(variable.dims[-1] in other.dims and other.dtype != "S1" for other in every)
    if shared or dim in file.tree[home].unlimited:
        return file
    wide = dataclasses.replace(
        variable, dims=(*variable.dims[:-1], dim), shape=(*variable.shape[:-1], width)
    )
    reader = _PaddedReader(file.read, key, variable.shape[-1])
    return file.view(reader, {key: wide}, {(home, dim): width})
