"""What a file holds, in terms common to NetCDF and Zarr."""

import dataclasses
import itertools
import posixpath
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from xgeb.arrays import Array, Region, overlap
from xgeb.cf.decoding import Decoder

Key = tuple[str, str]  # a group's path, and a name in it
Reader = Callable[[Path, Key, Region], Array]  # returns a region of a variable, as it is stored


class UserType(NamedTuple):
    """A type that a NetCDF 4 file defines."""

    kind: Literal["Enum", "Compound", "VL"]
    dtype: np.dtype[Any]
    name: str | None
    members: dict[str, int]  # of an enum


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
    user_type: UserType | None = None

    @property
    def prefilled(self) -> bool:
        """Whether a cell that was never written holds NetCDF's default fill. Zarr has none."""
        return self.codecs is None

    def decoder(self, dtype: np.dtype[Any], check_range: bool = False) -> Decoder:
        return Decoder(self.attrs, dtype, self.prefilled, check_range)


@dataclasses.dataclass
class Group:
    """A group's attributes, dimensions and variables."""

    attrs: dict[str, Any]
    dims: dict[str, int]  # those defined here, not the inherited ones
    unlimited: set[str]
    variables: dict[str, Variable]


Tree = dict[str, Group]  # by path, parents first


@dataclasses.dataclass(frozen=True, eq=False)
class File:
    """A NetCDF file or a Zarr store: its description, and the way to read its values."""

    name: str  # as the user wrote it
    path: Path
    tree: Tree
    read: Reader
    zarr_format: int | None = None

    def variable(self, key: Key) -> Variable:
        group, name = key
        return self.tree[group].variables[name]

    def values(self, key: Key) -> Array:
        return self.read(self.path, key, whole(self.variable(key).shape))

    def view(self, read: Reader, variables: dict[Key, Variable], dims: dict[Key, int]) -> "File":
        """Return the file as it appears through a reader that changes these variables and sizes."""
        tree = {
            path: Group(group.attrs, dict(group.dims), group.unlimited, dict(group.variables))
            for path, group in self.tree.items()
        }
        for (path, name), variable in variables.items():
            tree[path].variables[name] = variable
        for (path, name), size in dims.items():
            tree[path].dims[name] = size
        return dataclasses.replace(self, tree=tree, read=read)


class Readable(Protocol):
    def read(self, region: Region) -> Array: ...


class Writable(Protocol):
    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        """Return the files that hold this region, and no other."""


def zarr_version(path: Path) -> int | None:
    """Return the Zarr version of a directory, or None if it is no store."""
    if (path / "zarr.json").is_file():
        return 3
    if (path / ".zgroup").is_file() or (path / ".zarray").is_file():
        return 2
    return None


def disk_bytes(path: Path) -> int:
    paths = path.rglob("*") if path.is_dir() else [path]
    return sum(part.stat().st_size for part in paths if part.is_file())


def whole(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, size) for size in shape)


def chunks_over(region: Region, chunks: tuple[int, ...]) -> Iterator[Region]:
    """Return the chunks that reach into a region."""
    axes = [_chunks_along(part, size) for part, size in zip(region, chunks, strict=True)]
    return itertools.product(*axes)


def _chunks_along(part: slice, size: int) -> list[slice]:
    first = part.start - part.start % size
    return [slice(start, start + size) for start in range(first, part.stop, size)]


def chunk_parts(region: Region, chunks: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Yield each of those chunks' corner, and its `overlap` with the region."""
    axes = []  # overlaps are worked out once for each axis, since the chunks may be thousands
    for part, size in zip(region, chunks, strict=True):
        along = []
        for chunk in _chunks_along(part, size):
            (in_region,), (in_chunk,) = overlap((part,), (chunk,))
            along.append((chunk.start, in_region, in_chunk))
        axes.append(along)
    for by_axis in itertools.product(*axes):
        yield tuple(zip(*by_axis, strict=True))


def chunk_counts(region: Region, chunks: tuple[int, ...]) -> list[int]:
    """Return how many chunks a region reaches into, along each axis."""
    return [
        (p.stop + size - 1) // size - p.start // size
        for p, size in zip(region, chunks, strict=True)
    ]


def true_runs(mask: Array) -> list[list[int]]:
    """Return the start and stop of each run of True."""
    changes = np.flatnonzero(np.diff(np.r_[False, mask, False]))
    return changes.reshape(-1, 2).tolist()


def keys(tree: Tree) -> list[Key]:
    return [(path, name) for path, group in tree.items() for name in group.variables]


def owner(tree: Tree, path: str, dim: str) -> Key:
    """Return the dimension that a name means in a group: its own, or the nearest ancestor's."""
    while path != "/" and dim not in tree[path].dims:
        path = posixpath.dirname(path)
    return path, dim
