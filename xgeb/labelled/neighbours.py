"""The user's `across`, checked against the data."""

import dataclasses
from collections.abc import Hashable, Iterable

import xarray as xr

from xgeb.labelled.layout import Layout
from xgeb.options import Settings


def check_found(settings: Settings, dims: Iterable[Hashable]) -> None:
    """Refuse a name that is none of the dimensions of what is to be denoised."""
    dims = list(dict.fromkeys(dims))
    if unknown := [name for name in settings.across if name not in dims]:
        raise ValueError(
            f"across={unknown[0]!r} is not a dimension of the data to denoise. "
            f"Choose from {', '.join(map(repr, dims))}."
        )


def narrowed(settings: Settings, array: xr.DataArray, layout: Layout) -> Settings:
    """Return the settings with those of the dimensions that this variable has."""
    if layout.dim in settings.across:
        raise ValueError(
            f"across={layout.dim!r} is the dimension that the series run along. Name the "
            "dimensions that lead from one series to the next, or another dim=."
        )
    across = tuple(name for name in settings.across if name in array.dims)
    if twice := [name for name in across if array.dims.count(name) > 1]:
        raise ValueError(f"The dimension {twice[0]!r} appears twice in {array.dims}. Rename one.")
    if across and (len(layout.segments) != 1 or layout.unassigned is not None):
        raise ValueError(
            f"across={across[0]!r} cannot be used on a ragged array, whose series do not share "
            "their steps. Leave it out, or denoise each of them by itself."
        )
    return dataclasses.replace(settings, across=across)
