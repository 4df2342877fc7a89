"""The last step for a block of whole series: denoise it, write it, and count what happened."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import Key, Readable, Writable
from xgeb.archive.planning.plan import VariablePlan
from xgeb.archive.running.checkpoint import Written
from xgeb.archive.running.tally import Tally, count_statuses
from xgeb.arrays import Array, Region
from xgeb.diagnostics import findings, neighbours
from xgeb.series import screening
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob, Status

# A block in which no larger a share of the series is denoised is always polled for advice: it may
# hold the only lake in a grid of land.
SPARSE = 0.25
# The series that are compared with their neighbours: about so many in all, to bound the time, but
# some in every block.
COMPARED_IN_ALL = 1536
COMPARED_IN_A_BLOCK = 8


@dataclasses.dataclass(frozen=True)
class BlockWriter:
    """Denoises a block of whole series and writes it. Doing that twice does no harm."""

    key: Key
    job: AxisJob
    axis: int
    fill_value: Any
    targets: Mapping[Key, Writable]  # of the result, and of its companions
    results: Mapping[Key, str]  # the field that each target gets
    earlier_fills: Readable | None
    blocks: int  # in the whole variable

    @classmethod
    def of(cls, planned: VariablePlan, targets: Mapping[Key, Writable]) -> "BlockWriter":
        job = planned.checked.job
        axis = planned.checked.axis
        blocks = len(planned.schedule.series_blocks)
        return cls(
            planned.source.key,
            job,
            axis,
            planned.fill_value,
            targets,
            planned.results,
            planned.earlier_fills,
            blocks,
        )

    def denoise_and_write(
        self, region: Region, block: Array, sigma: Array | None, trusted: Array | None, poll: bool
    ) -> Written:
        """With `poll`, also ask a few series whether another option would serve them better."""
        estimator = functools.partial(denoise_block, job=self.job, axis=self.axis)
        try:
            packed = screening.denoise_trusted(
                estimator, block, sigma, trusted, self.job, self.axis
            )
        except ValueError as error:
            raise ValueError(f"{self.key[1]}: {error}") from None
        fields = self.job.split(packed, self.axis)
        was_denoised = (fields["status"] == Status.DENOISED).any(axis=self.axis)
        samples = screening.hide(block, trusted)
        tally = Tally(neighbours=self._compare(samples, fields["denoised"], was_denoised))
        written = self.write(region, block, trusted, packed)
        if sigma is None and was_denoised.any() and (poll or was_denoised.mean() <= SPARSE):
            tally.votes = self._poll(samples, was_denoised)
        elif sigma is None and poll:  # sparse counts show no noise, and have advice all the same
            was_skipped = (fields["status"] == Status.NO_MEASURABLE_NOISE).any(axis=self.axis)
            if was_skipped.any():
                tally.votes = self._poll(samples, was_skipped)
        return Written(written.files, written.tally + tally)

    def _compare(
        self, block: Array, denoised: Array, was_denoised: Array
    ) -> neighbours.NeighbourSums:
        share = max(COMPARED_IN_ALL // self.blocks, COMPARED_IN_A_BLOCK)
        count = min(share, neighbours.MOST_SERIES)
        period = self.job.settings.period
        return neighbours.compare(block, denoised, self.axis, period, was_denoised, count)

    def _poll(self, block: Array, among: Array) -> Array:
        """Return the votes of a few of the block's series: those of all would double the time."""
        settings = dataclasses.replace(self.job.settings, fill=False)
        job = dataclasses.replace(self.job, settings=settings, fields=findings.POLLED_FIELDS)
        if len(job.segments) == 1 and job.length > findings.POLLED_SAMPLES:
            job = job.head(findings.POLLED_SAMPLES)
        series = findings.series_to_poll(block, among, self.axis, job.length)
        return findings.votes(job.split(denoise_block(series, job=job, axis=1), axis=1))

    def write(self, region: Region, block: Array, trusted: Array | None, packed: Array) -> Written:
        """Write a block's results. Their gaps become the fill value in `packed`, to save a copy."""
        fields = self.job.split(packed, self.axis)
        untrusted = screening.untrusted(block, trusted)
        is_filled = fields.get("filled", np.zeros(())) > 0
        tally = Tally(
            statuses=count_statuses(fields["status"]),
            outside_range=int(np.count_nonzero(np.isinf(block))),  # the decoder marks them so
            untrusted=int(np.count_nonzero(untrusted & ~is_filled)),
            filled=int(np.count_nonzero(is_filled)),
            spikes=int(np.sum(fields.get("spikes", 0), dtype=float)),
            markers=int(np.sum(fields.get("markers", 0), dtype=float)),
            negative_inputs=int(_has_negative(block)),
            negative_results=int(_has_negative(fields["denoised"])),
        )
        finite = np.isfinite(fields["denoised"])
        if not finite.all():
            fields["denoised"][~finite] = self.fill_value
        if self.earlier_fills is not None:
            is_filled |= self.earlier_fills.read(region) == 1
        fields["filled"] = is_filled.astype(np.int8)
        files = []
        for key, target in self.targets.items():
            files += target.write(key, region, fields[self.results[key]])
        return Written(files, tally)


def _has_negative(values: Array) -> bool:
    return bool(np.fmin.reduce(values, axis=None, initial=0) < 0)
