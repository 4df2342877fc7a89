"""Valid ranges that exclude all the data, and so cannot be what their author meant."""

import dataclasses
import math
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import File, Key
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.arrays import Array, fit_shape
from xgeb.cf import packing
from xgeb.labelled.selection import label

LOOKED_AT = 1 << 18  # values, at each of three places in a file
FEWEST_VALUES = 8  # distinct ones; fewer outside a range are its markers of missing data


def correct(record: MultiFileDataset, key: Key) -> None:
    """Read such a range in its other units, or else drop it; and say so."""
    alike: dict[Any, list[File]] = {}
    for file in record.files:
        part = file.variable(key)
        declared = packing.declared_range(part.attrs, part.dtype)
        if declared[0] != (-math.inf, math.inf):
            alike.setdefault((declared, part.dtype), []).append(file)
    for (((low, high), _), _), files in alike.items():
        raw = _excluded(files[0], key)
        if raw is None or (len(files) > 1 and _excluded(files[-1], key) is None):
            continue
        swapped = _holds(packing.in_other_units(files[0].variable(key).attrs), files[0], key, raw)
        for file in files:
            part = file.variable(key)
            attrs = (packing.in_other_units if swapped else packing.without_range)(part.attrs)
            file.tree[key[0]].variables[key[1]] = dataclasses.replace(part, attrs=attrs)
        record.notes.append(
            f"The valid range of {label(key)}, {low:g} to {high:g}, excludes every value sampled: "
            + ("it is read in the variable's other units." if swapped else "it is ignored.")
        )


def _excluded(file: File, key: Key) -> Array | None:
    """Return stored values from the start, middle and end, if they vary and none is valid."""
    part = file.variable(key)
    sizes = fit_shape(part.shape, LOOKED_AT)
    found = []
    room = [max(n - k, 0) for n, k in zip(part.shape, sizes, strict=True)]
    for corner in dict.fromkeys(tuple(n * half // 2 for n in room) for half in range(3)):
        region = tuple(
            slice(c, min(c + k, n)) for c, k, n in zip(corner, sizes, part.shape, strict=True)
        )
        raw = file.read(file.path, key, region).ravel()
        values = part.decoder(np.dtype(float), check_range=True)(raw.copy())
        if np.isfinite(values).any():
            return None
        found.append(raw[np.isinf(values)])
    distinct = np.unique(np.concatenate(found))
    return distinct if distinct.size >= FEWEST_VALUES else None


def _holds(attrs: dict[str, Any], file: File, key: Key, raw: Array) -> bool:
    part = dataclasses.replace(file.variable(key), attrs=attrs)
    if part.dtype.kind == "f" or packing.scale_and_offset(attrs) == (1, 0):
        return False
    return bool(np.isfinite(part.decoder(np.dtype(float), check_range=True)(raw)).mean() > 0.5)
