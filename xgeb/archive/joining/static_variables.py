"""Static variables: those without a joined dimension, which all the files should hold alike."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key
from xgeb.archive.joining import common_epoch
from xgeb.arrays import Region, cut, fit_shape
from xgeb.cf import roles, time_variables
from xgeb.cf.attributes import linked_roles

COMPARED = 1 << 21  # values that are compared at a time, to bound the memory
_TOLERANCE = 1e-12  # relative: far above the rounding of a float64 in unpacking


def first_to_differ(first: File, files: list[File], key: Key) -> File | None:
    """Return a file whose values of a variable differ from those in `first`, if there is one."""
    shape = first.variable(key).shape
    for file in files:
        if file.variable(key).shape != shape:
            return file
    cuts = (cut(0, n, step) for n, step in zip(shape, fit_shape(shape, COMPARED), strict=True))
    for region in itertools.product(*cuts):
        expected = _values(first, first, key, region)
        for file in files:
            if file is not first and not _same(expected, _values(first, file, key, region)):
                return file
    return None


def _values(first: File, file: File, key: Key, region: Region) -> Any:
    """Return decoded values, with any times in the units of `first`."""
    raw = np.atleast_1d(file.read(file.path, key, region))
    if raw.dtype.kind not in "fiu":
        return raw
    values = file.variable(key).decoder(np.dtype(float))(raw)
    own = common_epoch.units_of(file, key)
    if not own.counts_time:
        return values
    scale, shift = own.to(common_epoch.units_of(first, key))
    return values * float(scale) + float(shift)


def _same(a: Any, b: Any) -> bool:
    if a.dtype.kind == b.dtype.kind == "f":
        with np.errstate(over="ignore"):  # one file may hold in float32 what another has in float64
            rounded = (a == b.astype(np.float32)) | (b == a.astype(np.float32))
        return bool((rounded | np.isclose(a, b, rtol=_TOLERANCE, atol=0, equal_nan=True)).all())
    return all(np.array_equal(x, y) for x, y in zip(a.flat, b.flat, strict=True))


def is_location(name: str, dataset: xr.Dataset) -> bool:
    """Return whether a variable says where, or at which station, the data are."""
    variable = dataset.variables.get(name)
    if variable is None or time_variables.is_timekeeping(name, variable):
        return False
    is_coordinate = linked_roles(dataset.variables).get(name) == "coordinate"
    return is_coordinate or name in dataset.dims or is_place(name, dataset)


def is_place(name: str, dataset: xr.Dataset) -> bool:
    """Return whether a variable is a position or a station's name, and not just any coordinate."""
    variable = dataset.variables.get(name)
    if variable is None or time_variables.is_timekeeping(name, variable):
        return False
    return "cf_role" in variable.attrs or roles.is_position(name, variable)
