"""Gaps that xarray leaves in the values: undecoded markers, and NetCDF's default integer fill."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xgeb.jit import Array
from xgeb.labelled import metadata
from xgeb.series.block import float_type


def default_fill(dtype: np.dtype[Any]) -> list[int]:
    """Return what NetCDF holds in an unwritten integer cell. Bytes use every value for data."""
    if dtype.kind not in "iu" or dtype.itemsize == 1:
        return []
    wide, limits = dtype.itemsize == 8, np.iinfo(dtype)
    return [limits.min + 1 + wide if dtype.kind == "i" else limits.max - wide]


def is_marked(values: Array, markers: list[Any]) -> Array:
    """Compare in the values' own type, as the file did: 1e20 differs from its float32."""
    marked = np.zeros(values.shape, bool)
    for marker in markers:
        with np.errstate(over="ignore"):
            marked |= values == marker
    return marked


def unsigned(values: Array, attrs: dict[Any, Any]) -> Array:
    """Apply the `_Unsigned` convention, by which NetCDF 3 stores unsigned integers."""
    if values.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        return values.astype(f"u{values.itemsize}")
    return values


@dataclasses.dataclass(frozen=True)
class Masker:
    """Turns a block's hidden gaps into NaN."""

    attrs: dict[Any, Any]
    exact: list[Any]
    unpacked: tuple[float, float] | None  # the default fill once unpacked, and half a step

    def __call__(self, block: Array) -> Array:
        gaps = is_marked(block, self.exact)
        if self.unpacked is not None:
            gaps |= np.abs(block - self.unpacked[0]) < self.unpacked[1]
        values = unsigned(block, self.attrs).astype(float_type(block.dtype))
        values[gaps] = np.nan
        return values


def masker(variable: xr.Variable) -> Masker | None:
    """Return what finds this variable's hidden gaps, or None where it can have none."""
    exact, unpacked, encoding = metadata.markers(variable.attrs), None, variable.encoding
    if isinstance(encoding.get("missing_value"), str):  # xarray compared the values with the text
        exact += metadata.markers(encoding)
    if all("_FillValue" not in d and "_Unsigned" not in d for d in (variable.attrs, encoding)):
        fill = default_fill(np.dtype(encoding.get("dtype", variable.dtype)))
        if fill and variable.dtype.kind == "f":
            step = float(encoding.get("scale_factor", 1))
            unpacked = fill[0] * step + float(encoding.get("add_offset", 0)), abs(step) / 2
        else:
            exact += fill
    attrs = {k: v for k, v in variable.attrs.items() if k == "_Unsigned"}
    return Masker(attrs, exact, unpacked) if exact or unpacked or attrs else None
