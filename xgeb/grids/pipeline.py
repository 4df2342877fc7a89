"""What happens to a window of neighbouring series, from top to bottom.

A window knows nothing of the cells outside it. That is why no result depends on the chunks.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

from xgeb.arrays import Array, float_type, replace_at, rounded_inwards
from xgeb.diagnostics.advice import Advice
from xgeb.grids import combination, per_series
from xgeb.grids.per_series import Fields
from xgeb.series import results
from xgeb.series.outliers import within_reach_of_neighbours
from xgeb.series.outputs import PER_SAMPLE, AxisJob, Status
from xgeb.settings import Settings


def denoise_window(data: Array, known_sigma: Array | None, job: AxisJob) -> Fields:
    """Return the job's fields for a window with the axes (cells..., step)."""
    settings = job.settings

    # 1. Denoise each series by itself. That also gives a first noise level.
    fields = per_series.denoise(data, known_sigma, job)
    sigma = per_series.initial_sigma(fields, known_sigma, settings)

    # 2. Choose the samples that take part: no gaps, fill values, outliers or duplicate series.
    valid = _has_noise_level(data, fields, sigma)
    valid = within_reach_of_neighbours(data, valid, sigma.max(axis=-1))
    duplicates = _find_duplicates(data, valid)
    for duplicate in duplicates:
        valid[duplicate] = False

    # 3. Denoise the series jointly, and blend that with their own estimates by SURE.
    if valid.any(axis=-1).sum() > 1:
        window = combination.Window(
            data=data,
            valid=valid,
            own=fields,
            own_slope=per_series.mean_slope(data, known_sigma, job, fields),
            sigma=sigma,
            noise_model=per_series.noise_model(fields, known_sigma, settings),
            period=settings.period,
        )
        if settings.despike:
            fields = combination.blend_without_spikes(window)
        else:
            fields = combination.blend_with_joint_estimate(window)

        # 4. Wrap angles, keep the totals of counts, and give duplicates their original's results.
        _finish(fields, data, valid, settings)
        for duplicate, original in duplicates.items():
            for values in fields.values():
                values[duplicate] = values[original]

    # The samples that took no part have their own estimates, which have not been bounded yet.
    denoised = fields["denoised"]
    np.clip(denoised, *rounded_inwards(settings.bounds, data.dtype), out=denoised)

    if "residual" in job.fields or "residual_autocorrelation" in job.fields:
        fields["residual"] = results.residual(data, denoised, settings.period)
        fields["residual_autocorrelation"] = results.autocorrelation(fields["residual"])
    if "advice" in fields:  # what looks like red noise in one series is signal that they share
        fields["advice"][fields["advice"] == Advice.RED] = Advice.NONE
    return fields


def denoise_window_block(
    block: Array, sigma: Array | None, *, job: AxisJob, axis: int, across: tuple[int, ...]
) -> Array:
    """Return the job's fields end to end along `axis`, for a block that is one window `across`.

    Each place along the block's other axes is a window of its own.
    """
    dtype = float_type(block.dtype)
    out = np.empty(replace_at(block.shape, axis, job.width), dtype)
    others = [k for k in range(block.ndim) if k != axis and k not in across]
    axes = (*others, *across, axis)
    data = block.transpose(axes)
    target = out.transpose(axes)

    (time_order,) = job.segments
    sorted_job = dataclasses.replace(job, segments=(slice(None),))
    if sigma is not None:
        sigma = np.broadcast_to(sigma.transpose(axes), (*data.shape[:-1], sigma.shape[axis]))
        if sigma.shape[-1] > 1:
            sigma = sigma[..., time_order]

    with serial_blas():
        for place in np.ndindex(data.shape[: len(others)]):
            window = np.ascontiguousarray(data[place][..., time_order], dtype)
            fields = denoise_window(window, None if sigma is None else sigma[place], sorted_job)
            for name, where in job.slices.items():
                steps = time_order if name in PER_SAMPLE else slice(None)
                target[place][..., where][..., steps] = fields[name]
    return out


def _has_noise_level(data: Array, own: Fields, sigma: Array) -> Array:
    """Return the samples that have a noise level. Gaps and fill values have none."""
    measured = np.isfinite(own["local_sigma"]) | (own["status"] == Status.TOO_SHORT)
    return np.isfinite(data) & measured & np.isfinite(sigma)


def _find_duplicates(data: Array, valid: Array) -> dict[tuple[int, ...], tuple[int, ...]]:
    """Map each cell that repeats an earlier one to that one, as for a station listed twice.

    Their noise is shared, and would pass for signal.
    """
    samples = np.where(valid, data, np.nan)
    first_with: dict[bytes, tuple[int, ...]] = {}
    duplicates = {}
    for cell in map(tuple, np.argwhere(valid.any(axis=-1)).tolist()):
        original = first_with.setdefault(samples[cell].tobytes(), cell)
        if original != cell:
            duplicates[cell] = original
    return duplicates


def _finish(fields: Fields, data: Array, valid: Array, settings: Settings) -> None:
    """Apply `results.finish` to the valid samples."""
    if settings.period is None and settings.noise != "counts":
        return  # only the bounds are left, and they need no copy of the window
    used = np.asarray(valid.any(axis=-1))
    estimate = np.where(valid, fields["denoised"], np.nan)[used]
    samples = np.where(valid, data, np.nan)[used]
    spikes: Array | float = 0.0
    if settings.despike:
        is_spike = (valid & (fields["spike"] > 0))[used]
        spikes = np.sum(samples - estimate, axis=-1, where=is_spike, dtype=float)
    results.finish(estimate, samples, np.ones(len(samples), bool), settings, spikes)
    fields["denoised"][valid] = estimate[valid[used]]


_blas_lock = threading.Lock()
_blas_holders: list[Any] = []  # an entry for each running thread; the first can lift the limit


@functools.cache
def _blas_libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep the linear algebra on the calling thread: Dask supplies the others.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    with _blas_lock:
        _blas_holders.append(None if _blas_holders else _blas_libraries().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_holders.pop()
            if limit is not None:
                limit.restore_original_limits()
