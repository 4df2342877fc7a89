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
_FLOAT32_TOLERANCE = 1e-6  # relative: some roundings of a float32
# From netcdf.h.
_NC_GLOBAL = -1
_NC_STRING = 12


class String(str):
    """Text of NetCDF 4's type string. C and Fortran read it by another call than characters."""


@functools.cache
def _type_inquiry() -> Any:
    """Return the C library's nc_inq_atttype, which netCDF4 does not offer; None if it is hidden."""
    extension = sys.modules[netCDF4.Dataset.__module__].__file__
    try:
        return ctypes.CDLL(extension).nc_inq_atttype
    except (OSError, AttributeError):
        return None


def _is_string(item: Any, name: str) -> bool:
    """The C library's numbers for an item are private. Without them, text counts as characters."""
    group = getattr(item, "_grpid", None)
    place = getattr(item, "_varid", None) if isinstance(item, netCDF4.Variable) else _NC_GLOBAL
    inquire = _type_inquiry()
    if inquire is None or group is None or place is None:
        return False
    kind = ctypes.c_int()
    inquire(group, place, name.encode(), ctypes.byref(kind))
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
    fitting_kinds = "fiu" if dtype.kind == "f" else "iu"
    found = {}
    for name in (*marker_names(attrs), *RANGES, "flag_values", "flag_masks"):
        value = np.asarray(attrs.get(name))
        if value.dtype.kind not in fitting_kinds:
            continue
        with np.errstate(over="ignore"):
            cast = value.astype(dtype)
        if np.allclose(cast, value, rtol=_FLOAT32_TOLERANCE, atol=0, equal_nan=True):
            found[name] = cast[()]
    return found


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
    items = value if isinstance(value, list) else [value]
    kinds = {type(item) for item in items}
    if kinds & {dict, list, bool, type(None)} or (len(kinds) > 1 and str in kinds):
        value = json.dumps(value)  # Zarr's attributes can be any JSON
    if isinstance(value, String):
        target.setncattr_string(name, str(value))
    elif isinstance(value, list) and kinds == {str}:
        target.setncattr_string(name, value)
    else:  # as bytes, since netCDF4 would make a string of text beyond ASCII
        target.setncattr(name, value.encode() if isinstance(value, str) else value)
