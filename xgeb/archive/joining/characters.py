"""Character arrays that are only as wide as each file's longest text."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from xgeb.archive.formats.data_model import File, Key, Tree, keys, owner
from xgeb.arrays import Array, Region, extent


@dataclasses.dataclass(frozen=True)
class _Padding:
    read: Callable[[Path, Key, Region], Array]
    key: Key
    width: int

    def __call__(self, path: Path, key: Key, region: Region) -> Array:
        if key != self.key:
            return self.read(path, key, region)
        padded = np.zeros(extent(region), "S1")
        stop = min(region[-1].stop, self.width)
        if region[-1].start < stop:
            stored = self.read(path, key, (*region[:-1], slice(region[-1].start, stop)))
            padded[..., : stored.shape[-1]] = stored
        return padded


def widths(tree: Tree) -> set[Key]:
    """Return the dimensions that only count the characters of texts."""
    last = set()
    others = set()
    for path, name in keys(tree):
        variable = tree[path].variables[name]
        dims = [owner(tree, path, dim) for dim in variable.dims]
        count = len(dims) - (variable.dtype == "S1")
        last.update(dims[count:])
        others.update(dims[:count])
    return last - others


def as_text(letters: Array) -> Array:
    width = letters.shape[-1]
    if not width:
        return np.zeros(letters.shape[:-1], "S1")
    return np.ascontiguousarray(letters).view(f"S{width}")[..., 0]


def widen(files: list[File]) -> None:
    """Let every file's character arrays appear as wide as the widest, and equally named."""
    for key in set.intersection(*(set(keys(file.tree)) for file in files)):
        parts = [file.variable(key) for file in files]
        if not all(part.dtype == "S1" and part.dims for part in parts):
            continue
        widest = max(parts, key=lambda part: part.shape[-1])
        dim = widest.dims[-1]
        width = widest.shape[-1]
        for file, part in zip(files, parts, strict=True):
            group = file.tree[owner(file.tree, key[0], dim)[0]]
            # A dimension that numbers share, or that grows, is no width of text.
            shared = any(
                part.dims[-1] in v.dims and v.dtype != "S1"
                for v in map(file.variable, keys(file.tree))
            )
            if part.shape[-1] < width and not shared and dim not in group.unlimited:
                file.read = _Padding(file.read, key, part.shape[-1])
                group.dims[dim] = width
                file.tree[key[0]].variables[key[1]] = dataclasses.replace(
                    part, dims=(*part.dims[:-1], dim), shape=(*part.shape[:-1], width)
                )
