"""From stored numbers to physical ones with NaN at the gaps, for files and for xarray alike."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xgeb.arrays import DEFAULT_FILL, Array, float_type
from xgeb.cf.attributes import Attributes, Variable
from xgeb.cf.missing import MARKERS, gap_markers, is_marked
from xgeb.cf.packing import PACKING, as_meant, declared_range, meant_type, scale_and_offset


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
        values = meant = as_meant(raw, self.attrs)
        gaps = is_marked(meant, gap_markers(self.attrs, raw.dtype, self.prefilled))
        scale, offset = scale_and_offset(self.attrs)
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
    """Finishes what xarray's decoding left: the sign of integers, and the remaining markers."""

    markers: list[Any]  # in stored units
    stored: np.dtype[Any]
    meant: np.dtype[Any] | None  # the type that the values are still to be read as
    packing: tuple[float, float]  # the scale and offset that xarray has applied

    def __call__(self, block: Array) -> Array:
        if self.meant is not None:
            block = block.astype(self.meant) if block.dtype.kind in "iu" else self._resigned(block)
        values = block.astype(float_type(block.dtype))
        values[self._gaps(block)] = np.nan
        return values

    def _resigned(self, block: Array) -> Array:
        (scale, offset) = self.packing
        span = 256.0**self.stored.itemsize
        lowest = np.iinfo(self.meant or self.stored).min
        turns = np.floor(((block - offset) / scale - lowest + 0.5) / span)
        return (block - turns * span * scale).astype(block.dtype)

    def _gaps(self, block: Array) -> Array:
        if self.packing == (1, 0):
            return is_marked(block, self.markers)
        gaps = np.zeros(block.shape, bool)
        (scale, offset) = self.packing
        for marker in self.markers:
            near = 1e-6 * abs(marker) if self.stored.kind == "f" else 0.5
            gaps |= abs(block - np.float64(marker * scale + offset)) <= near * abs(scale)
        return gaps


def stored_attributes(variable: Variable) -> dict[Any, Any]:
    """Return the attributes, with those that xarray's decoding has moved to the encoding."""
    moved = (*MARKERS, *PACKING, "_Unsigned")
    return {k: v for k, v in variable.encoding.items() if k in moved} | variable.attrs


def masker(variable: xr.Variable) -> Masker | None:
    """Return what finishes the decoding of a variable, or None if nothing can be left to do."""
    encoding = variable.encoding
    attrs = stored_attributes(variable)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    meant = meant_type(attrs, stored)
    packing = scale_and_offset(encoding)
    markers = gap_markers(attrs, stored, prefilled="compressors" not in encoding)  # as Zarr's has
    # xarray has masked the markers that it took, unless they are text or of the other sign.
    taken = [encoding[name] for name in MARKERS if name in encoding]
    done = [m for value in taken for m in np.ravel(value).tolist()] if meant == stored else []
    if packing == (1, 0):
        done.append(DEFAULT_FILL)  # the pipeline itself knows it
    markers = [marker for marker in markers if marker == marker and marker not in done]
    unread = meant != stored and str(encoding.get("_Unsigned")) not in ("true", "false")
    if not (markers or unread):
        return None
    return Masker(markers, stored, meant if unread else None, packing)
