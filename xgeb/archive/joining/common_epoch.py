"""The times of several files, in one unit since one epoch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import File, Key
from xgeb.arrays import Array
from xgeb.cf import time_units, time_variables
from xgeb.cf.time_units import Retimer, TimeUnits
from xgeb.labelled.selection import label

Values = Callable[[File, Key], Array]  # reads a whole variable, as it is stored


@dataclasses.dataclass(frozen=True)
class Retiming:
    """The units that a variable's times are brought to."""

    key: Key
    units: TimeUnits
    whole: bool  # int64, or else float64
    grain: int  # the parts of a step that floats are rounded to, or 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int64 if self.whole else float)

    def recoder(self, file: File) -> Retimer:
        conversion = units_of(file, self.key).to(self.units)
        decoder = file.variable(self.key).decoder(np.dtype(float))
        return Retimer(decoder, conversion, self.whole, self.grain)


def _bounds(file: File, key: Key) -> list[Key]:
    """Return the variables that hold a coordinate's bounds."""
    attrs = file.variable(key).attrs
    path, name = key
    named = [str(attrs.get("bounds")), str(attrs.get("climatology"))]
    named += [f"{name}_bnds", f"{name}_bounds"]
    return [(path, n) for n in dict.fromkeys(named) if n in file.tree[path].variables]


def _parent(file: File, key: Key) -> Key:
    """Return the coordinate whose bounds a variable holds, or else the variable itself."""
    own = file.variable(key)
    if not own.dims or ("units" in own.attrs and not TimeUnits.of(own.attrs).counts_time):
        return key  # it has nothing to inherit that matters here
    variables = file.tree[key[0]].variables
    others = ((key[0], name) for name, other in variables.items() if other.dims == own.dims[:-1])
    return next((other for other in others if key in _bounds(file, other)), key)


def units_of(file: File, key: Key) -> TimeUnits:
    """Return a variable's units and calendar. Bounds inherit those, and an epoch that they lack."""
    inherited = file.variable(_parent(file, key)).attrs
    own = file.variable(key).attrs
    parent_has_epoch = time_variables.has_time_units(inherited.get("units"))
    if parent_has_epoch and not time_variables.has_time_units(own.get("units")):
        return TimeUnits.of(inherited)
    return TimeUnits.of(inherited | own)


def check_units(first: File, file: File, key: Key) -> None:
    """Refuse units that differ, unless they are times that can be converted."""
    wanted = units_of(first, key)
    own = units_of(file, key)
    problem = (
        f"{label(key)} is in {wanted.text!r} in {first.name}, and in {own.text!r} in {file.name}"
    )
    if own.counts_time and wanted.counts_time:
        try:
            own.to(wanted)
            return
        except ValueError as error:
            problem = f"{problem}, and {error}"
    elif own.text == wanted.text:
        return
    raise ValueError(f"{problem}. Convert one, or denoise each by itself.")


def find(files: list[File], key: Key, values: Values) -> Retiming | None:
    """Return how a variable's times come to the first file's epoch; None if they all have it."""
    first = units_of(files[0], key)
    if not first.counts_time:
        return None
    if all(units_of(file, key).to(first) == time_units.SAME for file in files):
        return None
    parent = _parent(files[0], key)
    family = [key]
    if units_of(files[0], parent) == first:  # a coordinate and its bounds keep one unit
        family = [parent, *_bounds(files[0], parent)]
    small = len(files[0].variable(family[0]).dims) == 1  # so it is cheap to read every value
    parts = [
        (units_of(file, member), _floats(file, member, values) if small else None)
        for member in family
        for file in files
    ]
    units, grain = time_units.common_units(parts)
    if not small:
        grain = 0
    variables = [file.variable(key) for file in files]
    integers = all(time_units.is_whole(v.attrs, v.dtype) for v in variables)
    whole = integers or units.is_tiny or grain == 1  # xarray rounds large counts in floats
    return Retiming(key, units, whole, grain)


def _floats(file: File, key: Key, values: Values) -> Array | None:
    """Return a variable's decoded times, or None if they are integers."""
    variable = file.variable(key)
    if time_units.is_whole(variable.attrs, variable.dtype):
        return None
    return variable.decoder(np.dtype(float))(values(file, key))
