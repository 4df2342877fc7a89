"""A look at a variable, or at a part of a large one, without staging anything."""

import dataclasses

import numpy as np

from xgeb import subsampling
from xgeb.archive.planning.plan import VariablePlan
from xgeb.arrays import Array, Region, extent, replace_at
from xgeb.diagnostics import findings
from xgeb.diagnostics.neighbours import NeighbourSums, compare
from xgeb.grids import pipeline
from xgeb.series import screening
from xgeb.series.block import denoise_block
from xgeb.series.outputs import Status

# A preview should take a few seconds: to denoise its values, and to inflate their disk chunks.
MOST_VALUES = 1 << 22
MOST_INFLATED_BYTES = 1 << 29
FEWEST_SERIES = 4  # long series are cut short to leave room for these


@dataclasses.dataclass(frozen=True)
class Preview:
    region: Region
    is_whole: bool
    values: Array  # with gaps where they are not trusted
    untrusted: int
    fields: dict[str, Array]  # the denoised values, and `findings.FIELDS`
    neighbours: NeighbourSums  # when each series is denoised by itself


def take(planned: VariablePlan) -> Preview:
    """Read and analyse all of a small variable, else what a few seconds allow of its middle."""
    axis = planned.checked.axis
    region = _region(planned)
    job = planned.checked.job
    if region[axis].stop < job.length:
        job = job.head(region[axis].stop)
    job = dataclasses.replace(job, fields=("denoised", *findings.FIELDS))
    given = planned.source.read(region)
    trusted = None if planned.trusted is None else planned.trusted.read(region)
    values = screening.hide(given, trusted)
    sigma = None if planned.sigma is None else planned.sigma.read(region)

    fields = job.split(denoise_block(values, sigma, job=job, axis=axis), axis)
    was_denoised = (fields["status"] == Status.DENOISED).any(axis=axis)
    neighbours = compare(values, fields["denoised"], axis, job.settings.period, was_denoised)
    if planned.windows is not None:
        packed = pipeline.denoise_window_block(
            values, sigma, job=job, axis=axis, across=planned.windows.across
        )
        fields = job.split(packed, axis)
    untrusted = int(np.count_nonzero(screening.untrusted(given, trusted)))
    is_whole = extent(region) == planned.source.shape
    return Preview(region, is_whole, values, untrusted, fields, neighbours)


def _region(planned: VariablePlan) -> Region:
    """Return the first steps of the middle series, or with `across` of one window."""
    source = planned.source
    windows = planned.windows
    job = planned.checked.job
    axis = planned.checked.axis
    is_ragged = len(job.segments) != 1  # then a series may lie anywhere along the axis

    steps = job.length
    if not is_ragged:
        chunks = max(MOST_INFLATED_BYTES // max(source.chunk_bytes, 1), 1)
        series = FEWEST_SERIES if windows is None else windows.cells
        steps = min(steps, chunks * source.chunks[axis], MOST_VALUES // series)
    if windows is None:
        region = subsampling.middle_series(source.shape, axis, steps, MOST_VALUES)
    else:
        window = subsampling.middle(source.shape, windows.largest)
        region = replace_at(window, axis, slice(0, steps))
    region = source.affordable(region, MOST_INFLATED_BYTES, axis)
    return replace_at(region, axis, slice(0, job.length)) if is_ragged else region
