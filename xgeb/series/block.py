"""Work through a block of series, a cache-sized tile at a time."""

import functools
from typing import Any

import numpy as np

from xgeb.jit import Array
from xgeb.options import Bounds, Plan
from xgeb.series import circle, diagnostics, noise
from xgeb.series.estimate import Estimate, Observer, estimate
from xgeb.series.fields import PER_SAMPLE, Job, Selection, Status
from xgeb.series.lines import LINE
from xgeb.series.tile import Tile, copy_transposed
from xgeb.series.workspace import Workspace, aligned, borrow

TILE = 1 << 18  # samples; a tile costs about 0.3 ms in Python, whatever its size
LARGEST_TILE = 1 << 20


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type of the result: float32 where that holds every input value exactly."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def tile_rows(length: int, plan: Plan) -> int:
    """Return the series in a tile: if they fit, enough to use a whole cache line of each step."""
    length = max(length, 64)
    samples = TILE if plan.invariant else 2 * TILE  # the decimated transform has fewer buffers
    return max(min(max(samples // length // LINE, 1) * LINE, LARGEST_TILE // length), 1)


def process(block: Array, sigma: Array | None = None, *, job: Job, axis: int) -> Array:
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
            _process_segment(columns, sigma, segment, job, targets, space)
    if job.unassigned is not None:
        for field in set(PER_SAMPLE) & set(slices):
            kept = columns[job.unassigned] if field == "denoised" else np.nan
            out[slices[field]][job.unassigned] = kept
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
    job: Job,
    targets: dict[str, Array],
    space: Workspace,
) -> None:
    positions = None if job.positions is None else job.positions[segment]
    length = len(columns[segment, :0])
    step = tile_rows(length, job.plan)
    for start in range(0, columns.shape[1], step):
        series = slice(start, start + step)
        source = columns[segment, series]
        raw = space.take("raw", *source.shape[::-1])
        copy_transposed(source, raw)
        known = (
            None if sigma is None else sigma[segment if len(sigma) > 1 else slice(None), series].T
        )
        for field, values in process_tile(raw, known, positions, job, space).items():
            if field not in PER_SAMPLE:
                targets[field][:, series] = values.reshape(len(raw), len(targets[field])).T
            elif isinstance(segment, slice):
                copy_transposed(values, targets[field][segment, series])
            else:
                targets[field][segment, series] = values.T


def process_tile(
    raw: Array,
    known: Array | None,
    positions: Array | None,
    job: Job,
    space: Workspace,
    observer: Observer | None = None,
) -> dict[str, Array]:
    """Return the job's fields for the series in the rows of `raw`."""
    plan = job.plan
    tile = Tile.condense(raw, space)
    depths = plan.depth(tile.lengths)
    recorder = None
    if not {"stderr", "risk", "kappa", "branch"}.isdisjoint(job.fields):
        posterior = "stderr" in job.fields and diagnostics.is_reference(plan)
        recorder = diagnostics.Recorder(tile, posterior)
    if depths.any():
        if plan.period is not None:
            circle.unwrap(tile, plan.period)
        fit = functools.partial(noise.estimate, tile, known=known, plan=plan, space=space)
        result = estimate(tile, plan, space, depths, fit, positions, observer or recorder)
    else:
        nothing = np.zeros((len(raw), 1))
        result = Estimate(tile.x, noise.Noise(nothing[:, 0]), nothing, nothing)
    active = result.noise.sigma > 0
    fields = {"denoised": _restore(tile, result.removed, active, plan, space)}
    if job.fields != ("denoised",):
        fields["status"] = np.select(
            [active, tile.lengths == 0, depths == 0],
            [Status.DENOISED, Status.ALL_MISSING, Status.TOO_SHORT],
            Status.NO_MEASURABLE_NOISE,
        )
        fields["denoised"] = fields["denoised"].copy()  # error bands may need its buffer
        with np.errstate(over="ignore"):  # the square of a huge unit may be infinite
            _add_diagnostics(fields, tile, result, recorder, job, space)
            return {name: fields[name].astype(raw.dtype, copy=False) for name in job.fields}
    return fields


def _restore(tile: Tile, removed: Array, active: Array, plan: Plan, space: Workspace) -> Array:
    out = space.take("values", *tile.raw.shape)  # the coefficients are spent, and still in cache
    limits = rounded_inwards(plan.bounds, out.dtype)
    if plan.period is None:
        tile.subtract(removed, active, out, *limits)
    else:
        tile.subtract(removed, active, out, *rounded_inwards((None, None), out.dtype))
        circle.wrap(out, tile, active, plan.period, plan.bounds)
        np.clip(out, *limits, out=out)
    return out


@functools.lru_cache(maxsize=64)
def rounded_inwards(bounds: Bounds, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the bounds in the result's type."""
    largest = float(np.finfo(dtype).max)
    limits = []
    for bound, side in zip(bounds, (-1, 1), strict=True):
        exact = side * largest if bound is None else min(max(bound, -largest), largest)
        limit = dtype.type(exact)
        outside = side * float(limit) > side * exact
        limits.append(np.nextafter(limit, dtype.type(-side * largest)) if outside else limit)
    return limits[0], limits[1]


def _add_diagnostics(
    fields: dict[str, Array],
    tile: Tile,
    result: Estimate,
    recorder: diagnostics.Recorder | None,
    job: Job,
    space: Workspace,
) -> None:
    """Add the fields that the job asks for. They are NaN for a series that was not denoised."""
    plan, fitted, rows = job.plan, result.noise, len(tile.raw)
    unit = np.where(fitted.sigma > 0, tile.unit, np.nan)
    fields["sigma"] = fitted.sigma * unit
    fields["phi"] = np.where(fitted.sigma > 0, np.nan if fitted.phi is None else fitted.phi, np.nan)
    if "local_sigma" in job.fields:
        profile = np.where(tile.filled, 1 if fitted.profile is None else abs(fitted.profile), 0)
        fields["local_sigma"] = tile.unpack(fields["sigma"][:, None] * np.sqrt(profile))
    if "residual" in job.fields:
        residual = np.where(tile.present, tile.raw, np.nan) - fields["denoised"]
        if plan.period is not None:
            residual = circle.difference(residual, plan.period)
        fields["residual"] = residual
        fields["residual_autocorrelation"] = diagnostics.lag1_autocorrelation(tile, residual)
    if recorder is None:
        return
    fields["risk"] = diagnostics.stein_risk(tile, result) * unit * unit
    fields["kappa"] = np.full((rows, len(plan.wavelets), job.depth), np.nan)
    fields["branch"] = np.zeros(fields["kappa"].shape)
    fields["stderr"] = np.full(tile.raw.shape, np.nan, tile.raw.dtype)
    if fitted.sigma.any():
        diagnostics.level_table(plan, recorder, fields["kappa"], fields["branch"])
        if "stderr" in job.fields:
            error = diagnostics.standard_error(tile, plan, result, recorder, space)
            fields["stderr"] = tile.unpack(error * unit[:, None])
