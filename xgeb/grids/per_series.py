"""Each series of a window by itself: the estimate to fall back on, and the first noise level."""

import dataclasses

import numpy as np
from scipy import ndimage

from xgeb.arrays import Array
from xgeb.grids import patches
from xgeb.noise import counts
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob, Status
from xgeb.series.results import residual
from xgeb.series.tile import Tile
from xgeb.settings import Settings

Fields = dict[str, Array]

NEEDED_FIELDS = (
    "denoised",
    "local_sigma",
    "status",
    "sigma",
    "risk",
    "rounding_step",
    "markers",
    "floor_share",
)
SQUARABLE = 1e15  # float32 holds the squares of noise levels up to this, and down to its inverse
MANY_SPARSE = 0.25  # of the series that are not constant; the brighter ones are then counts too
LOW_FLOOR = 0.9  # of the usual noise level; a smaller shortfall is not worth denoising again
FLOOR_CELLS = 25  # whose median is the usual level
PROBE = 0.2  # noise levels; enough to step over an estimate's jumps, and adds only 4% to the noise
# Floors, so that no sample gets an unbounded weight:
LEAST_LOCAL_SIGMA = 1e-3  # of the cell's lower quartile
LEAST_COUNT = 0.1  # of the mean count nearby
USELESS_SIGMA = 1e8  # times that quartile. Such a sample takes no part; its square might overflow.
COUNT_CELLS = 9  # the variance of a count is the mean estimate of a cell and those that touch it
# Where noise and rounding together are below this share of the rounding step, neighbours round
# alike. Their errors would then pass for a signal that they share.
COARSE_ROUNDING = 0.5


def denoise(data: Array, known_sigma: Array | None, job: AxisJob) -> Fields:
    """Return the job's fields, and those that the later steps need, for each series of a window."""
    own = _denoise_alone(data, known_sigma, job)
    _raise_low_floors(data, job, own)
    return own


def are_photon_counts(data: Array, settings: Settings) -> bool:
    """Return whether the default should take a whole window for counts, as many of its series."""
    if not settings.judges_scatter or settings.period is not None:
        return False
    for values in (data[..., :1], data):  # one step shows that most windows hold no counts
        with np.errstate(invalid="ignore"):
            if ((values < 0) | (abs(values - np.rint(values)) > 0)).any():
                return False
    tile = Tile.drop_gaps(data.reshape(-1, data.shape[-1]).copy())
    sparse = counts.are_sparse_counts(tile.samples(None, settings))
    return bool(sparse.sum() > MANY_SPARSE * np.count_nonzero(tile.x.any(axis=1)))


def _denoise_alone(data: Array, known_sigma: Array | None, job: AxisJob) -> Fields:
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


def _raise_low_floors(data: Array, job: AxisJob, own: Fields) -> None:
    """Denoise again the series that found a lower floor than most around them, in place.

    Alone, a series with many jumps may take some of its noise for weather.
    """
    share = own["floor_share"][..., 0].copy()
    if not (share < LOW_FLOOR**2).any():
        return
    sigma = own["sigma"][..., 0].copy()
    size = [side | 1 for side in patches.sides(sigma.shape, FLOOR_CELLS)]  # odd, to be centred
    usual = ndimage.median_filter(np.nan_to_num(sigma), size, mode="mirror")
    raised = np.minimum(usual, sigma / np.sqrt(share))  # at most the whole finest level
    low = (sigma < LOW_FLOOR * raised) & ~varies(own["local_sigma"])
    if low.any():
        for name, values in _denoise_alone(data[low], raised[low][:, None], job).items():
            own[name][low] = values
        own["floor_share"][low] = (share * np.square(raised / sigma))[low][:, None]


