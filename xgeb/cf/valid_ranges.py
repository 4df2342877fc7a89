"""Whether a declared valid range can be believed, judged by a sample of the values."""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.cf import packing
from xgeb.cf.attributes import Attributes
from xgeb.cf.packing import Range

EVERYTHING = (-math.inf, math.inf)
MOST_VALUES = 1 << 18  # that are read at each of three places
FEWEST_DISTINCT = 8  # fewer values outside a range are taken for markers of missing data
# As a share of the valid values' spread. A wider margin loses fewer good values to a stale range,
# and lets more bad ones through.
MARGIN = 0.25


def limits(attrs: Attributes, stored: np.dtype[Any], unpacked: bool) -> Range:
    """Return the range for the values as they are held, with room for the rounding of packing."""
    low, high = packing.valid_range(attrs, stored)
    scale, offset = packing.scale_and_offset(attrs)
    if (scale, offset) == packing.NOT_PACKED or (low, high) == EVERYTHING:
        return low, high
    if stored.kind in "iu":
        low -= abs(scale) / 2
        high += abs(scale) / 2
    if unpacked:
        return low, high
    ends = ((low - offset) / scale, (high - offset) / scale)
    return min(ends), max(ends)


def is_outside(values: Array, valid: Range) -> Array:
    with np.errstate(over="ignore"):  # a limit may be too large for a float32
        return np.asarray((values < valid[0]) | (values > valid[1]))


def excludes_all(sample: Array, valid: Range) -> bool:
    """Return whether finite values vary, and none is valid. Their author cannot have meant that."""
    return bool(is_outside(sample, valid).all()) and np.unique(sample).size >= FEWEST_DISTINCT


def of_stored_values(sample: Array, declared: Range, in_other_units: Range) -> Range:
    """Return the range to apply to values that are as their file has them."""
    if not excludes_all(sample, declared):
        return declared
    return in_other_units if is_outside(sample, in_other_units).mean() < 0.5 else EVERYTHING


def of_computed_values(sample: Array, declared: Range) -> Range:
    """Return the range to apply to values that arithmetic may have changed since it was declared.

    Failed readings lie apart from the valid ones. A stale range cuts through the values.
    """
    inside = sample[~is_outside(sample, declared)]
    if not inside.size:
        return EVERYTHING if excludes_all(sample, declared) else declared
    margin = MARGIN * float(np.ptp(inside))
    low = float(inside.min()) - margin
    high = float(inside.max()) + margin
    if (~is_outside(sample, (low, high))).sum() > inside.size:
        return EVERYTHING
    return min(low, declared[0]), max(high, declared[1])
