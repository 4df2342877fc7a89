"""The attributes and encoding of a result, such that writing it loses nothing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xgeb.cf.attributes import Variable, attribute
from xgeb.cf.missing import MARKERS, declared_markers, fill_value
from xgeb.cf.packing import PACKING
from xgeb.cf.ranges import RANGES

RECORD = "xgeb"  # the attribute that holds the method and its settings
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


def with_one_marker(variable: xr.Variable) -> xr.Variable:
    """Return a variable that xarray can write, and write again: its markers agree."""
    declared = declared_markers(variable.encoding) if variable.dtype.kind in "fiu" else []
    if "missing_value" not in variable.encoding or not declared or "_FillValue" in variable.attrs:
        return variable
    if "_FillValue" in variable.encoding and len(set(declared)) == 1:
        return variable
    variable = variable.copy(deep=False)
    variable.encoding.update(dict.fromkeys(MARKERS, declared[0]))
    return variable
