"""What happens to a window of neighbouring series, from top to bottom.

A window knows nothing of the cells outside it. That is why no result depends on the chunks.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array, Bounds, float_type, rounded_inwards
from xgeb.compiled.workspace import borrow
from xgeb.grids import alone, errors, together
from xgeb.grids.threads import serial_blas
from xgeb.grids.together import Removal
from xgeb.options import Settings
from xgeb.series import circle
from xgeb.series.fields import PER_SAMPLE, AxisJob, Status
from xgeb.series.tile import Tile

QUIETEST = 1e-3  # of a cell's noise level; no sample's is taken to be lower


def process(
    block: Array, sigma: Array | None, *, job: AxisJob, axis: int, across: tuple[int, ...]
) -> Array:
    """Return the job's fields end to end along `axis`, for a block that is one window `across`."""
    dtype, (order,) = float_type(block.dtype), job.segments
    out = np.empty((*block.shape[:axis], job.width, *block.shape[axis + 1 :]), dtype)
    axes = (*(k for k in range(block.ndim) if k not in (*across, axis)), *across, axis)
    data, target = block.transpose(axes), out.transpose(axes)
    known = None
    if sigma is not None:
        known = np.broadcast_to(sigma.transpose(axes), (*data.shape[:-1], sigma.shape[axis]))
        known = known[..., order] if known.shape[-1] > 1 else known
    ordered = dataclasses.replace(job, segments=(slice(None),))
    with serial_blas():
        for place in np.ndindex(data.shape[: -len(across) - 1]):
            window = np.ascontiguousarray(data[place][..., order], dtype)
            fields = denoise(window, None if known is None else known[place], ordered)
            for name, where in job.slices.items():
                steps = order if name in PER_SAMPLE else slice(None)
                target[place][..., where][..., steps] = fields[name]
    return out


def denoise(data: Array, known: Array | None, job: AxisJob) -> dict[str, Array]:
    """Return the job's fields for a window with the axes (cells..., step)."""
    settings = job.settings
    unbounded = dataclasses.replace(settings, bounds=(None, None))
    job = job if settings.period else dataclasses.replace(job, settings=unbounded)
    fields = alone.denoise(data, known, job)
    start = _starting_level(fields, known)
    seen = together.tame(data, _usable(data, fields, start), start.max(axis=-1))
    if seen.any(axis=-1).sum() > 1:
        own_slope = alone.mean_slope(data, known, job, fields)
        _combine(data, seen, fields, own_slope, _remove(data, seen, start, known, settings), job)
    np.clip(fields["denoised"], *rounded_inwards(settings.bounds, data.dtype), fields["denoised"])
    if "residual" in job.fields or "residual_autocorrelation" in job.fields:
        fields["residual"] = alone.removed(data, fields["denoised"], settings.period)
        fields["residual_autocorrelation"] = errors.autocorrelation(fields["residual"])
    return fields


def _starting_level(fields: dict[str, Array], known: Array | None) -> Array:
    """Return a noise level for every sample, or every cell; NaN for a cell that takes no part."""
    sigma, status = fields["sigma"], fields["status"]
    denoised = status == Status.DENOISED
    if not denoised.any():
        return sigma
    typical = np.quantile(sigma[denoised], 0.5, method="lower")
    if known is not None:
        typical = np.fmax.reduce(known, axis=-1, keepdims=True).astype(sigma.dtype)
    # A series that is too short to stand alone can still lean on its neighbours.
    sigma = np.where((status == Status.TOO_SHORT) & (typical > 0), typical, sigma)
    local = fields["local_sigma"] if known is None else known.astype(sigma.dtype)
    if not (np.fmax.reduce(local, axis=-1) > np.fmin.reduce(local, axis=-1)).any():
        return sigma
    return np.where(np.isnan(local), sigma, np.maximum(local, QUIETEST * sigma))


def _usable(data: Array, fields: dict[str, Array], start: Array) -> Array:
    measured = np.isfinite(fields["local_sigma"]) | (fields["status"] == Status.TOO_SHORT)
    return np.isfinite(data) & measured & np.isfinite(start)


def _remove(
    data: Array, seen: Array, start: Array, known: Array | None, settings: Settings
) -> Removal:
    model = "known" if known is not None else settings.noise
    if settings.period is None:
        return together.on_line(data, seen, start, model)
    return together.on_circle(data, seen, start, model, settings.period)


def _combine(
    data: Array,
    seen: Array,
    fields: dict[str, Array],
    own_slope: Array,
    shared: Removal,
    job: AxisJob,
) -> None:
    """Blend the series' own estimates with the shared one, and bring the fields up to date."""
    used, period = seen.any(axis=-1), job.settings.period
    own = alone.removed(data, fields["denoised"], period)
    terms = errors.Terms.of(seen, own, own_slope, shared)
    w = terms.weights(used & (fields["status"][..., 0] == Status.DENOISED))
    with np.errstate(over="ignore", invalid="ignore"):
        change = w[..., 1:].astype(data.dtype) * (own - shared.removed)
        np.add(fields["denoised"], change, out=fields["denoised"], where=seen)
    if period is not None:
        _wrap(fields["denoised"], data, seen, period, job.settings.bounds)
    fields["status"][used] = Status.DENOISED
    errors.update(fields, seen, terms, w, shared)


def _wrap(denoised: Array, data: Array, seen: Array, period: float, bounds: Bounds) -> None:
    """Bring directions into the turn that each series uses."""
    used = np.asarray(seen.any(axis=-1))
    rows = denoised[used]
    with borrow(data.dtype) as space:
        circle.wrap(rows, Tile.condense(data[used], space), used[used], period, bounds)
    denoised[seen] = rows[seen[used]]
