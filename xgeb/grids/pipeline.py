"""What happens to a window of neighbouring series, from top to bottom.

A window knows nothing of the cells outside it. That is why no result depends on the chunks.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array, float_type, rounded_inwards
from xgeb.diagnostics.advice import Advice
from xgeb.grids import alone, copies, levels, spikes, together
from xgeb.grids.combining import Combiner
from xgeb.grids.threads import serial_blas
from xgeb.noise import counts
from xgeb.series import circular
from xgeb.series.outputs import PER_SAMPLE, AxisJob, Status
from xgeb.series.results import autocorrelation
from xgeb.settings import Settings


def denoise_window_block(
    block: Array, sigma: Array | None, *, job: AxisJob, axis: int, across: tuple[int, ...]
) -> Array:
    """Return the job's fields end to end along `axis`, for a block that is one window `across`."""
    dtype = float_type(block.dtype)
    (order,) = job.segments
    out = np.empty((*block.shape[:axis], job.width, *block.shape[axis + 1 :]), dtype)
    axes = (*(k for k in range(block.ndim) if k not in (*across, axis)), *across, axis)
    data = block.transpose(axes)
    target = out.transpose(axes)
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
    fields = alone.denoise(data, known, job)
    start = levels.start(fields, known, settings)
    seen = together.tame(data, _usable(data, fields, start.sigma), start.sigma.max(axis=-1))
    source = copies.originals(data, seen)
    seen[copies.is_copy(source)] = False
    if seen.any(axis=-1).sum() > 1:
        combine = Combiner(
            data, seen, fields, alone.mean_slope(data, known, job, fields), start, settings
        )
        fields = spikes.without(combine) if settings.despike else combine(None)
        _restore_form(fields, data, seen, settings)
        copies.fill(fields, source)
    np.clip(fields["denoised"], *rounded_inwards(settings.bounds, data.dtype), fields["denoised"])
    if "residual" in job.fields or "residual_autocorrelation" in job.fields:
        fields["residual"] = alone.removed(data, fields["denoised"], settings.period)
        fields["residual_autocorrelation"] = autocorrelation(fields["residual"])
    if "advice" in fields:  # what looks red in one series is weather, and `across` refuses it
        fields["advice"][fields["advice"] == Advice.RED] = Advice.NONE
    return fields


def _usable(data: Array, fields: dict[str, Array], sigma: Array) -> Array:
    """Return the samples that take part. Markers have no noise level, and so stay out."""
    measured = np.isfinite(fields["local_sigma"]) | (fields["status"] == Status.TOO_SHORT)
    return np.isfinite(data) & measured & np.isfinite(sigma)


def _restore_form(fields: dict[str, Array], data: Array, seen: Array, settings: Settings) -> None:
    """Bring directions into the turn that each series uses, and counts to its total."""
    if settings.period is None and settings.noise != "counts":
        return
    used = np.asarray(seen.any(axis=-1))
    denoised = fields["denoised"]
    rows = np.where(seen, denoised, np.nan)[used]
    if settings.period is not None:
        circular.wrap(
            rows, np.where(seen, data, np.nan)[used], used[used], settings.period, settings.bounds
        )
    else:
        kept = np.where(fields["spike"], denoised, data) if settings.despike else data
        counts.keep_total(rows, kept.sum(axis=-1, where=seen, dtype=float)[used])
    denoised[seen] = rows[seen[used]]
