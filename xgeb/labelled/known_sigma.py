"""The user's `sigma`, checked against the data that it describes."""

import math
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xgeb.cf import units
from xgeb.cf.attributes import VariableLike, text
from xgeb.labelled import duck_arrays, reading
from xgeb.settings import Settings


def noise_level(
    sigma: object, array: xr.DataArray, dim: Hashable, settings: Settings
) -> xr.Variable:
    """Return `sigma` in the units of the data, ready to broadcast against them."""
    known = _as_variable(sigma, array, dim)
    _check_settings(known, dim, settings)
    return known.set_dims(array.dims)


def _as_variable(sigma: object, array: xr.DataArray, dim: Hashable) -> xr.Variable:
    if isinstance(sigma, np.ndarray) and sigma.ndim == 0:
        sigma = sigma.item()
    sigma = plain_sigma(sigma)
    if isinstance(sigma, xr.DataArray):
        known = _aligned(sigma, array)
        factor = conversion(sigma, array)
        return known if factor == 1 else known * factor
    if not isinstance(sigma, numbers.Real) or isinstance(sigma, bool):
        raise TypeError(
            f"sigma must be a number or a DataArray, not {type(sigma).__name__}. "
            f"Name an array's dimensions, as in xr.DataArray(sigma, dims={dim!r})."
        )
    if not 0 <= float(sigma) < math.inf:
        raise ValueError(f"sigma={sigma} must be finite and not negative, or None to estimate it.")
    return xr.Variable((), float(sigma))


def _check_settings(known: xr.Variable, dim: Hashable, settings: Settings) -> None:
    """Refuse the options that contradict a known sigma."""
    if dim in known.dims and settings.method.random_design:
        name = settings.method.name
        raise ValueError(
            f"sigma varies along {dim!r}, but method {name!r} is defined for one noise "
            "level in a series. Use method='geb'."
        )
    if settings.noise == "counts":
        raise ValueError("noise='counts' takes its level from the counts. Leave out sigma=.")
    if dim not in known.dims and settings.noise == "varying":
        raise ValueError(
            f"sigma is constant along {dim!r}, but noise='varying' says that it is not. "
            f"Leave out one of them, or give a sigma that has the dimension {dim!r}."
        )


def plain_sigma(sigma: Any) -> Any:
    """Return pint's quantities as DataArrays whose attribute gives their units."""
    if duck_arrays.is_quantity(sigma) and not np.ndim(sigma):
        return xr.DataArray(sigma.magnitude, attrs={"units": duck_arrays.units_text(sigma)})
    return duck_arrays.plain_array(sigma)


def conversion(sigma: VariableLike, data: VariableLike) -> float:
    """Return the factor from sigma's units to those of the data; 1 if either states none."""
    own = text(sigma, "units")
    wanted = text(data, "units")
    factor = units.ratio(own, wanted) if own and wanted else 1
    if factor is None:
        raise ValueError(
            f"sigma is in {own!r}, which cannot be converted to the {wanted!r} of the data: they "
            "are of different kinds, or a spelling is unknown or has two meanings. Give sigma in "
            f"the data's units, and set its attribute 'units' to {wanted!r}."
        )
    return float(factor)


def _aligned(sigma: xr.DataArray, array: xr.DataArray) -> xr.Variable:
    if sigma.dtype.kind not in "fiu":
        raise TypeError(f"sigma has values of type {sigma.dtype}. It must hold real numbers.")
    known = reading.aligned("sigma", sigma, array, "sigma.reindex_like(data)")
    if known.chunks is None:
        bad = known.values[(known.values < 0) | np.isinf(known.values)]
        if bad.size:
            raise ValueError(f"sigma holds {bad[0]}. It must be finite and not negative.")
    return known
