"""Which stored numbers mean missing, and what marks a gap in a result."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import DEFAULT_FILL, Array
from xgeb.cf.attributes import Attributes
from xgeb.cf.packing import PACKING, meant_type

MARKERS = ("_FillValue", "missing_value")


def declared_markers(attrs: Attributes) -> list[Any]:
    """Return the numbers that the attributes declare to mean missing."""
    found = []
    for value in (v for key in MARKERS for v in np.atleast_1d(attrs.get(key, [])).tolist()):
        with contextlib.suppress(TypeError, ValueError):  # some files write the number as text
            found.append(value if isinstance(value, int) else float(value))
    return found


def implied_markers(attrs: Attributes, stored: np.dtype[Any]) -> list[Any]:
    """Return what NetCDF holds in a cell that was never written, where that means missing.

    Bytes use every value for data. So do integers that `_Unsigned` turns into the other kind.
    """
    if "_FillValue" in attrs or meant_type(attrs, stored) != stored:
        return []
    if stored.kind == "f":
        return [DEFAULT_FILL]
    if stored.kind not in "iu" or stored.itemsize == 1:
        return []
    wide, limits = stored.itemsize == 8, np.iinfo(stored)
    return [limits.min + 1 + wide if stored.kind == "i" else limits.max - wide]


def gap_markers(attrs: Attributes, stored: np.dtype[Any]) -> list[Any]:
    """Return every stored number that means missing."""
    return declared_markers(attrs) + implied_markers(attrs, stored)


def is_marked(values: Array, markers: list[Any]) -> Array:
    """Compare in the values' own type, as the file did: 1e20 differs from its float32."""
    marked = np.zeros(values.shape, bool)
    for marker in markers:
        with np.errstate(over="ignore"):
            marked |= values == marker
    return marked


def fill_value(stored: dict[str, Any], dtype: np.dtype[Any], bounds: Any) -> Any:
    """Return the one marker of a result: the source's, unless a real value could equal it."""
    if all(stored.get(key) is None for key in PACKING):
        for marker in declared_markers(stored):
            if 999 <= abs(marker) <= float(np.finfo(dtype).max) and marker not in bounds:
                return dtype.type(marker)
    return dtype.type(np.nan)


@dataclasses.dataclass(frozen=True)
class Remarker:
    """Replaces several markers of missing values by one."""

    markers: list[Any]
    marker: Any

    def __call__(self, raw: Array) -> Array:
        marked = is_marked(raw, self.markers)
        if any(marker != marker for marker in self.markers):
            marked |= np.isnan(raw)
        return np.where(marked, self.marker, raw)
