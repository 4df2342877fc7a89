"""Reading and writing Zarr 2 and 3, by xarray's conventions for dimensions and fill values."""

import base64
import contextlib
import dataclasses
import posixpath
import struct
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from xgeb.archive.formats import write_errors, zarr_layout
from xgeb.archive.formats.data_model import Group, Key, Tree, Variable, chunks_over, owner
from xgeb.arrays import Array, Region
from xgeb.cf.packing import PACKING

_GROUP_FILES = {"zarr.json": 3, ".zgroup": 2}


def find_zipped(path: Path) -> tuple[str, int] | None:
    """Return the folder of the one store in a zip file, and its version."""
    with _reading(path), zipfile.ZipFile(path) as archive:
        places = map(posixpath.split, archive.namelist())
        found = {folder: _GROUP_FILES[name] for folder, name in places if name in _GROUP_FILES}
    top = posixpath.commonpath(list(found)) if found else ""
    return (top, found[top]) if top in found else None


@contextlib.contextmanager
def _store(path: Path) -> Iterator[Any]:
    if not path.is_file():
        yield path
        return
    with zarr.storage.ZipStore(path, mode="r") as store:
        yield store


@contextlib.contextmanager
def _without_spec_warnings() -> Iterator[None]:
    """Zarr warns of features that its specification lacks, and that xarray uses all the same."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message=".*(Zarr (format 3|V3) spec|not recognized as a comp).*"
        )
        yield


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each codec raises its own kind
        raise OSError(f"{path} is not a readable Zarr dataset ({error}).") from None


def describe(path: Path, top: str = "") -> Tree:
    tree: Tree = {}
    with _reading(path), _without_spec_warnings(), _store(path) as store:
        groups = [("/", zarr.open_group(store, path=top, mode="r", use_consolidated=False))]
        for name, group in groups:  # the list grows, so parents come before their children
            groups += [(posixpath.join(name, k), child) for k, child in sorted(group.groups())]
            variables = {k: _describe(k, array) for k, array in sorted(group.arrays())}
            tree[name] = Group(_attributes(group), {}, set(), variables)
            _define_dimensions(tree, name)
    return tree


def _define_dimensions(tree: Tree, path: str) -> None:
    """Zarr has no dimensions. Give a group those of its arrays, unless it inherits them."""
    group = tree[path]
    for variable in group.variables.values():
        for dim, size in zip(variable.dims, variable.shape, strict=True):
            home, _ = owner(tree, path, dim)
            if tree[home].dims.get(dim) == size:
                continue
            if dim in group.dims:
                raise ValueError(f"its arrays disagree on the length of {dim!r}")
            group.dims[dim] = size


def _attributes(item: Any) -> dict[str, Any]:
    """Apply and drop NCZarr's tables, which would be untrue of the output."""
    attrs = {k: v for k, v in item.attrs.items() if not k.lower().startswith("_nczarr")}
    table = item.attrs.get("_nczarr_attr") or item.attrs.get("_NCZARR_ATTR") or {}
    for name, kind in table.get("types", {}).items():
        # xarray unpacks by the numbers in the JSON.
        if name in attrs and name not in PACKING and str(kind)[1:2] in ("f", "i", "u"):
            attrs[name] = np.array(attrs[name], kind[1:])[()]
    return attrs


def _describe(name: str, array: Any) -> Variable:
    attrs = _attributes(array)
    dims = (
        attrs.pop(zarr_layout.DIMENSIONS, None)
        or getattr(array.metadata, "dimension_names", None)
        or ()
    )
    if len(dims) != array.ndim or None in dims:
        raise ValueError(f"the array {name!r} has no dimension names")
    dtype = np.dtype(object) if array.dtype.kind == "T" else array.dtype.newbyteorder("=")
    if array.metadata.zarr_format == 2:
        if array.metadata.fill_value is not None and dtype.kind in "fiuS":
            attrs["_FillValue"] = array.metadata.fill_value
    elif isinstance(attrs.get("_FillValue"), str) and dtype.kind in "fS":
        packed = base64.b64decode(attrs["_FillValue"])
        attrs["_FillValue"] = packed if dtype.kind == "S" else struct.unpack("<d", packed)[0]
    filters = {"compression": "zlib", "complevel": 1, "shuffle": True} if array.compressors else {}
    return Variable(tuple(dims), array.shape, dtype, attrs, array.chunks, filters, _codecs(array))


def _codecs(array: Any) -> dict[str, Any]:
    codecs = {"compressors": array.compressors or None, "fill_value": array.metadata.fill_value}
    if array.filters and array.dtype.kind in "fiu":
        codecs["filters"] = array.filters
    if array.shards:
        codecs["shards"] = array.shards
        codecs["chunks"] = array.chunks
    return codecs


def _open(store: Any, top: str, key: Key, mode: Any) -> Any:
    group, name = key
    return zarr.open_array(store, path=posixpath.join(top, group.lstrip("/"), name), mode=mode)


def read(path: Path, key: Key, region: Region, top: str = "") -> Array:
    with _reading(path), _store(path) as store:
        array = _open(store, top, key, "r")
        native = object if array.dtype.kind == "T" else array.dtype.newbyteorder("=")
        return np.asarray(array[region]).astype(native, copy=False)


@dataclasses.dataclass(frozen=True)
class Writer:
    """A store that threads or processes fill. Each writes whole chunks, so none needs a lock."""

    path: Path
    packed: dict[Key, Variable] = dataclasses.field(default_factory=dict)  # to unpack when written

    @classmethod
    def create(cls, path: Path, tree: Tree, version: Any) -> "Writer":
        packed = zarr_layout.shifting_coordinates(tree)
        with _without_spec_warnings():
            for name, group in tree.items():
                attrs = zarr_layout.as_json(group.attrs)
                target = zarr.create_group(
                    path, path=_checked_name(name).strip("/"), zarr_format=version, attributes=attrs
                )
                for key, stored in group.variables.items():
                    variable = zarr_layout.unpacked(stored) if (name, key) in packed else stored
                    target.create_array(
                        _checked_name(key), **zarr_layout.definition(key, variable, version)
                    )
        return cls(path, packed)

    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        if key in self.packed:
            values = zarr_layout.unpack(self.packed[key], values)
        with write_errors.writing("the output", self.path.parent):
            array = _open(self.path, "", key, "r+")
            _storing_every_chunk(array)[region] = values
        return _files(self.path, array, region)

    def close(self) -> None:
        for leftover in self.path.rglob("*.partial"):  # from a worker that died in mid-write
            if leftover.is_file():
                leftover.unlink()
        with write_errors.writing("the output", self.path.parent), _without_spec_warnings():
            zarr.consolidate_metadata(self.path)


def _storing_every_chunk(array: Any) -> Any:
    """Else a chunk of zeros would not be stored, though no fill value might restore it."""
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))


def _files(store: Path, array: Any, region: Region) -> list[Path]:
    """Return the files of the chunks or shards that reach into a region."""
    cells = chunks_over(region, array.shards or array.chunks)
    indexes = (tuple(p.start // (p.stop - p.start) for p in cell) for cell in cells)
    return [store / array.path / array.metadata.encode_chunk_key(index) for index in indexes]


def _checked_name(name: str) -> str:
    if "\\" in name:
        raise ValueError(f"Zarr would read the backslash in {name!r} as a folder. Write to a .nc.")
    return name
