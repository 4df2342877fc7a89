"""NetCDF's attributes, with the types that they have in the file."""

import ctypes
import functools
import json
import sys
from typing import Any

import netCDF4
import numpy as np

from xgeb.cf.missing import marker_names
from xgeb.cf.packing import RANGES

_RESERVED = ("_NCProperties", "_IsNetcdf4", "_SuperblockVersion", "_Netcdf4", "_Format", "_nczarr")
_NC_GLOBAL = -1
_NC_STRING = 12


class String(str):
    """Text of NetCDF 4's type string. C and Fortran read it by another call than characters."""


@functools.cache
def _type_inquiry() -> Any:
    """Return the C library's nc_inq_atttype, which netCDF4 does not offer; None if it is hidden."""
    extension = sys.modules[netCDF4.Dataset.__module__].__file__
    return getattr(ctypes.CDLL(extension), "nc_inq_atttype", None)


def _is_string(item: Any, name: str) -> bool:
    kind = ctypes.c_int()
    place = item._varid if isinstance(item, netCDF4.Variable) else _NC_GLOBAL
    if inquire := _type_inquiry():
        inquire(item._grpid, place, name.encode(), ctypes.byref(kind))
    return kind.value == _NC_STRING


def read(item: Any) -> dict[str, Any]:
    return {name: _read(item, name) for name in item.ncattrs()}


def _read(item: Any, name: str) -> Any:
    try:
        value = item.getncattr(name)
    except KeyError:
        raise TypeError(
            f"The attribute {name!r} of {item.name} has a type that cannot be read, and would be "
            "lost. Remove it first, as with ncatted."
        ) from None
    if not isinstance(value, str):
        return value
    if "\ufffd" in value:  # not UTF-8, so keep its bytes
        return item.getncattr(name, encoding="latin-1").encode("latin-1")
    return String(value) if _is_string(item, name) else value


def retyped(attrs: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """Give JSON's numbers the variable's type again, where CF and other readers require it."""
    names = (*marker_names(attrs), *RANGES, "flag_values", "flag_masks")
    numbers = {name: np.asarray(attrs[name]) for name in names if name in attrs}
    fitting = "fiu" if dtype.kind == "f" else "iu"
    with np.errstate(over="ignore"):
        cast = {name: v.astype(dtype) for name, v in numbers.items() if v.dtype.kind in fitting}
    return {
        k: v[()] for k, v in cast.items() if np.allclose(v, numbers[k], 1e-6, 0, equal_nan=True)
    }


def write(target: Any, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        if name.startswith(_RESERVED):
            continue
        try:
            _write(target, name, value)
        except (AttributeError, TypeError) as error:
            raise ValueError(
                f"NetCDF cannot hold the attribute {name!r} of {target.name} ({error}). "
                "Rename it, or write to a .zarr."
            ) from None


def _write(target: Any, name: str, value: Any) -> None:
    kinds = {type(item) for item in (value if isinstance(value, list) else [value])}
    if kinds & {dict, list, bool, type(None)} or (len(kinds) > 1 and str in kinds):
        value = json.dumps(value)  # Zarr's attributes can be any JSON
    if isinstance(value, String):
        target.setncattr_string(name, str(value))
    elif isinstance(value, list) and kinds == {str}:
        target.setncattr_string(name, value)
    else:  # as bytes, since netCDF4 would make a string of text beyond ASCII
        target.setncattr(name, value.encode() if isinstance(value, str) else value)
