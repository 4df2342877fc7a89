"""How stored numbers stand for physical ones: their sign, scale, offset and valid range."""

from typing import Any

import numpy as np

from xgeb.arrays import Array, float_type
from xgeb.cf.attributes import Attributes, numbers

Range = tuple[float, float]

PACKING = ("scale_factor", "add_offset")
NOT_PACKED = (1, 0)  # as a scale and an offset
# A float32 has 24 bits. An offset of this many steps leaves it 4 to resolve a step with.
_LARGEST_FLOAT32_OFFSET = 2**20
# These say how the stored values were rounded or chunked, which no longer holds for a result.
_ROUNDING = ("least_significant_digit", "quantization", "_Quantize", "_ChunkSizes")
# These describe the noisy values, often in packed units. A reader would mask results by them.
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")


def describes_rounding(attribute: object) -> bool:
    return str(attribute).startswith(_ROUNDING)


def effective_dtype(attrs: Attributes, stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return the effective type: the stored one, or the same integers with the other sign.

    NetCDF 3 lacks unsigned integers, so it stores signed ones and says so in an attribute.
    """
    if stored.kind not in "iu":
        return stored
    unsigned = str(attrs.get("_Unsigned")).lower()
    if unsigned == "false":
        return np.dtype(f"i{stored.itemsize}")
    if unsigned == "true" or (stored.kind == "i" and _has_unsigned_range(attrs, stored)):
        return np.dtype(f"u{stored.itemsize}")
    return stored


def _has_unsigned_range(attrs: Attributes, stored: np.dtype[Any]) -> bool:
    """NetCDF's older way to say so is a valid range such as 0 to 255, or 0 to -1."""
    low, high = range_ends(attrs)
    if not high.size or high.dtype.kind == "f" or (low.size and low[0] < 0):
        return False
    top = int(high[0])
    span = 256**stored.itemsize
    if top < 0 and low.size:
        top += span
    if stored.itemsize == 1:
        return span // 2 <= top < span
    return top == span - 1


def range_ends(attrs: Attributes) -> tuple[Array, Array]:
    """Return the valid minimum and maximum as they are declared; either may be empty."""
    both = numbers(attrs, "valid_range")
    if both.size == 2:
        return both[:1], both[1:]
    return numbers(attrs, "valid_min"), numbers(attrs, "valid_max")


def reinterpreted(number: Any, stored: np.dtype[Any], effective: np.dtype[Any]) -> Any:
    """Return an attribute's number in the effective type, if it is written in the stored one."""
    own = np.iinfo(stored)
    wanted = np.iinfo(effective)
    if not own.min <= number <= own.max:
        return number
    return (number - wanted.min) % 256**effective.itemsize + wanted.min


def as_effective(raw: Array, attrs: Attributes) -> Array:
    return raw.astype(effective_dtype(attrs, raw.dtype), copy=False)


def scale_and_offset(attrs: Attributes) -> tuple[float, float]:
    scale = attrs.get("scale_factor", 1)
    offset = attrs.get("add_offset", 0)
    try:
        return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])
    except (ValueError, IndexError):
        raise ValueError(
            f"scale_factor={scale!r} and add_offset={offset!r} must be numbers."
        ) from None


def unpacked_type(attrs: Attributes, stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 where that resolves the stored values with room to spare, else float64."""
    scale, offset = scale_and_offset(attrs)
    if abs(offset) > _LARGEST_FLOAT32_OFFSET * abs(scale):
        return np.dtype(float)
    return float_type(stored)


def declared_range(attrs: Attributes, stored: np.dtype[Any]) -> tuple[Range, bool]:
    """Return the valid range, and whether it is in stored units: the attribute's type tells."""
    low, high = range_ends(attrs)
    in_floats = any(end.size and end.dtype.kind == "f" for end in (low, high))
    physical = scale_and_offset(attrs) != NOT_PACKED and stored.kind in "iu" and in_floats
    limits = _limit(low, attrs, stored, -np.inf), _limit(high, attrs, stored, np.inf)
    return (min(limits), max(limits)), not physical


def _limit(end: Array, attrs: Attributes, stored: np.dtype[Any], otherwise: float) -> float:
    if not end.size:
        return otherwise
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            end = end.astype(stored)
    elif end.dtype.kind != "f":
        effective = effective_dtype(attrs, stored)
        if effective != stored:
            return float(reinterpreted(int(end[0]), stored, effective))
    return otherwise if np.isnan(end[0]) else float(end[0])


def valid_range(attrs: Attributes, stored: np.dtype[Any]) -> Range:
    """Return the valid range in physical units; infinite where none is declared."""
    (low, high), in_stored_units = declared_range(attrs, stored)
    scale, offset = scale_and_offset(attrs) if in_stored_units else NOT_PACKED
    if not scale:
        return -np.inf, np.inf
    ends = (low * scale + offset, high * scale + offset)
    return min(ends), max(ends)


def without_range(attrs: Attributes) -> dict[str, Any]:
    return {name: value for name, value in attrs.items() if name not in RANGES}


def in_other_units(attrs: Attributes) -> dict[str, Any]:
    """Return the attributes with a packed range taken as physical, or a physical one as packed."""
    other = {}
    for name in ("valid_range", "valid_min", "valid_max"):
        ends = numbers(attrs, name)
        if ends.size and (abs(ends) < 2**63).all():  # they fit an int64
            other[name] = ends.astype(np.int64 if ends.dtype.kind == "f" else float)
    return without_range(attrs) | other
