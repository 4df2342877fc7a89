"""From stored numbers to physical ones with NaN at the gaps, for files and for xarray alike.

Which decoder applies depends on who has read the values, and on where they go:

- `Decoder` takes the raw numbers that xgeb itself reads from a file, and does all the decoding.
- `Masker` takes the values of an xarray object, and does only what xarray has left undone.
- `missing.FillValueReplacer` takes raw numbers that are copied from several files into one. They
  stay packed, and only their fill value changes.
- `archive.formats.zarr_layout.unpack` takes a packed coordinate on its way into a Zarr store. It
  calls xarray's decoding, because the labels must be those that xarray reads from the input.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

from xgeb.arrays import DEFAULT_FILL, Array, float_type
from xgeb.cf.attributes import Attributes, VariableLike
from xgeb.cf.missing import MARKERS, gap_markers, is_marked
from xgeb.cf.packing import (
    NOT_PACKED,
    PACKING,
    as_effective,
    declared_range,
    effective_dtype,
    scale_and_offset,
)

# How near an unpacked value must lie to a marker, in stored units, to have been that marker.
_FLOAT_TOLERANCE = 1e-6  # relative: some roundings of a float32
_INTEGER_TOLERANCE = 0.5


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Unpacks values as a file stores them.

    With `check_range`, values outside the valid range become infinite. They are gaps too, and can
    still be counted after any number of passes.
    """

    attrs: Attributes
    dtype: np.dtype[Any]  # of the result
    prefilled: bool  # whether cells that were never written hold NetCDF's default
    check_range: bool = False

    def __call__(self, raw: Array) -> Array:
        packed = as_effective(raw, self.attrs)
        gaps = is_marked(packed, gap_markers(self.attrs, raw.dtype, self.prefilled))
        scale, offset = scale_and_offset(self.attrs)
        values = packed
        if (scale, offset) != NOT_PACKED:
            values = np.multiply(packed, scale, dtype=float)
            values += offset
        outside = None
        if self.check_range:
            gaps |= ~np.isfinite(raw)
            outside = self._outside(raw.dtype, packed, values)
        values = np.require(values, self.dtype, "W")
        if outside is not None:
            values[outside] = np.inf
        values[gaps] = np.nan
        return values

    def _outside(self, stored: np.dtype[Any], packed: Array, physical: Array) -> Array | None:
        """Return where the values leave the valid range; None if there is no such range."""
        (low, high), in_stored_units = declared_range(self.attrs, stored)
        if (low, high) == (-np.inf, np.inf):
            return None
        if in_stored_units:
            return (packed < low) | (packed > high)
        scale, _ = scale_and_offset(self.attrs)
        slack = abs(scale) / 2  # packing may have rounded a valid value this far
        return (physical < low - slack) | (physical > high + slack)


@dataclasses.dataclass(frozen=True)
class Masker:
    """Finishes what xarray's decoding left: the sign of integers, and the remaining markers."""

    markers: list[Any]  # in stored units
    stored: np.dtype[Any]
    effective: np.dtype[Any] | None  # the type that the values are still to be read as
    packing: tuple[float, float]  # the scale and offset that xarray has applied

    def __call__(self, block: Array) -> Array:
        if self.effective is not None:
            if block.dtype.kind in "iu":
                block = block.astype(self.effective)
            else:
                block = self._with_effective_sign(block)
        values = block.astype(float_type(block.dtype))
        values[self._gaps(block)] = np.nan
        return values

    def _with_effective_sign(self, block: Array) -> Array:
        """Correct the floats that xarray has made of integers with the wrong sign."""
        scale, offset = self.packing
        span = 256.0**self.stored.itemsize
        lowest = np.iinfo(self.effective or self.stored).min
        packed = (block - offset) / scale
        wraps = np.floor((packed - lowest + _INTEGER_TOLERANCE) / span)
        return (block - wraps * span * scale).astype(block.dtype)

    def _gaps(self, block: Array) -> Array:
        if self.packing == NOT_PACKED:
            return is_marked(block, self.markers)
        gaps = np.zeros(block.shape, bool)
        scale, offset = self.packing
        for marker in self.markers:
            tolerance = (
                _FLOAT_TOLERANCE * abs(marker) if self.stored.kind == "f" else _INTEGER_TOLERANCE
            )
            unpacked = np.float64(marker * scale + offset)
            gaps |= abs(block - unpacked) <= tolerance * abs(scale)
        return gaps


def stored_attributes(variable: VariableLike) -> dict[Any, Any]:
    """Return the attributes, with those that xarray's decoding has moved to the encoding."""
    moved = (*MARKERS, *PACKING, "_Unsigned")
    return {k: v for k, v in variable.encoding.items() if k in moved} | variable.attrs


def masker(variable: xr.Variable) -> Masker | None:
    """Return what finishes the decoding of a variable, or None if nothing can be left to do."""
    encoding = variable.encoding
    attrs = stored_attributes(variable)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    effective = effective_dtype(attrs, stored)
    packing = scale_and_offset(encoding)
    from_zarr = "compressors" in encoding
    masked = []
    if effective == stored:  # xarray has masked the markers that it took, unless they are text
        for name in MARKERS:
            if name in encoding:
                masked += np.ravel(encoding[name]).tolist()
    if packing == NOT_PACKED:
        masked.append(DEFAULT_FILL)  # the pipeline itself knows it
    markers = gap_markers(attrs, stored, prefilled=not from_zarr)
    markers = [marker for marker in markers if not math.isnan(marker) and marker not in masked]
    sign_is_applied = str(encoding.get("_Unsigned")) in ("true", "false")
    if effective != stored and not sign_is_applied:
        return Masker(markers, stored, effective, packing)
    return Masker(markers, stored, None, packing) if markers else None
