"""Valid ranges, which may be in stored units or in physical ones."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.cf.attributes import Attributes, numbers
from xgeb.cf.packing import as_meant, scale_and_offset

Range = tuple[float, float]

# These describe the noisy values, often in packed units. A reader would mask results by them.
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")


def declared_range(attrs: Attributes, stored: np.dtype[Any]) -> tuple[Range, bool]:
    """Return the valid range, and whether it is in stored units: the attribute's type tells."""
    low, high = numbers(attrs, "valid_min"), numbers(attrs, "valid_max")
    if (both := numbers(attrs, "valid_range")).size == 2:
        low, high = both[:1], both[1:]
    in_floats = any(end.size and end.dtype.kind == "f" for end in (low, high))
    physical = scale_and_offset(attrs) != (1, 0) and stored.kind in "iu" and in_floats
    limits = _limit(low, attrs, stored, -np.inf), _limit(high, attrs, stored, np.inf)
    return (min(limits), max(limits)), not physical


def _limit(end: Array, attrs: Attributes, stored: np.dtype[Any], otherwise: float) -> float:
    if not end.size:
        return otherwise
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            end = end.astype(stored)
    elif end.dtype.kind == "i" and end[0] < 0 and "_Unsigned" in attrs:
        end = as_meant(end.astype(stored), attrs)
    return otherwise if np.isnan(end[0]) else float(end[0])


def valid_range(attrs: Attributes, stored: np.dtype[Any]) -> Range:
    """Return the valid range in physical units; infinite where none is declared."""
    (low, high), in_stored_units = declared_range(attrs, stored)
    scale, offset = scale_and_offset(attrs) if in_stored_units else (1, 0)
    ends = (low * scale + offset, high * scale + offset) if scale else (-np.inf, np.inf)
    return min(ends), max(ends)
