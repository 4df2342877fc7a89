"""The results that can be asked of a block, and how they share one array."""

import dataclasses
import enum
import functools
import itertools
import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.cycles.detect import REPORTED
from xgeb.series.sampling_times import SamplingTimes
from xgeb.settings import Settings

PER_SAMPLE = ("denoised", "residual", "stderr", "local_sigma", "spike", "filled")
PER_SERIES = (
    "status",
    "sigma",
    "floor_share",
    "phi",
    "risk",
    "residual_autocorrelation",
    "rounding_step",
    "correlation",
    "spikes",
    "markers",
    "advice",
)
PER_CYCLE = ("cycle_period", "cycle_amplitude")
PER_LEVEL = ("kappa", "branch")

Selection = slice | Array


class Status(enum.IntEnum):
    """What became of a series."""

    DENOISED = 0
    ALL_MISSING = 1
    TOO_SHORT = 2
    NO_MEASURABLE_NOISE = 3
    TOO_ABRUPT_TO_FILL = 4  # no measurable noise, and `fill` left its gaps: rain, or a switch


@dataclasses.dataclass(frozen=True, eq=False)
class GapLimit:
    """The longest gap that is filled, and where each place of the axis lies, in one unit."""

    positions: Array
    longest: float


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
    sampling_times: tuple[SamplingTimes, ...] | None = None  # by segment; None for steps of 1
    fields: tuple[str, ...] = ("denoised",)
    gap_limit: GapLimit | None = None

    @functools.cached_property
    def longest(self) -> int:
        """The most samples in a series."""
        every = range(self.length)
        return max((len(every[s] if isinstance(s, slice) else s) for s in self.segments), default=0)

    @functools.cached_property
    def depth(self) -> int:
        """The most levels that a series can have."""
        return int(self.settings.depth(np.array(self.longest)))

    @property
    def needs_advice(self) -> bool:
        """Whether a field comes from `diagnostics/advice.py`."""
        counts_spikes = "spikes" in self.fields and not self.settings.despike
        return counts_spikes or "advice" in self.fields or "correlation" in self.fields

    def with_period(self, period: float | None) -> "AxisJob":
        settings = dataclasses.replace(self.settings, period=period)
        return dataclasses.replace(self, settings=settings)

    def sampling_of(self, segment: int) -> SamplingTimes:
        return SamplingTimes() if self.sampling_times is None else self.sampling_times[segment]

    def head(self, steps: int) -> "AxisJob":
        """Return the job for the first places of the axis. It must have one series."""
        order = np.arange(self.length)[self.segments[0]]
        sampling = self.sampling_of(0)
        times = np.arange(order.size, dtype=float) if sampling.times is None else sampling.times
        shorter = SamplingTimes(times[order < steps], sampling.step)
        segments = (order[order < steps],)
        return dataclasses.replace(self, length=steps, segments=segments, sampling_times=(shorter,))

    def split(self, packed: Any, axis: int) -> dict[str, Any]:
        """Return each field of an array in which they lie end to end along `axis`."""
        return {name: packed[(slice(None),) * axis + (s,)] for name, s in self.slices.items()}

    def shape(self, field: str) -> tuple[int, ...]:
        if field in PER_SAMPLE:
            return (self.length,)
        if field in PER_SERIES:
            return (len(self.segments),)
        if field in PER_CYCLE:
            return len(self.segments), REPORTED
        return len(self.segments), len(self.settings.wavelets), self.depth

    @property
    def slices(self) -> dict[str, slice]:
        sizes = [math.prod(self.shape(field)) for field in self.fields]
        stops = list(itertools.accumulate(sizes, initial=0))
        return {field: slice(*stops[k : k + 2]) for k, field in enumerate(self.fields)}

    @functools.cached_property
    def width(self) -> int:
        """The length of the axis in the output."""
        return sum(math.prod(self.shape(field)) for field in self.fields)
