"""pint's quantities and pandas' nullable numbers, as plain arrays; and the units put back."""

import sys
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xgeb.arrays import float_type
from xgeb.cf.attributes import text

ArrayOrDataset = TypeVar("ArrayOrDataset", xr.DataArray, xr.Dataset)


def is_quantity(value: object) -> bool:
    return "pint" in sys.modules and isinstance(value, sys.modules["pint"].Quantity)


def _quantity(variable: xr.Variable) -> Any:
    if "pint" not in sys.modules:
        return None
    # The public `.data` would read a lazily opened file, only to learn its type.
    data = variable._data if hasattr(variable, "_data") else variable.data
    return data if is_quantity(data) else None


def units_text(quantity: Any) -> str:
    return format(quantity.units, "D")  # in full words, whatever format the registry prefers


def plain_variable(variable: xr.Variable) -> xr.Variable:
    """Return the numbers alone, with their units as an attribute and NaN for pandas' NA."""
    quantity = _quantity(variable)
    if quantity is not None:
        attrs = variable.attrs | {"units": units_text(quantity)}
        return xr.Variable(variable.dims, quantity.magnitude, attrs, variable.encoding)
    if isinstance(variable.dtype, np.dtype) or variable.dtype.kind not in "fiu":
        return variable
    stored = np.dtype(variable.dtype.type if variable.dtype.kind == "f" else np.int64)
    values = variable.data.to_numpy(float_type(stored), na_value=np.nan)
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding | {"dtype": stored})


def plain_array(array: xr.DataArray) -> xr.DataArray:
    if not isinstance(array, xr.DataArray):  # the caller has the message for that
        return array
    array = _plain_coords(array)
    variable = plain_variable(array.variable)
    return array if variable is array.variable else as_array(array, variable)


def plain_dataset(dataset: xr.Dataset) -> xr.Dataset:
    dataset = _plain_coords(dataset)
    plain = {name: plain_variable(dataset.variables[name]) for name in dataset.data_vars}
    changed = {name: v for name, v in plain.items() if v is not dataset.variables[name]}
    return dataset.assign(changed) if changed else dataset


def _plain_coords(obj: ArrayOrDataset) -> ArrayOrDataset:
    found = {name: v for name, v in obj.coords.variables.items() if _quantity(v) is not None}
    return obj.assign_coords({k: plain_variable(v) for k, v in found.items()}) if found else obj


def as_array(like: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    """Return a variable as a DataArray, with the name and coordinates of `like`."""
    array = like.copy(deep=False, data=variable.data)
    array.attrs = variable.attrs
    array.encoding = variable.encoding
    return array


def with_units(result: xr.Variable, source: xr.Variable, spread: int = 0) -> xr.Variable:
    """Make a result a quantity if its source is one.

    It gets the source's units where `spread` is 0. Otherwise it gets those of a difference, to that
    power: 1 for a standard deviation, and 2 for a variance.
    """
    quantity = _quantity(source)
    if quantity is None:
        return result
    kind = type(quantity)
    units = quantity.units
    if spread:  # degrees Celsius have another unit for that
        units = (kind(0.0, units) - kind(0.0, units)).units ** spread
    attrs = {name: value for name, value in result.attrs.items() if name != "units"}
    return xr.Variable(result.dims, kind(result.data, units), attrs, result.encoding)


def analysis_with_units(analysis: xr.Dataset, source: xr.DataArray) -> xr.Dataset:
    """Make a quantity of each result of `analyze` that has the data's units, or their square."""
    analysis = analysis.assign_coords(source.coords)
    if _quantity(source.variable) is None:
        return analysis
    units = text(plain_variable(source.variable), "units")
    powers = {units: 1, f"({units})^2": 2}
    found = dict[Hashable, xr.Variable]()
    for name in analysis.data_vars:
        power = powers.get(text(analysis[name], "units"))
        if power:
            spread = 0 if name == "denoised" else power
            found[name] = with_units(analysis.variables[name], source.variable, spread)
    return analysis.assign(found)
