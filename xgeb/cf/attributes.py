"""Reading attributes, in whatever form a file or xarray's decoding has left them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xgeb.arrays import Array

Attributes = Mapping[Any, Any]
Variable = xr.Variable | xr.DataArray


def attribute(variable: Variable, name: str) -> Any:
    """Return an attribute, whether or not decoding has moved it to the encoding."""
    return variable.attrs.get(name, variable.encoding.get(name))


def text(variable: Variable, name: str) -> str:
    value = attribute(variable, name)
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    value = value.decode("latin-1") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def numbers(attrs: Attributes, name: str) -> Array:
    value = np.atleast_1d(attrs.get(name, []))
    return value if value.dtype.kind in "fiu" else np.zeros(0)
