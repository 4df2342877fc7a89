"""Which stored numbers mean missing, and what marks a gap in a result.

A marker is any such number: a `_FillValue`, a `missing_value`, or their like in other conventions.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from xgeb.arrays import DEFAULT_FILL, Array
from xgeb.cf.attributes import Attributes
from xgeb.cf.packing import PACKING, as_effective, effective_dtype, reinterpreted

MARKERS = ("_FillValue", "missing_value")
# What space physics, GDAL, HDF-EOS and others call them, in any case and with any underscores.
_OTHER_NAMES = re.compile(r"(fill|(f|code)?missing|bad|nodata)val(ue)?|(gdal)?nodata|missingdata")
_MAYBE_COUNTS = re.compile(r"(fill|(f|code)?missing|bad|nodata)val(ue)?s|missing")
_SMALLEST_SENTINEL = 999  # in magnitude: the shortest of the usual markers, such as -999 and 9999


def marker_names(attrs: Attributes) -> list[Any]:
    """Return the attributes that give a marker: CF's first, then those of other conventions."""
    standard = [name for name in MARKERS if name in attrs]
    others = [name for name in attrs if name not in MARKERS and _gives_marker(name, attrs)]
    return standard + others


def _gives_marker(name: Any, attrs: Attributes) -> bool:
    plain = re.sub(r"[\W_]", "", str(name)).lower()
    if _MAYBE_COUNTS.fullmatch(plain):  # it may say how many values are missing
        return any(
            not 0 <= number < _SMALLEST_SENTINEL for number in declared_markers(attrs, [name])
        )
    return bool(_OTHER_NAMES.fullmatch(plain))


def declared_markers(attrs: Attributes, names: Iterable[Any] = MARKERS) -> list[Any]:
    """Return the numbers that these attributes declare to mean missing."""
    found = []
    for name in names:
        for value in np.ravel(attrs.get(name, [])).tolist():
            with contextlib.suppress(TypeError, ValueError):  # it is no number
                found += _as_numbers(value)
    return found


def _as_numbers(value: Any) -> list[Any]:
    if isinstance(value, str):  # as in CDL: "-99.f, -88.f"
        without_suffixes = re.sub(r"(?<=[\d.])[fdsl]\b", "", value.lower())
        return [float(part) for part in without_suffixes.replace(", ", " ").split()]
    if isinstance(value, bool):
        return []
    return [value if isinstance(value, int) else float(value)]


def default_fill(stored: np.dtype[Any]) -> Any:
    """Return what NetCDF holds in a cell that was never written."""
    if stored.kind == "f":
        return DEFAULT_FILL
    limits = np.iinfo(stored)
    if stored.itemsize == 8:
        return limits.min + 2 if stored.kind == "i" else limits.max - 1
    return limits.min + 1 if stored.kind == "i" else limits.max


def gap_markers(attrs: Attributes, stored: np.dtype[Any], prefilled: bool) -> list[Any]:
    """Return every number that means missing, with the sign that the values are meant to have.

    NetCDF is `prefilled` with a default, and Zarr is not. Bytes use every value for data, and so do
    integers whose sign is reinterpreted, as by `_Unsigned`.
    """
    markers = declared_markers(attrs, marker_names(attrs))
    effective = effective_dtype(attrs, stored)
    if effective != stored:
        return [reinterpreted(marker, stored, effective) for marker in markers]
    if prefilled and "_FillValue" not in attrs and stored.kind in "fiu" and stored.itemsize > 1:
        markers.append(default_fill(stored))
    return markers


def is_marked(values: Array, markers: list[Any]) -> Array:
    """Compare in the values' own type, as the file did: 1e20 differs from its float32."""
    marked = np.zeros(values.shape, bool)
    for marker in markers:
        with np.errstate(over="ignore"):
            marked |= values == marker
    return marked


def fill_value(stored: dict[str, Any], dtype: np.dtype[Any], bounds: Any) -> Any:
    """Return the one marker of a result: the source's, unless a real value could equal it."""
    if all(stored.get(key) is None for key in (*PACKING, "_Unsigned")):
        for marker in declared_markers(stored, marker_names(stored)):
            if (
                _SMALLEST_SENTINEL <= abs(marker) <= float(np.finfo(dtype).max)
                and marker not in bounds
            ):
                return dtype.type(marker)
    return dtype.type(np.nan)


@dataclasses.dataclass(frozen=True)
class FillValueReplacer:
    """Replaces a file's own markers of missing values by another."""

    attrs: Attributes
    prefilled: bool
    marker: Any
    description: str  # of the variable and its file, for the message

    def __call__(self, raw: Array) -> Array:
        markers = gap_markers(self.attrs, raw.dtype, self.prefilled)
        marked = is_marked(as_effective(raw, self.attrs), markers)
        if any(math.isnan(marker) for marker in markers):
            marked |= np.isnan(raw)
        if (raw[~marked] == self.marker).any():
            raise ValueError(
                f"{self.description} holds {self.marker} as data, which must mark the gaps of the "
                "joined files. Give them all one _FillValue."
            )
        return np.where(marked, self.marker, raw)
