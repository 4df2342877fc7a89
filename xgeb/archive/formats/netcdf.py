"""Reading NetCDF 3 and 4, and writing NetCDF 4."""

import contextlib
import functools
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np

from xgeb.archive.formats import hdf5, netcdf_attributes, netcdf_errors
from xgeb.archive.formats.data_model import Group, Key, Tree, UserType, Variable, true_runs, whole
from xgeb.archive.formats.hdf5 import MOST_CHUNKS
from xgeb.archive.formats.hdf5_lock import locked
from xgeb.archive.formats.spot_checks import SpotChecks
from xgeb.arrays import Array, Region, cut, extent, replace_at

_SKIPPED = re.compile(r"variable '(.*)' has unsupported")
# No chunk is read or written twice, so the library's chunk caches would only take memory.
_READ_CACHE_BYTES = 1 << 20
_WRITE_CACHE_BYTES = 1 << 10
_CHECKS = SpotChecks()
_UNCLOSED: list[Any] = []  # files that could not be closed, and so must not be freed


def _open(path: Path, mode: Literal["r", "w"]) -> Any:
    """Open in two steps: a file that opens and then fails would stay open until it is freed."""
    dataset = netCDF4.Dataset.__new__(netCDF4.Dataset)
    try:
        netCDF4.Dataset.__init__(dataset, path, mode)
    except BaseException:
        _close(dataset)
        raise
    return dataset


def _close(dataset: Any) -> None:
    """Close a file, or else keep it for good.

    netCDF4 would try again when the garbage collector frees it: on any thread, and without the
    lock. Nor is it tried again here, since repeated tries can crash HDF5.
    """
    try:
        if dataset.isopen():
            dataset.close()
    except BaseException:
        _UNCLOSED.append(dataset)
        raise


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with locked():
            dataset = _open(path, "r")
            try:
                yield dataset
            finally:
                _close(dataset)
    except (OSError, RuntimeError) as error:
        raise netcdf_errors.unreadable(path, error) from None


def _raw(dataset: Any, key: Key) -> Any:
    """Return a variable with netCDF4's own decoding switched off."""
    path, name = key
    group = dataset if path == "/" else dataset[path]
    variable = group.variables[name]
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def describe(path: Path) -> Tree:
    foreign = hdf5.foreign_floats(path)
    if foreign:  # the library would take them for strings, and crash
        raise TypeError(
            f"{path} holds {', '.join(foreign)}, in floats of a size that NetCDF cannot read. "
            "Convert them to float32 or float64 first, as with h5py."
        )
    with warnings.catch_warnings(record=True, action="always") as caught, _reading(path) as dataset:
        # netCDF4 only warns that it leaves a variable out.
        matches = [_SKIPPED.search(str(warning.message)) for warning in caught or ()]
        lost = [match[1] for match in matches if match]
        if lost:
            raise TypeError(
                f"{path} holds {', '.join(lost)}, of a type that cannot be read and would be lost, "
                "such as opaque. Take the other variables out first, as with nccopy -V."
            )
        groups = [dataset]
        tree = {}
        for group in groups:  # the list grows, so parents come before their children
            groups.extend(group.groups.values())
            tree[group.path] = Group(
                netcdf_attributes.read(group),
                {name: len(dim) for name, dim in group.dimensions.items()},
                {name for name, dim in group.dimensions.items() if dim.isunlimited()},
                {name: _describe(variable) for name, variable in group.variables.items()},
            )
        return tree


def _describe(variable: Any) -> Variable:
    kind = variable.datatype
    user_type = None
    if isinstance(kind, netCDF4.EnumType):
        user_type = UserType("Enum", kind.dtype, kind.name, dict(kind.enum_dict))
    elif isinstance(kind, netCDF4.CompoundType):
        user_type = UserType("Compound", kind.dtype, kind.name, {})
    elif isinstance(kind, netCDF4.VLType) and variable.dtype is not str:
        user_type = UserType("VL", kind.dtype, kind.name, {})
    dtype = np.dtype(object if isinstance(kind, netCDF4.VLType) else variable.dtype)
    chunks = variable.chunking()
    return Variable(
        variable.dimensions,
        variable.shape,
        dtype.newbyteorder("="),
        netcdf_attributes.read(variable),
        tuple(chunks) if isinstance(chunks, list) else None,
        _filters(variable.filters() or {}),
        user_type=user_type,
    )


