"""The attributes and encoding of a result, such that writing it loses nothing."""

import contextlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xgeb.labelled.roles import Variable, attribute

RECORD = "xgeb"  # the attribute that holds the method and its settings
MARKERS = ("_FillValue", "missing_value")
PACKING = ("scale_factor", "add_offset")
# These describe the noisy values, often in packed units. A reader would mask results by them.
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")
# Everything else in an encoding is packing, rounding, or chunks and codecs that no longer fit.
_KEPT_ENCODING = ("zlib", "complevel", "shuffle", "fletcher32", "coordinates", "grid_mapping")


def result_attributes(source: dict[Any, Any], record: str) -> dict[Hashable, Any]:
    """Return the source's attributes, less those that became untrue, and the record."""
    attrs = {k: v for k, v in source.items() if k not in (*MARKERS, *RANGES, "_Unsigned")}
    attrs[RECORD] = f"{source[RECORD]}\n{record}" if RECORD in source else record
    return attrs


def result_encoding(source: Variable, dtype: np.dtype[Any], bounds: Any) -> dict[Hashable, Any]:
    encoding: dict[Hashable, Any] = {
        k: v for k, v in source.encoding.items() if k in _KEPT_ENCODING
    }
    stored = {key: attribute(source, key) for key in MARKERS + PACKING}
    return encoding | {"_FillValue": fill_value(stored, dtype, bounds)}


def fill_value(stored: dict[str, Any], dtype: np.dtype[Any], bounds: Any) -> Any:
    """Return the one marker of a result: the source's, unless a real value could equal it."""
    if all(stored.get(key) is None for key in PACKING):
        for marker in markers(stored):
            if 999 <= abs(marker) <= float(np.finfo(dtype).max) and marker not in bounds:
                return dtype.type(marker)
    return dtype.type(np.nan)


def markers(attrs: dict[Any, Any]) -> list[Any]:
    """Return the numbers that the attributes declare to mean missing."""
    found = []
    for value in (v for key in MARKERS for v in np.atleast_1d(attrs.get(key, [])).tolist()):
        with contextlib.suppress(TypeError, ValueError):  # some files write the number as text
            found.append(value if isinstance(value, int) else float(value))
    return found


def with_one_marker(variable: xr.Variable) -> xr.Variable:
    """Return a variable that xarray can write, and write again: its markers agree."""
    declared = markers(variable.encoding) if variable.dtype.kind in "fiu" else []
    if "missing_value" not in variable.encoding or not declared or "_FillValue" in variable.attrs:
        return variable
    if "_FillValue" in variable.encoding and len(set(declared)) == 1:
        return variable
    variable = variable.copy(deep=False)
    variable.encoding.update(dict.fromkeys(MARKERS, declared[0]))
    return variable
