"""Work through a block of series, a cache-sized tile at a time."""

import numpy as np

from xgeb.arrays import Array, float_type
from xgeb.compiled.lines import LINE
from xgeb.compiled.workspace import Workspace, aligned, borrow
from xgeb.options import Settings
from xgeb.series.fields import PER_SAMPLE, AxisJob, Selection
from xgeb.series.pipeline import denoise_tile
from xgeb.series.tile import copy_transposed
from xgeb.series.timeline import Timeline

TILE = 3 << 18  # samples; a tile costs about a millisecond in Python, whatever its size
LARGEST_TILE = 1 << 20


def tile_rows(length: int, settings: Settings) -> int:
    """Return the series in a tile: if they fit, enough to use a whole cache line of each step."""
    length = max(length, 64)
    samples = TILE if settings.invariant else 2 * TILE  # the decimated transform has fewer buffers
    return max(min(max(samples // length // LINE, 1) * LINE, LARGEST_TILE // length), 1)


def process(block: Array, sigma: Array | None = None, *, job: AxisJob, axis: int) -> Array:
    """Return the job's fields, end to end along `axis`. `sigma` broadcasts against `block`."""
    dtype = float_type(block.dtype)
    columns = _columns(np.asarray(block, dtype), axis)
    others = block.shape[:axis] + block.shape[axis + 1 :]
    if sigma is not None:
        along = (*others[:axis], sigma.shape[axis], *others[axis:])
        sigma = _columns(np.broadcast_to(sigma, along), axis)
    out = aligned(job.width * columns.shape[1], dtype)
    out = out.reshape(job.width, columns.shape[1], order="F" if axis == block.ndim - 1 else "C")
    slices = job.slices
    with borrow(dtype) as space:
        for k, segment in enumerate(job.segments):
            targets = {
                name: out[where] if name in PER_SAMPLE else _share(out[where], k, len(job.segments))
                for name, where in slices.items()
            }
            _process_segment(columns, sigma, segment, job.timeline(k), job, targets, space)
    if job.unassigned is not None:
        for field in set(PER_SAMPLE) & set(slices):
            untouched = {"denoised": columns[job.unassigned], "spike": 0}
            out[slices[field]][job.unassigned] = untouched.get(field, np.nan)
    return np.moveaxis(out.reshape(job.width, *others), 0, axis)


def _columns(array: Array, axis: int) -> Array:
    moved = np.moveaxis(array, axis, 0)
    return moved.reshape(len(moved), int(np.prod(moved.shape[1:])))


def _share(rows: Array, k: int, segments: int) -> Array:
    size = len(rows) // segments
    return rows[k * size : (k + 1) * size]


def _process_segment(
    columns: Array,
    sigma: Array | None,
    segment: Selection,
    timeline: Timeline,
    job: AxisJob,
    targets: dict[str, Array],
    space: Workspace,
) -> None:
    length = len(columns[segment, :0])
    step = tile_rows(length, job.settings)
    for start in range(0, columns.shape[1], step):
        series = slice(start, start + step)
        source = columns[segment, series]
        raw = space.take("raw", *source.shape[::-1])
        copy_transposed(source, raw)
        known = (
            None if sigma is None else sigma[segment if len(sigma) > 1 else slice(None), series].T
        )
        for field, values in denoise_tile(raw, known, timeline, job, space).items():
            if field not in PER_SAMPLE:
                targets[field][:, series] = values.reshape(len(raw), len(targets[field])).T
            elif isinstance(segment, slice):
                copy_transposed(values, targets[field][segment, series])
            else:
                targets[field][segment, series] = values.T
