"""How stored numbers stand for physical ones: their sign, scale and offset."""

from typing import Any

import numpy as np

from xgeb.arrays import Array, float_type
from xgeb.cf.attributes import Attributes

PACKING = ("scale_factor", "add_offset")


def meant_type(attrs: Attributes, stored: np.dtype[Any]) -> np.dtype[Any]:
    """Apply `_Unsigned`, by which a format stores a kind of integer that it lacks."""
    flag = str(attrs.get("_Unsigned")).lower()
    if stored.kind in "iu" and flag in ("true", "false"):
        return np.dtype(f"{'u' if flag == 'true' else 'i'}{stored.itemsize}")
    return stored


def as_meant(raw: Array, attrs: Attributes) -> Array:
    return raw.astype(meant_type(attrs, raw.dtype), copy=False)


def scale_and_offset(attrs: Attributes) -> tuple[float, float]:
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    try:
        return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])
    except (ValueError, IndexError):
        raise ValueError(
            f"scale_factor={scale!r} and add_offset={offset!r} must be numbers."
        ) from None


def unpacked_type(attrs: Attributes, stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 where that resolves the stored values with room to spare, else float64."""
    scale, offset = scale_and_offset(attrs)
    coarse = (scale, offset) != (1, 0) and abs(offset) > 2**20 * abs(scale)
    return np.dtype(float) if coarse else float_type(stored)
