"""Each series of a window by itself: the estimate to fall back on, and the first noise level."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob, Status
from xgeb.series.results import residual
from xgeb.settings import Settings

Fields = dict[str, Array]

NEEDED_FIELDS = ("denoised", "local_sigma", "status", "sigma", "risk", "rounding_step")
SQUARABLE = 1e15  # float32 holds the squares of noise levels up to this, and down to its inverse
# Floors, so that no sample gets an unbounded weight:
LEAST_LOCAL_SIGMA = 1e-3  # of the cell's noise level
LEAST_COUNT = 0.1  # of the cell's mean count
# Where noise and rounding together are below this share of the rounding step, neighbours round
# alike. Their errors would then pass for a signal that they share.
COARSE_ROUNDING = 0.5


def denoise(data: Array, known_sigma: Array | None, job: AxisJob) -> Fields:
    """Return the job's fields, and those that the later steps need, without `across`."""
    settings = job.settings
    names = list(NEEDED_FIELDS)
    if settings.despike:
        names += ["spike", "spikes"]
    names += [name for name in job.fields if name not in names and "residual" not in name]
    if settings.period is None:  # bounds apply after the blend; for angles they set the range
        settings = dataclasses.replace(settings, bounds=(None, None))
    job = dataclasses.replace(job, settings=settings, fields=tuple(names))
    axis = data.ndim - 1
    return job.split(denoise_block(data, known_sigma, job=job, axis=axis), axis)


def mean_slope(data: Array, known_sigma: Array | None, job: AxisJob, own: Fields) -> Array:
    """Return each series' degrees of freedom per sample.

    They follow from SURE: risk / sigma^2 = mean(residual^2) / sigma^2 + 2 slope - 1.
    """
    if job.settings.despike:  # the risk leaves out what was removed from the spikes
        data = np.where(own["spike"] > 0, np.nan, data)
        plain = dataclasses.replace(job.settings, despike=False)
        job = dataclasses.replace(job, settings=plain, fields=())
        own = denoise(data, known_sigma, job)
    with np.errstate(all="ignore"):
        scale = _typical_power_of_two(own["sigma"])
        if not 1 / SQUARABLE < scale < SQUARABLE:  # the risk has overflowed, or vanished
            data = data / scale
            known_sigma = None if known_sigma is None else known_sigma / scale
            own = denoise(data, known_sigma, job)
        sigma = own["sigma"]
        z = residual(data, own["denoised"], job.settings.period) / sigma
        counted = np.isfinite(z) & np.isfinite(own["local_sigma"])
        z[~counted] = 0
        mean_square = np.vecdot(z, z) / counted.sum(axis=-1)
        slope = ((own["risk"] / sigma / sigma)[..., 0] - mean_square + 1) / 2
    return np.clip(np.nan_to_num(slope, nan=1), 0, 1).astype(data.dtype)


def _typical_power_of_two(sigma: Array) -> float:
    positive = sigma[sigma > 0]
    if not positive.size:
        return 1.0
    return 2.0 ** round(float(np.median(np.log2(positive))))


def initial_sigma(own: Fields, known_sigma: Array | None, settings: Settings) -> Array:
    """Return the noise level that each series found or was given, by cell or by sample.

    It is NaN for a cell that takes no part.
    """
    sigma = own["sigma"]
    denoised = own["status"] == Status.DENOISED
    if not denoised.any():
        return sigma
    if settings.noise == "counts":  # the variance is the estimate, which one count hardly moves
        mean = np.square(sigma)
        return np.sqrt(np.where(mean > 0, np.fmax(own["denoised"], LEAST_COUNT * mean), np.nan))
    if known_sigma is None:
        typical = np.quantile(sigma[denoised], 0.5, method="lower")
        local = own["local_sigma"]
    else:
        local = known_sigma.astype(sigma.dtype)
        typical = np.fmax.reduce(local, axis=-1, keepdims=True)
    # A series that is too short to stand alone can still borrow from its neighbours.
    sigma = np.where((own["status"] == Status.TOO_SHORT) & (typical > 0), typical, sigma)
    varies = np.fmax.reduce(local, axis=-1) > np.fmin.reduce(local, axis=-1)
    if not varies.any():
        return sigma
    return np.where(np.isnan(local), sigma, np.maximum(local, LEAST_LOCAL_SIGMA * sigma))


def noise_model(own: Fields, known_sigma: Array | None, settings: Settings) -> str:
    """Return the model by which to measure the noise again, or "known" to keep `initial_sigma`."""
    denoised = own["status"] == Status.DENOISED
    if known_sigma is not None or settings.noise == "counts" or not denoised.any():
        return "known"
    coarse = own["sigma"] < COARSE_ROUNDING * own["rounding_step"]
    return "known" if coarse[denoised].mean() > 0.5 else settings.noise
