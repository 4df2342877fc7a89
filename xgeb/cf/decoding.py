"""From stored numbers to physical ones with NaN at the gaps, for files and for xarray alike."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xgeb.arrays import Array, float_type
from xgeb.cf.attributes import Attributes
from xgeb.cf.missing import declared_markers, gap_markers, implied_markers, is_marked
from xgeb.cf.packing import as_meant, scale_and_offset
from xgeb.cf.ranges import declared_range


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Unpacks values as a file stores them.

    With `check_range`, values outside the valid range become infinite. They are gaps too, and can
    still be counted after any number of passes.
    """

    attrs: Attributes
    dtype: np.dtype[Any]  # of the result
    check_range: bool = False
    conversion: tuple[float, float] = (1, 0)  # to other time units

    def __call__(self, raw: Array) -> Array:
        gaps = is_marked(raw, gap_markers(self.attrs, raw.dtype))
        values = meant = as_meant(raw, self.attrs)
        for scale, offset in (scale_and_offset(self.attrs), self.conversion):
            if (scale, offset) != (1, 0):
                values = np.multiply(values, scale, dtype=float)
                values += offset
        outside = None
        if self.check_range:
            gaps |= ~np.isfinite(raw)
            outside = self._outside(raw.dtype, meant, values)
        values = np.require(values, self.dtype, "W")
        if outside is not None:
            values[outside] = np.inf
        values[gaps] = np.nan
        return values

    def _outside(self, stored: np.dtype[Any], meant: Array, physical: Array) -> Array | None:
        (low, high), in_stored_units = declared_range(self.attrs, stored)
        if (low, high) == (-np.inf, np.inf):
            return None
        if in_stored_units:
            return (meant < low) | (meant > high)
        slack = abs(scale_and_offset(self.attrs)[0]) / 2
        return (physical < low - slack) | (physical > high + slack)


@dataclasses.dataclass(frozen=True)
class Masker:
    """Finishes what xarray's decoding left: it turns the remaining markers into NaN."""

    attrs: Attributes
    exact: list[Any]
    unpacked: tuple[float, float] | None  # the default fill once unpacked, and half a step

    def __call__(self, block: Array) -> Array:
        gaps = is_marked(block, self.exact)
        if self.unpacked is not None:
            gaps |= np.abs(block - self.unpacked[0]) < self.unpacked[1]
        values = as_meant(block, self.attrs).astype(float_type(block.dtype))
        values[gaps] = np.nan
        return values


def masker(variable: xr.Variable) -> Masker | None:
    """Return what finds the gaps that xarray left in the values, or None if there can be none."""
    exact, unpacked, encoding = declared_markers(variable.attrs), None, variable.encoding
    if isinstance(encoding.get("missing_value"), str):  # xarray compared the values with the text
        exact += declared_markers(encoding)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    # The pipeline itself knows the default fill of floats.
    implied = implied_markers(encoding | variable.attrs, stored) if stored.kind != "f" else []
    if implied and variable.dtype.kind == "f":
        scale, offset = scale_and_offset(encoding)
        unpacked = implied[0] * scale + offset, abs(scale) / 2
    else:
        exact += implied
    attrs = {k: v for k, v in variable.attrs.items() if k == "_Unsigned"}
    return Masker(attrs, exact, unpacked) if exact or unpacked or attrs else None
