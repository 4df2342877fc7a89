"""The results that can be asked of a block, and how they share one array."""

import dataclasses
import enum
import functools
import math

import numpy as np

from xgeb.arrays import Array
from xgeb.options import Settings

PER_SAMPLE = ("denoised", "residual", "stderr", "local_sigma")
PER_SERIES = ("status", "sigma", "phi", "risk", "residual_autocorrelation")
PER_LEVEL = ("kappa", "branch")

Selection = slice | Array


class Status(enum.IntEnum):
    """What became of a series."""

    DENOISED = 0
    ALL_MISSING = 1
    TOO_SHORT = 2
    NO_MEASURABLE_NOISE = 3


@dataclasses.dataclass(frozen=True, eq=False)
class AxisJob:
    """What to do along one axis, and which results to return.

    `map_blocks` has one output, so the results lie end to end along that axis.
    """

    settings: Settings
    length: int
    # The samples of each series on the axis, in order. A ragged array has several.
    segments: tuple[Selection, ...] = (slice(None),)
    unassigned: Array | None = None  # samples of a ragged array that belong to no series
    positions: Array | None = None  # of the samples, for the random design
    fields: tuple[str, ...] = ("denoised",)

    @functools.cached_property
    def longest(self) -> int:
        """The most samples in a series."""
        every = range(self.length)
        return max((len(every[s] if isinstance(s, slice) else s) for s in self.segments), default=0)

    @functools.cached_property
    def depth(self) -> int:
        """The most levels that a series can have."""
        return int(self.settings.depth(np.array(self.longest)))

    def shape(self, field: str) -> tuple[int, ...]:
        if field in PER_SAMPLE:
            return (self.length,)
        if field in PER_SERIES:
            return (len(self.segments),)
        return len(self.segments), len(self.settings.wavelets), self.depth

    @property
    def slices(self) -> dict[str, slice]:
        stops = np.cumsum([0] + [math.prod(self.shape(field)) for field in self.fields]).tolist()
        return {field: slice(*stops[k : k + 2]) for k, field in enumerate(self.fields)}

    @property
    def width(self) -> int:
        """The length of the axis in the output."""
        return sum(math.prod(self.shape(field)) for field in self.fields)