def _filters(found: dict[str, Any]) -> dict[str, Any]:
    filters = {"shuffle": bool(found.get("shuffle")), "fletcher32": bool(found.get("fletcher32"))}
    for name in ("zlib", "zstd", "bzip2"):
        if found.get(name):
            return filters | {"compression": name, "complevel": found["complevel"]}
    # szip and blosc refuse small or incompressible chunks, which the output may have.
    if found.get("szip") or found.get("blosc"):
        return filters | {"compression": "zlib", "complevel": 4, "shuffle": True}
    return filters


def read(path: Path, key: Key, region: Region) -> Array:
    """Return a region as it is stored: straight from its chunks, or else through the library."""
    found = hdf5.read(path, key, region) if region else None
    if found is not None:
        values, layout = found
        reference = functools.partial(_read_by_library, path, key)
        if _CHECKS.passes((path.parent, key, layout), values, region, layout.chunks, reference):
            return values
    with _reading(path) as dataset:
        variable = _raw(dataset, key)
        if not any(dim.isunlimited() for dim in variable.get_dims()[1:]):
            return _read_variable(variable, region)
    return _read_to_stored_end(path, key, region)


def _read_to_stored_end(path: Path, key: Key, region: Region) -> Array:
    """Read a variable that may end before an unlimited dimension does, which is not its first.

    Asked for rows that reach beyond their stored end, the library packs the stored values at the
    front, so that each row slides into the one before. So it is asked only for what is stored,
    and for one cell beyond, which gives the fill value.
    """
    shape = hdf5.stored_shape(path, key)
    if shape is None:
        return _read_row_by_row(path, key, region)
    stored = tuple(
        slice(part.start, min(part.stop, max(size, part.start)))
        for part, size in zip(region, shape, strict=True)
    )
    if stored == region or 0 in extent(region):
        return _read_by_library(path, key, region)
    last_cell = tuple(slice(part.stop - 1, part.stop) for part in region)
    out = np.broadcast_to(_read_by_library(path, key, last_cell), extent(region)).copy()
    if 0 not in extent(stored):
        out[whole(extent(stored))] = read(path, key, stored)
    return out


def _read_row_by_row(path: Path, key: Key, region: Region) -> Array:
    """The slow way, which needs no stored shape: h5py's HDF5 may be too old for the file."""
    with _reading(path) as dataset:
        variable = _raw(dataset, key)
        steps = (cut(part.start, part.stop, 1) for part in region[:-1])
        rows = [(*row, region[-1]) for row in itertools.product(*steps)] or [region]
        values = [_native(variable[row], variable) for row in rows]
    return np.concatenate(values).reshape(extent(region))


def _read_by_library(path: Path, key: Key, region: Region) -> Array:
    with _reading(path) as dataset:
        return _read_variable(_raw(dataset, key), region)


def _read_variable(variable: Any, region: Region) -> Array:
    chunks = variable.chunking()
    if not isinstance(chunks, list):
        return _native(variable[region or ...], variable)
    variable.set_var_chunk_cache(size=_READ_CACHE_BYTES)
    return _read_in_batches(variable, region, chunks)


