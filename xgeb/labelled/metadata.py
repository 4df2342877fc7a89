"""The attributes and encoding of a result, such that writing it loses nothing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xgeb.cf.attributes import Variable
from xgeb.cf.decoding import stored_attributes
from xgeb.cf.links import ROLES
from xgeb.cf.missing import MARKERS, declared_markers, fill_value, marker_names
from xgeb.cf.packing import describes_rounding
from xgeb.cf.ranges import RANGES

RECORD = "xgeb"  # the attribute that holds the method and its settings
# Everything else in an encoding is packing, rounding, or chunks and codecs that no longer fit.
_KEPT_ENCODING = ("zlib", "complevel", "shuffle", "fletcher32", *ROLES)


def result_attributes(source: dict[Any, Any], record: str) -> dict[Hashable, Any]:
    """Return the source's attributes, less those that became untrue, and the record."""
    untrue = (*marker_names(source), *RANGES, "_Unsigned")
    attrs = {k: v for k, v in source.items() if k not in untrue and not describes_rounding(k)}
    attrs[RECORD] = f"{source[RECORD]}\n{record}" if RECORD in source else record
    return attrs


def result_encoding(source: Variable, dtype: np.dtype[Any], bounds: Any) -> dict[Hashable, Any]:
    encoding: dict[Hashable, Any] = {
        k: v for k, v in source.encoding.items() if k in _KEPT_ENCODING
    }
    return encoding | {"_FillValue": fill_value(stored_attributes(source), dtype, bounds)}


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
