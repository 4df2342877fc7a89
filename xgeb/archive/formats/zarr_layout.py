"""How a variable is defined as a Zarr array, by xarray's conventions."""

import base64
import dataclasses
import re
import struct
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr.codecs

from xgeb.archive.formats.data_model import Key, Tree, Variable
from xgeb.arrays import Array
from xgeb.cf import missing, packing

DIMENSIONS = "_ARRAY_DIMENSIONS"
_COMPRESSORS = {"zlib": numcodecs.Zlib, "zstd": numcodecs.Zstd, "bzip2": numcodecs.BZ2}


def definition(name: str, variable: Variable, version: int) -> dict[str, Any]:
    """Return the arguments of `create_array`."""
    attrs = _enum_attributes(name, variable) | variable.attrs
    dtype = variable.dtype
    fill = attrs.get("_FillValue")
    codecs = _from_netcdf(variable, version) if variable.codecs is None else variable.codecs
    found = {
        "shape": variable.shape,
        "dtype": str if dtype.kind == "O" else dtype,
        "chunks": variable.chunks or tuple(max(size, 1) for size in variable.shape),
        "fill_value": fill,
    } | codecs
    if version == 2:
        attrs.pop("_FillValue", None)
        if fill is not None:
            found["fill_value"] = fill
        return found | {"attributes": as_json(attrs | {DIMENSIONS: list(variable.dims)})}
    if fill is not None and dtype.kind in "fS":
        packed = fill if dtype.kind == "S" else struct.pack("<d", fill)
        attrs["_FillValue"] = base64.b64encode(packed).decode()
    return found | {"dimension_names": variable.dims, "attributes": as_json(attrs)}


def _enum_attributes(name: str, variable: Variable) -> dict[str, Any]:
    """Return the meaning of an enum's numbers, in CF's words: one for each."""
    if variable.user_type is None:
        return {}
    if variable.user_type.kind != "Enum":
        raise TypeError(f"Zarr has no place for the NetCDF type of {name}. Write to a .nc instead.")
    members = variable.user_type.members
    meanings = [re.sub(r"\s+", "_", member) for member in members]
    return {"flag_values": list(members.values()), "flag_meanings": " ".join(meanings)}


def _from_netcdf(variable: Variable, version: int) -> dict[str, Any]:
    filters = variable.filters
    if version == 3 or "compression" not in filters:
        return {"compressors": None}
    codecs = {"compressors": compressor(filters, version)}
    if filters["shuffle"] and variable.dtype.kind in "fiu":
        codecs["filters"] = [numcodecs.Shuffle(variable.dtype.itemsize)]
    return codecs


def compressor(filters: dict[str, Any], version: int | None) -> Any:
    """Return the codec for a compression in netCDF4's words. Zarr 3 has zlib as gzip."""
    if "compression" not in filters:
        return None
    name = filters["compression"]
    level = filters["complevel"]
    if version == 3:
        codec = zarr.codecs.ZstdCodec if name == "zstd" else zarr.codecs.GzipCodec
        return codec(level=level)
    return _COMPRESSORS[name](level)


def as_json(attrs: dict[str, Any]) -> dict[str, Any]:
    return {name: _json_value(value) for name, value in attrs.items()}


def _json_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return value.decode("latin-1") if isinstance(value, bytes) else value


def shifting_coordinates(tree: Tree) -> dict[Key, Variable]:
    """Return the coordinates packed by a float32, which JSON would turn into another number.

    xarray would then decode other labels from them, so they are stored unpacked.
    """
    found = {}
    for path, group in tree.items():
        listed = " ".join(str(v.attrs.get("coordinates", "")) for v in group.variables.values())
        for name, variable in group.variables.items():
            by_float32 = any(isinstance(variable.attrs.get(k), np.float32) for k in packing.PACKING)
            if by_float32 and (variable.dims == (name,) or name in listed.split()):
                found[path, name] = variable
    return found


def unpack(variable: Variable, raw: Array) -> Array:
    """Return the values that xarray decodes from the input."""
    names = (*packing.PACKING, *missing.MARKERS, "_Unsigned")
    attrs = {name: variable.attrs[name] for name in names if name in variable.attrs}
    decoded = xr.decode_cf(xr.Dataset({"v": ("n", raw.ravel(), attrs)}))
    return decoded["v"].values.reshape(raw.shape)


def unpacked(variable: Variable) -> Variable:
    """Return the description of what `unpack` makes of a variable."""
    dtype = unpack(variable, np.zeros(1, variable.dtype)).dtype
    stale = (*packing.PACKING, *missing.marker_names(variable.attrs), "_Unsigned")
    attrs = {k: v for k, v in packing.without_range(variable.attrs).items() if k not in stale}
    return dataclasses.replace(variable, dtype=dtype, attrs=attrs)