def slopes(data: Array, known_sigma: Array | None, job: AxisJob, own: Fields) -> Array:
    """Return the slopes of the series' own estimates, by cell or by sample.

    They serve only in sums over many samples.
    """
    if job.settings.despike:  # the slopes are those of the samples that are left
        data = np.where(own["spike"] > 0, np.nan, data)
        plain = dataclasses.replace(job.settings, despike=False)
        job = dataclasses.replace(job, settings=plain, fields=())
        own = denoise(data, known_sigma, job)
    found = _mean_slope(data, known_sigma, job, own)[..., None]
    uneven = varies(own["local_sigma"])
    if job.settings.noise == "counts" or not uneven.any():
        return found

    # With several noise levels, the risk does not say which samples have the slopes. A random
    # change of the data does, as in Monte Carlo SURE.
    sigma = own["local_sigma"][uneven]
    change = (
        PROBE * sigma * np.random.default_rng(0).choice([-1, 1], sigma.shape).astype(sigma.dtype)
    )
    if known_sigma is not None:
        known_sigma = known_sigma[uneven]
    changed = data[uneven] + np.nan_to_num(change)
    probed = _denoise_alone(changed, known_sigma, dataclasses.replace(job, fields=()))
    response = residual(probed["denoised"], own["denoised"][uneven], job.settings.period)
    found = np.broadcast_to(found, data.shape).copy()
    with np.errstate(all="ignore"):
        found[uneven] = np.nan_to_num(response / change, posinf=0, neginf=0)
    return found


def varies(sigma: Array) -> Array:
    """Return which series have more than one noise level."""
    return np.asarray(np.fmax.reduce(sigma, axis=-1) > np.fmin.reduce(sigma, axis=-1))


def _mean_slope(data: Array, known_sigma: Array | None, job: AxisJob, own: Fields) -> Array:
    """Return each series' degrees of freedom per sample.

    They follow from SURE: risk / sigma^2 = mean(residual^2) / sigma^2 + 2 slope - 1.
    """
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
    if settings.noise == "counts":
        return _sigma_of_counts(own)
    if known_sigma is None:
        typical = np.quantile(sigma[denoised], 0.5, method="lower")
        local = own["local_sigma"]
    else:
        local = known_sigma.astype(sigma.dtype)
        typical = np.fmax.reduce(local, axis=-1, keepdims=True)
    # A series that is too short to stand alone can still borrow from its neighbours.
    sigma = np.where((own["status"] == Status.TOO_SHORT) & (typical > 0), typical, sigma)
    uneven = varies(local)
    if not uneven.any():
        return sigma
    local = np.where(np.isnan(local) | np.isnan(sigma), sigma, local)
    part = local[uneven]
    quartile = _lower_quartile(part)
    part = np.maximum(part, LEAST_LOCAL_SIGMA * quartile)
    local[uneven] = np.where(part / USELESS_SIGMA < quartile, part, np.nan)
    return local


def _lower_quartile(sigma: Array) -> Array:
    """Return the lower quartile of each series' positive levels, or NaN if it has none."""
    positive = sigma > 0
    ordered = np.sort(np.where(positive, sigma, np.nan), axis=-1)
    return np.take_along_axis(ordered, positive.sum(axis=-1, keepdims=True) // 4, axis=-1)


def _sigma_of_counts(own: Fields) -> Array:
    """Return the root of the estimates nearby, which one count hardly moves.

    A series in which nothing was counted has a level too: its zeros are measurements.
    """
    estimate = own["denoised"]
    all_zero = np.fmax.reduce(estimate, axis=-1, keepdims=True) == 0
    counted = np.isfinite(own["local_sigma"]) | (all_zero & np.isfinite(estimate))
    shape = estimate.shape[:-1]
    total = patches.blur(np.where(counted, estimate, 0), shape, COUNT_CELLS)
    weight = patches.blur(counted.astype(estimate.dtype), shape, COUNT_CELLS)
    mean = total.sum(axis=-1) / np.maximum(weight.sum(axis=-1), 1e-30)
    # One count in the whole record is the least that can be told from none.
    least = np.maximum(LEAST_COUNT * mean, 1 / estimate.shape[-1])[..., None]
    variance = np.maximum(total / np.maximum(weight, 1e-30), least)
    return np.where(counted, np.sqrt(variance), np.nan)


def noise_model(own: Fields, known_sigma: Array | None, settings: Settings) -> str:
    """Return the model by which to measure the noise again, or "known" to keep `initial_sigma`."""
    denoised = own["status"] == Status.DENOISED
    if settings.noise == "counts":
        return "counts"
    if known_sigma is not None or not denoised.any():
        return "known"
    coarse = own["sigma"] < COARSE_ROUNDING * own["rounding_step"]
    return "known" if coarse[denoised].mean() > 0.5 else settings.noise
