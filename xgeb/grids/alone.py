"""Each series of a window by itself: where the search starts, and the estimate to fall back on."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.series import circular
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob

SQUARABLE = 1e15  # float32 holds the squares of noise levels up to this, and down to its inverse


def denoise(data: Array, known: Array | None, job: AxisJob) -> dict[str, Array]:
    """Return the job's fields and those that the blend needs, for series along the last axis."""
    needed: tuple[str, ...] = (
        "denoised",
        "local_sigma",
        "status",
        "sigma",
        "risk",
        "rounding_step",
    )
    needed += ("spike", "spikes") * job.settings.despike
    names = tuple(dict.fromkeys([*needed, *(f for f in job.fields if "residual" not in f)]))
    settings = job.settings
    if settings.period is None:  # else the bounds pick the turn
        settings = dataclasses.replace(settings, bounds=(None, None))
    job = dataclasses.replace(job, settings=settings, fields=names)
    packed = denoise_block(data, known, job=job, axis=data.ndim - 1)
    return job.split(packed, data.ndim - 1)


def removed(data: Array, denoised: Array, period: float | None) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return data - denoised if period is None else circular.difference(data - denoised, period)


def mean_slope(data: Array, known: Array | None, job: AxisJob, own: dict[str, Array]) -> Array:
    """Return each series' degrees of freedom for a sample, from Stein's estimate of its risk."""
    if job.settings.despike:  # the risk leaves out what was pulled from the spikes
        data = np.where(own["spike"] > 0, np.nan, data)
        plain = dataclasses.replace(job.settings, despike=False)
        job = dataclasses.replace(job, settings=plain, fields=())
        own = denoise(data, known, job)
    sigma = own["sigma"]
    levels = sigma[sigma > 0]
    unit = 2.0 ** round(float(np.median(np.log2(levels)))) if levels.size else 1.0
    with np.errstate(all="ignore"):
        if not 1 / SQUARABLE < unit < SQUARABLE:
            data = data / unit
            known = None if known is None else known / unit
            own = denoise(data, known, job)
            sigma = own["sigma"]
        z = removed(data, own["denoised"], job.settings.period) / sigma
        counted = np.isfinite(z) & np.isfinite(own["local_sigma"])
        z[~counted] = 0
        misfit = np.vecdot(z, z) / counted.sum(axis=-1)
        slope = ((own["risk"] / sigma / sigma)[..., 0] - misfit + 1) / 2
    return np.clip(np.nan_to_num(slope, nan=1), 0, 1).astype(data.dtype)
