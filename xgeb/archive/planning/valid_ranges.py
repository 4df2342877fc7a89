"""Valid ranges that exclude all the data, and so cannot be what their author meant."""

import dataclasses
import math
from typing import Any

import numpy as np

from xgeb import subsampling
from xgeb.archive.formats.data_model import File, Key, Variable
from xgeb.arrays import Array
from xgeb.cf import packing
from xgeb.cf.valid_ranges import FEWEST_DISTINCT, MOST_VALUES
from xgeb.labelled.selection import label


@dataclasses.dataclass(frozen=True)
class Correction:
    """How the files that declare one mistaken range should describe the variable."""

    variables: list[tuple[File, Variable]]
    note: str


def corrections(files: list[File], key: Key) -> list[Correction]:
    """Read each such range as packed in place of physical, or the reverse; else drop it."""
    by_range: dict[Any, list[File]] = {}
    for file in files:
        variable = file.variable(key)
        ends, is_packed = packing.declared_range(variable.attrs, variable.dtype)
        if ends != (-math.inf, math.inf):
            by_range.setdefault((ends, is_packed, variable.dtype), []).append(file)

    found = []
    for ((low, high), _, _), alike in by_range.items():
        stored = _excluded_values(alike[0], key)
        if stored is None or (len(alike) > 1 and _excluded_values(alike[-1], key) is None):
            continue
        note = f"The valid range of {label(key)}, {low:g} to {high:g}, excludes every value sampled"
        if _fits_in_other_units(alike[0].variable(key), stored):
            correct = packing.in_other_units
            note += ": it is read in the variable's other units."
        else:
            correct = packing.without_range
            note += ": it is ignored."
        variables = []
        for file in alike:
            variable = file.variable(key)
            variables.append((file, dataclasses.replace(variable, attrs=correct(variable.attrs))))
        found.append(Correction(variables, note))
    return found


def _excluded_values(file: File, key: Key) -> Array | None:
    """Return stored values from the start, middle and end, if they vary and none is valid."""
    variable = file.variable(key)
    decode = variable.decoder(np.dtype(float), check_range=True)
    excluded = []
    for region in subsampling.start_middle_and_end(variable.shape, MOST_VALUES):
        stored = file.read(file.path, key, region).ravel()
        values = decode(stored.copy())
        if np.isfinite(values).any():
            return None
        excluded.append(stored[np.isinf(values)])  # the decoder's mark for out of range
    distinct = np.unique(np.concatenate(excluded))
    return distinct if distinct.size >= FEWEST_DISTINCT else None


def _fits_in_other_units(variable: Variable, stored: Array) -> bool:
    """Return whether most of these values of a packed variable would then be valid."""
    attrs = packing.in_other_units(variable.attrs)
    if variable.dtype.kind == "f" or packing.scale_and_offset(attrs) == (1, 0):
        return False
    decode = dataclasses.replace(variable, attrs=attrs).decoder(np.dtype(float), check_range=True)
    return bool(np.isfinite(decode(stored)).mean() > 0.5)
