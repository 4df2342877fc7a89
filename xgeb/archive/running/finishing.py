"""The last step for a block of whole series: denoise it, write it, and count what happened."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import Key, Writable
from xgeb.archive.planning.plan import VariablePlan
from xgeb.archive.running.ledger import Outcome
from xgeb.arrays import Array, Region, golden_sample
from xgeb.diagnostics import findings, neighbours
from xgeb.diagnostics.advice import Advice
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob, Status

# Counts hold the series of each status; then the values that were outside the valid range, spikes
# or markers; the blocks that have a negative value before and after they are denoised; and some
# series' votes on advice. Sums on how alike neighbours are come last.
OUTSIDE, SPIKES, MARKERS, NEGATIVE_BEFORE, NEGATIVE_AFTER = range(len(Status), len(Status) + 5)
VOTES = slice(NEGATIVE_AFTER + 1, NEGATIVE_AFTER + 1 + len(Advice))
POLLED = 1 << 16  # samples of a block, or one series, are examined for advice
SPARSE = 0.25  # a block with no more of its series denoised is always polled: it may be a lone lake
COMPARED = 1536
FEWEST_COMPARED = 8  # series that meet their neighbours: in all, and in each block


def no_counts() -> Array:
    return np.zeros(VOTES.stop + neighbours.SIZE)


@dataclasses.dataclass(frozen=True)
class Finisher:
    """Denoises a block of whole series and writes it. Doing that twice does no harm."""

    key: Key
    job: AxisJob
    axis: int
    fill: Any
    targets: Mapping[Key, Writable]  # of the result, and of its standard error
    blocks: int

    @classmethod
    def of(cls, planned: VariablePlan, targets: Mapping[Key, Writable]) -> "Finisher":
        checked = planned.checked
        blocks = len(planned.schedule.columns)
        return cls(planned.source.key, checked.job, checked.axis, planned.fill, targets, blocks)

    def __call__(self, region: Region, block: Array, sigma: Array | None, poll: bool) -> Outcome:
        try:
            packed = denoise_block(block, sigma, job=self.job, axis=self.axis)
        except ValueError as error:
            raise ValueError(f"{self.key[1]}: {error}") from None
        fields = self.job.split(packed, self.axis)
        done = (fields["status"] == Status.DENOISED).any(axis=self.axis)
        alike = self._compare(block, fields["denoised"], done)
        files, counts = self.write(region, block, packed)
        counts[VOTES.stop :] = alike
        if sigma is None and done.any() and (poll or done.mean() <= SPARSE):
            counts[VOTES] = self._poll(block, done)
        return files, counts

    def _compare(self, block: Array, denoised: Array, done: Array) -> Array:
        most = min(max(COMPARED // self.blocks, FEWEST_COMPARED), neighbours.SERIES)
        return neighbours.tally(block, denoised, self.axis, self.job.settings.period, done, most)

    def _poll(self, block: Array, done: Array) -> Array:
        """Return the advice of a few of the block's series: that of all would double the time."""
        job = dataclasses.replace(self.job, fields=("advice", "sigma"))
        if len(job.segments) == 1 and job.length > POLLED:
            job = job.head(POLLED)
        series = np.moveaxis(block, self.axis, -1)[None, ..., : job.length]
        denoised = np.argwhere(done[None])
        few = min(max(POLLED // max(job.length, 1), 1), 16)
        chosen = denoised[golden_sample(few, len(denoised))]
        found = job.split(denoise_block(series[tuple(chosen.T)], job=job, axis=1), 1)
        return findings.votes(found["advice"], found["sigma"])

    def write(self, region: Region, block: Array, packed: Array) -> tuple[list[Path], Array]:
        """Write the fields that were found for a block; return the files, and its counts."""
        outside = np.count_nonzero(np.isinf(block))
        fields = self.job.split(packed, self.axis)
        negative = [_has_negative(values) for values in (block, fields["denoised"])]
        if not (finite := np.isfinite(fields["denoised"])).all():
            fields["denoised"][~finite] = self.fill
        files = []
        for (key, target), field in zip(self.targets.items(), ("denoised", "stderr"), strict=False):
            files += target.write(key, region, fields[field])
        statuses = np.bincount(fields["status"].astype(int).ravel(), minlength=len(Status))
        wild = [np.sum(fields.get(name, 0), dtype=float) for name in ("spikes", "markers")]
        return files, np.r_[statuses, outside, wild, negative, no_counts()[VOTES.start :]]


def _has_negative(values: Array) -> bool:
    return bool(np.fmin.reduce(values, axis=None, initial=0) < 0)
