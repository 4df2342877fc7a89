"""Reading and writing Zarr 2 and 3, by xarray's conventions for dimensions and fill values."""

import base64
import contextlib
import dataclasses
import posixpath
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from xgeb.archive.formats.model import Group, Key, Region, Tree, Variable, owner
from xgeb.arrays import Array

_DIMENSIONS = "_ARRAY_DIMENSIONS"


def format_of(path: Path) -> int | None:
    """Return the Zarr version of a directory, or None if it is no store."""
    if (path / "zarr.json").is_file():
        return 3
    return 2 if (path / ".zgroup").is_file() or (path / ".zarray").is_file() else None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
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


def describe(path: Path) -> Tree:
    tree: Tree = {}
    with _reading(path), _quiet():
        groups = [("/", zarr.open_group(path, mode="r", use_consolidated=False))]
        for name, group in groups:
            groups += [(posixpath.join(name, k), child) for k, child in sorted(group.groups())]
            variables = {k: _describe(k, array) for k, array in sorted(group.arrays())}
            tree[name] = Group(dict(group.attrs), {}, set(), variables)
            for variable in variables.values():
                for dim, size in zip(variable.dims, variable.shape, strict=True):
                    inherited = tree[owner(tree, name, dim)[0]].dims.get(dim)
                    if inherited != size and tree[name].dims.setdefault(dim, size) != size:
                        raise ValueError(f"its arrays disagree on the length of {dim!r}")
    return tree


def _describe(name: str, array: Any) -> Variable:
    attrs = dict(array.attrs)
    dims = attrs.pop(_DIMENSIONS, None) or getattr(array.metadata, "dimension_names", None) or ()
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
    return Variable(
        tuple(dims), array.shape, dtype, attrs, array.chunks, filters, array.compressors
    )


def _open(path: Path, key: Key, mode: Any) -> Any:
    return zarr.open_array(path / key[0].lstrip("/") / key[1], mode=mode)


def read(path: Path, key: Key, region: Region) -> Array:
    with _reading(path):
        array = _open(path, key, "r")
        native = object if array.dtype.kind == "T" else array.dtype.newbyteorder("=")
        return np.asarray(array[region]).astype(native, copy=False)


@dataclasses.dataclass(frozen=True)
class Writer:
    """A store that threads or processes fill. Each writes whole chunks, so none needs a lock."""

    path: Path

    @classmethod
    def create(cls, path: Path, tree: Tree, version: Any) -> "Writer":
        with _quiet():
            for name, group in tree.items():
                target = zarr.create_group(
                    path, path=name.strip("/"), zarr_format=version, attributes=_json(group.attrs)
                )
                for key, variable in group.variables.items():
                    target.create_array(key, **_definition(key, variable, version))
        return cls(path)

    def write(self, key: Key, region: Region, values: Array) -> None:
        # Else a chunk of zeros would not be stored, though no fill value might restore it.
        _open(self.path, key, "r+").with_config({"write_empty_chunks": True})[region] = values

    def close(self) -> None:
        for leftover in self.path.rglob("*.partial"):  # from a worker that died in mid-write
            if leftover.is_file():
                leftover.unlink()
        with _quiet():
            zarr.consolidate_metadata(self.path)

    def abandon(self) -> None:
        """Nothing is open."""


def _definition(name: str, variable: Variable, version: int) -> dict[str, Any]:
    if variable.user_type is not None and variable.user_type[0] != "Enum":
        raise TypeError(f"Zarr has no place for the NetCDF type of {name}. Write to a .nc instead.")
    attrs, dtype = dict(variable.attrs), variable.dtype
    if variable.user_type is not None:  # the meaning of an enum's numbers, in CF's words
        members = variable.user_type[3]
        attrs = {"flag_values": list(members.values()), "flag_meanings": " ".join(members)} | attrs
    fill = attrs.get("_FillValue")
    definition = {
        "shape": variable.shape,
        "dtype": str if dtype.kind == "O" else dtype,
        "chunks": variable.chunks or tuple(max(size, 1) for size in variable.shape),
        "fill_value": fill,
        "compressors": variable.codecs or None,
    }
    if version == 3:
        if fill is not None and dtype.kind in "fS":
            packed = fill if dtype.kind == "S" else struct.pack("<d", fill)
            attrs["_FillValue"] = base64.b64encode(packed).decode()
        return definition | {"dimension_names": variable.dims, "attributes": _json(attrs)}
    attrs.pop("_FillValue", None)
    if variable.codecs is None and "compression" in variable.filters:
        kind = {"zlib": numcodecs.Zlib, "zstd": numcodecs.Zstd, "bzip2": numcodecs.BZ2}
        definition["compressors"] = kind[variable.filters["compression"]](
            variable.filters["complevel"]
        )
        if variable.filters["shuffle"] and dtype.kind in "fiu":
            definition["filters"] = [numcodecs.Shuffle(dtype.itemsize)]
    return definition | {"attributes": _json(attrs | {_DIMENSIONS: list(variable.dims)})}


def _json(attrs: dict[str, Any]) -> dict[str, Any]:
    plain = {
        k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in attrs.items()
    }
    return {k: v.decode("latin-1") if isinstance(v, bytes) else v for k, v in plain.items()}
