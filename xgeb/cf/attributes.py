"""Reading attributes, in whatever form a file or xarray's decoding has left them."""

import re
from collections.abc import Hashable, Mapping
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


def words(name: Hashable) -> str:
    """Return a name in lower case, with spaces for its underscores and between its capitals."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced)).lower()


def description(name: Hashable, variable: Variable) -> str:
    """Return the words of all a variable's names."""
    long_name = text(variable, "long_name") or text(variable, "description")
    return " ; ".join(words(part) for part in (name, text(variable, "standard_name"), long_name))


def variables_of(obj: xr.DataArray | xr.Dataset) -> Mapping[Hashable, xr.Variable]:
    return obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
