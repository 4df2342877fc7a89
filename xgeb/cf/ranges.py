"""Valid ranges, which may be in stored units or in physical ones."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.cf.attributes import Attributes, numbers
from xgeb.cf.packing import meant_type, range_ends, scale_and_offset, wrapped

Range = tuple[float, float]

# These describe the noisy values, often in packed units. A reader would mask results by them.
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")


def declared_range(attrs: Attributes, stored: np.dtype[Any]) -> tuple[Range, bool]:
    """Return the valid range, and whether it is in stored units: the attribute's type tells."""
    low, high = range_ends(attrs)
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
    elif end.dtype.kind != "f" and (meant := meant_type(attrs, stored)) != stored:
        return float(wrapped(int(end[0]), stored, meant))
    return otherwise if np.isnan(end[0]) else float(end[0])


def valid_range(attrs: Attributes, stored: np.dtype[Any]) -> Range:
    """Return the valid range in physical units; infinite where none is declared."""
    (low, high), in_stored_units = declared_range(attrs, stored)
    scale, offset = scale_and_offset(attrs) if in_stored_units else (1, 0)
    ends = (low * scale + offset, high * scale + offset) if scale else (-np.inf, np.inf)
    return min(ends), max(ends)


def without_range(attrs: Attributes) -> dict[str, Any]:
    return {name: value for name, value in attrs.items() if name not in RANGES}


def in_other_units(attrs: Attributes) -> dict[str, Any]:
    """Return the attributes with a packed range taken as physical, or a physical one as packed."""
    other = {}
    for name in ("valid_range", "valid_min", "valid_max"):
        if (ends := numbers(attrs, name)).size and (abs(ends) < 2**63).all():
            other[name] = ends.astype(np.int64 if ends.dtype.kind == "f" else float)
    return without_range(attrs) | other
