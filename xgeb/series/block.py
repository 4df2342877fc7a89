"""Work through a block of series, a tile at a time. This is what `map_blocks` runs."""

import math

import numpy as np

from xgeb.arrays import Array, cut, float_type
from xgeb.compiled import workspace
from xgeb.compiled.rows import copy_transposed
from xgeb.compiled.simd import VECTOR
from xgeb.series.fill import denoise_and_fill
from xgeb.series.outputs import PER_SAMPLE, AxisJob, Selection
from xgeb.series.pipeline import denoise_tile
from xgeb.settings import Settings

TILE = 3 << 18  # samples; a tile costs about a millisecond in Python, whatever its size
LARGEST_TILE = 1 << 20
SHORTEST = 64  # samples; shorter series take as much room, with the margins of their levels


def tile_rows(length: int, settings: Settings) -> int:
    """Return the series in a tile: if they fit, enough to use a whole cache line of each step."""
    length = max(length, SHORTEST)
    samples = TILE if settings.invariant else 2 * TILE  # the decimated transform has fewer buffers
    rows = max(samples // length // VECTOR, 1) * VECTOR
    return max(min(rows, LARGEST_TILE // length), 1)


def denoise_block(block: Array, sigma: Array | None = None, *, job: AxisJob, axis: int) -> Array:
    """Return the job's fields, end to end along `axis`. `sigma` broadcasts against `block`."""
    dtype = float_type(block.dtype)
    columns = _as_columns(np.asarray(block, dtype), axis)
    others = block.shape[:axis] + block.shape[axis + 1 :]
    if sigma is not None:
        shape = (*others[:axis], sigma.shape[axis], *others[axis:])
        sigma = _as_columns(np.broadcast_to(sigma, shape), axis)
    out = workspace.aligned(job.width * columns.shape[1], dtype)
    out = out.reshape(job.width, columns.shape[1], order="F" if axis == block.ndim - 1 else "C")
    targets = job.split(out, 0)
    process = denoise_and_fill if job.settings.fill else denoise_tile
    for k, segment in enumerate(job.segments):
        length = len(columns[segment, :0])
        for series in cut(0, columns.shape[1], tile_rows(length, job.settings)):
            raw = _as_rows(columns[segment, series])
            known = _sigma_of(sigma, segment, series)
            fields = process(raw, known, job.sampling_of(k), job)
            _store(fields, targets, job, k, series)
            del raw, fields  # so that the next tile gets their memory
    if job.unassigned is not None:
        untouched = {"denoised": columns[job.unassigned], "spike": 0, "filled": 0}
        for name in set(PER_SAMPLE) & set(targets):
            targets[name][job.unassigned] = untouched.get(name, np.nan)
    workspace.trim()
    return np.moveaxis(out.reshape(job.width, *others), 0, axis)


def _as_columns(array: Array, axis: int) -> Array:
    """Return the array with a column for each series."""
    moved = np.moveaxis(array, axis, 0)
    return moved.reshape(len(moved), math.prod(moved.shape[1:]))


def _as_rows(columns: Array) -> Array:
    rows = workspace.empty(columns.shape[::-1], columns.dtype)
    copy_transposed(columns, rows)
    return rows


def _sigma_of(sigma: Array | None, segment: Selection, series: slice) -> Array | None:
    """Return the known noise levels of a tile: a row for each series, of one value or of all."""
    if sigma is None:
        return None
    steps = segment if len(sigma) > 1 else slice(None)
    return np.ascontiguousarray(sigma[steps, series].T)


def _store(
    fields: dict[str, Array], targets: dict[str, Array], job: AxisJob, k: int, series: slice
) -> None:
    """Write a tile's fields, which are those of segment k, into their columns."""
    segment = job.segments[k]
    for name, values in fields.items():
        target = targets[name]
        if name not in PER_SAMPLE:
            size = len(target) // len(job.segments)
            target[k * size : (k + 1) * size, series] = values.reshape(len(values), size).T
        elif isinstance(segment, slice):
            copy_transposed(values, target[segment, series])
        else:
            target[segment, series] = values.T
