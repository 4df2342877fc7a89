"""The last step for a block of whole series: denoise it, write it, and count what happened."""

import dataclasses
from typing import Any

import numpy as np

from xgeb.archive.formats.model import Key, Region, Writable
from xgeb.archive.planning.plan import VariablePlan
from xgeb.arrays import Array
from xgeb.grids import likeness
from xgeb.series.block import process
from xgeb.series.fields import AxisJob, Status

# Counts hold the series of each status; then the values outside the valid range, and the blocks
# that have a negative value before and after they are denoised. Sums on how alike neighbours are
# come last.
OUTSIDE, NEGATIVE_BEFORE, NEGATIVE_AFTER = range(len(Status), len(Status) + 3)


def no_counts() -> Array:
    return np.zeros(NEGATIVE_AFTER + 1 + likeness.SIZE)


@dataclasses.dataclass(frozen=True)
class Finisher:
    """Denoises a block of whole series and writes it. Doing that twice does no harm."""

    key: Key
    job: AxisJob
    axis: int
    fill: Any
    target: Writable

    @classmethod
    def of(cls, planned: VariablePlan, target: Writable) -> "Finisher":
        checked = planned.checked
        return cls(planned.source.key, checked.job, checked.axis, planned.fill, target)

    def __call__(self, region: Region, block: Array, sigma: Array | None) -> Array:
        """Return the block's counts."""
        try:
            packed = process(block, sigma, job=self.job, axis=self.axis)
        except ValueError as error:
            raise ValueError(f"{self.key[1]}: {error}") from None
        return self.write(region, block, packed)

    def write(self, region: Region, block: Array, packed: Array) -> Array:
        """Write the fields that were found for a block, and return its counts."""
        outside, settings = np.count_nonzero(np.isinf(block)), self.job.settings
        fields = {
            name: packed[(slice(None),) * self.axis + (s,)] for name, s in self.job.slices.items()
        }
        negative = [(values < 0).any() for values in (block, fields["denoised"])]
        alike = np.zeros(likeness.SIZE)
        if not settings.across:
            alike = likeness.tally(block, fields["denoised"], self.axis, settings.period)
        fields["denoised"][~np.isfinite(fields["denoised"])] = self.fill
        self.target.write(self.key, region, fields["denoised"])
        if "stderr" in fields:
            self.target.write((self.key[0], f"{self.key[1]}_stderr"), region, fields["stderr"])
        statuses = np.bincount(fields["status"].astype(int).ravel(), minlength=len(Status))
        return np.r_[statuses, outside, negative, alike]
