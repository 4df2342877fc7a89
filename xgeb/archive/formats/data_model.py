"""What a file holds, in terms common to NetCDF and Zarr."""

import dataclasses
import itertools
import posixpath
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from xgeb.arrays import Array, Region, overlap
from xgeb.cf.decoding import Decoder

Key = tuple[str, str]  # a group's path, and a name in it


@dataclasses.dataclass(frozen=True)
class Variable:
    """A variable's description. Strings of any length have the dtype object."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    chunks: tuple[int, ...] | None = None
    filters: dict[str, Any] = dataclasses.field(default_factory=dict)  # in netCDF4's words
    codecs: dict[str, Any] | None = None  # how a Zarr input is stored, in the words of Zarr
    user_type: tuple[Any, ...] | None = None  # NetCDF 4's: its kind, dtype, name and members

    @property
    def prefilled(self) -> bool:
        """Whether a cell that was never written holds NetCDF's default fill. Zarr has none."""
        return self.codecs is None

    def decoder(self, dtype: np.dtype[Any], check_range: bool = False) -> Decoder:
        return Decoder(self.attrs, dtype, self.prefilled, check_range)


@dataclasses.dataclass
class Group:
    attrs: dict[str, Any]
    dims: dict[str, int]  # those defined here, not the inherited ones
    unlimited: set[str]
    variables: dict[str, Variable]


Tree = dict[str, Group]  # by path, parents first


@dataclasses.dataclass
class File:
    name: str  # as the user wrote it
    path: Path
    tree: Tree
    read: Callable[[Path, Key, Region], Array]
    zarr_format: int | None = None

    def variable(self, key: Key) -> Variable:
        return self.tree[key[0]].variables[key[1]]

    def values(self, key: Key) -> Array:
        return self.read(self.path, key, whole(self.variable(key).shape))


class Readable(Protocol):
    def read(self, region: Region) -> Array: ...


class Writable(Protocol):
    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        """Return the files that hold this region, and no other."""


def zarr_version(path: Path) -> int | None:
    """Return the Zarr version of a directory, or None if it is no store."""
    if (path / "zarr.json").is_file():
        return 3
    return 2 if (path / ".zgroup").is_file() or (path / ".zarray").is_file() else None


def disk_bytes(path: Path) -> int:
    paths = path.rglob("*") if path.is_dir() else [path]
    return sum(part.stat().st_size for part in paths if part.is_file())


def whole(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, size) for size in shape)


def chunks_over(region: Region, chunks: tuple[int, ...]) -> Iterator[Region]:
    """Return the chunks that reach into a region."""
    return itertools.product(
        *(
            [slice(k, k + size) for k in range(part.start - part.start % size, part.stop, size)]
            for part, size in zip(region, chunks, strict=True)
        )
    )


def chunk_parts(region: Region, chunks: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Return each of those chunks' corner, and its `overlap` with the region."""
    axes = []
    for part, size in zip(region, chunks, strict=True):
        pairs = ((own, overlap((part,), own)) for own in chunks_over((part,), (size,)))
        axes.append([(own[0].start, inside[0], source[0]) for own, (inside, source) in pairs])
    return (tuple(zip(*each, strict=True)) for each in itertools.product(*axes))


def chunk_counts(region: Region, chunks: tuple[int, ...]) -> list[int]:
    """Return how many chunks a region reaches into, along each axis."""
    return [-(-p.stop // size) - p.start // size for p, size in zip(region, chunks, strict=True)]


def keys(tree: Tree) -> list[Key]:
    return [(path, name) for path, group in tree.items() for name in group.variables]


def owner(tree: Tree, path: str, dim: str) -> Key:
    """Return the dimension that a name means in a group: its own, or the nearest ancestor's."""
    while path != "/" and dim not in tree[path].dims:
        path = posixpath.dirname(path)
    return path, dim