def _read_in_batches(variable: Any, region: Region, chunks: list[int]) -> Array:
    """Ask for about MOST_CHUNKS at a time, cutting along the axis that has the most."""
    counts = [math.ceil(size / chunk) for size, chunk in zip(extent(region), chunks, strict=True)]
    if math.prod(counts) <= MOST_CHUNKS:
        return _native(variable[region], variable)
    axis = int(np.argmax(counts))
    layers = max(MOST_CHUNKS * counts[axis] // math.prod(counts), 1)
    parts = cut(region[axis].start, region[axis].stop, layers * chunks[axis])
    batches = [_native(variable[replace_at(region, axis, part)], variable) for part in parts]
    return np.concatenate(batches, axis)


def _native(values: Any, variable: Any) -> Array:
    array = np.asarray(values, object if variable.dtype is str else None)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


class Writer:
    """A NetCDF 4 file that threads fill, region by region."""

    def __init__(self, path: Path, tree: Tree) -> None:
        self._path = path
        with self._writing():
            self._dataset = _open(path, "w")
        try:
            with self._writing():
                for name, group in tree.items():
                    with netcdf_errors.defining(f"the group {name!r}"):
                        target = self._dataset if name == "/" else self._dataset.createGroup(name)
                    _define(target, group)
        except BaseException:
            self.abandon()
            raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with netcdf_errors.writing(self._path), locked():
            yield

    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        if values.dtype.kind == "S" and values.itemsize > 1:
            values = np.char.decode(values, "utf-8")
        if values.dtype.kind in "UT":
            values = values.astype(object)
        with self._writing():
            variable = _raw(self._dataset, key)
            if isinstance(variable.datatype, netCDF4.EnumType):
                _write_members(variable, region, values)
            else:
                variable[region or ...] = values
        return []

    def extend(self, key: Key, shape: tuple[int, ...]) -> None:
        """Grow a variable along its unlimited dimensions, before its chunks are written."""
        with self._writing():
            variable = _raw(self._dataset, key)
            if all(shape) and any(dim.isunlimited() for dim in variable.get_dims()):
                variable[tuple(size - 1 for size in shape)] = 0

    def close(self) -> None:
        try:
            with self._writing():
                _close(self._dataset)
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(self._path, 0)  # it stays open, so removing it would free no space
            raise

    def abandon(self) -> None:
        with contextlib.suppress(OSError):
            self.close()


def _define(target: Any, group: Group) -> None:
    netcdf_attributes.write(target, group.attrs)
    for name, size in group.dims.items():
        with netcdf_errors.defining(f"the dimension {name!r}"):
            target.createDimension(name, None if name in group.unlimited else size)
    for name, variable in group.variables.items():
        with netcdf_errors.defining(f"the variable {name!r}"):
            _define_variable(target, name, variable)


def _define_variable(target: Any, name: str, variable: Variable) -> None:
    attrs = dict(variable.attrs)
    kind = _type(target, name, variable)
    if variable.dtype == bool:
        attrs["dtype"] = "bool"  # as xarray marks it
    if variable.codecs is not None and variable.dtype.kind in "fiu":
        attrs |= netcdf_attributes.retyped(attrs, variable.dtype)
    filters = variable.filters if variable.dims and variable.dtype.kind in "fiubS" else {}
    _check_compression(target, name, filters.get("compression"))
    needs_chunks = any(filters.values()) or variable.chunks is not None
    created = target.createVariable(
        name,
        kind,
        variable.dims,
        fill_value=attrs.pop("_FillValue", None),
        chunksizes=variable.chunks if needs_chunks and variable.dims else None,
        **filters,
    )
    if isinstance(created.chunking(), list):
        created.set_var_chunk_cache(size=_WRITE_CACHE_BYTES)
    netcdf_attributes.write(created, attrs)


def _check_compression(target: Any, name: str, compression: str | None) -> None:
    """Every build of the library has zlib, but the others come as plugins."""
    is_installed = {"zstd": target.has_zstd_filter, "bzip2": target.has_bzip2_filter}
    if compression in is_installed and not is_installed[compression]():
        raise ValueError(
            f"This build of netCDF4 has no {compression} filter to write {name} with. "
            "Choose compress='zlib', or write to a .zarr."
        )


def _write_members(variable: Any, region: Region, values: Array) -> None:
    """Leave an enum's unwritten cells unwritten: netCDF4 refuses a value that is no member."""
    member = np.isin(values, list(variable.datatype.enum_dict.values()))
    if member.all():
        variable[region or ...] = values
        return
    if not region:  # a scalar, which is no member
        return
    offset = region[-1].start
    for row in np.ndindex(values.shape[:-1]):
        place = tuple(part.start + k for part, k in zip(region[:-1], row, strict=True))
        for start, stop in true_runs(member[row]):
            variable[*place, offset + start : offset + stop] = values[row][start:stop]


def _compound(group: Any, dtype: np.dtype[Any], name: str | None) -> Any:
    for field in dtype.names or ():
        if dtype[field].base.names:  # the parts must be defined first
            _compound(group, dtype[field].base, f"{name}_{field}")
    return group.cmptypes.get(name) or group.createCompoundType(dtype, name)


def _user_type(group: Any, wanted: UserType) -> Any:
    if wanted.kind == "Compound":
        return _compound(group, wanted.dtype, wanted.name)
    defined = group.enumtypes | group.vltypes
    if wanted.name in defined:
        return defined[wanted.name]
    if wanted.kind == "Enum":
        return group.createEnumType(wanted.dtype, wanted.name, wanted.members)
    return group.createVLType(wanted.dtype, wanted.name)


def _type(group: Any, name: str, variable: Variable) -> Any:
    dtype = variable.dtype
    if variable.user_type is not None:
        return _user_type(group, variable.user_type)
    if dtype.kind in "OUT" or (dtype.kind == "S" and dtype.itemsize > 1):
        return str
    if dtype.kind in "cVmM":
        raise TypeError(
            f"NetCDF has no type for {name}, which is {dtype}. Write to a .zarr instead."
        )
    return {"b1": "i1", "f2": "f4"}.get(dtype.str[1:], dtype)  # NetCDF lacks these two
