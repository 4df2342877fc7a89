"""Fill the gaps of a tile that has been denoised. The estimator is in `filling/series.py`."""

import dataclasses
import math

import numpy as np

from xgeb.arrays import Array, rounded_inwards
from xgeb.cycles import detect
from xgeb.filling import series as filling
from xgeb.noise import MODELS
from xgeb.series import circular
from xgeb.series.outputs import AxisJob, Status
from xgeb.series.pipeline import denoise_tile
from xgeb.series.sampling_times import SamplingTimes
from xgeb.series.tile import Tile
from xgeb.settings import Settings

Fields = dict[str, Array]

NEEDED_FIELDS = ("denoised", "status", "local_sigma")
HELD = 0.5  # of the samples equal the one before, in rain and in a switch


def denoise_and_fill(
    raw: Array, sigma: Array | None, sampling: SamplingTimes, job: AxisJob
) -> Fields:
    """Return the fields of `denoise_tile`, with estimates in the gaps between the samples."""
    settings = job.settings
    names = [*NEEDED_FIELDS, *job.fields]
    if settings.despike:
        names.append("spike")
    needed = tuple(name for name in dict.fromkeys(names) if name != "filled")
    fields = denoise_tile(raw, sigma, sampling, dataclasses.replace(job, fields=needed))
    fields["filled"] = np.zeros(raw.shape, raw.dtype)

    # Gaps and outliers are now NaN in `raw`. The outliers are back in the result, and stay.
    is_sample = ~np.isnan(raw)
    gaps = np.isnan(fields["denoised"]) & _between_samples(is_sample)
    rows = np.flatnonzero(gaps.any(axis=1))
    if rows.size:
        values = raw[rows]
        if settings.despike:
            np.copyto(values, fields["denoised"][rows], where=fields["spike"][rows] > 0)
        if settings.period is not None:
            _unwrap(values, fields["denoised"][rows], settings.period)
        cycles = _find_cycles(values, None if sigma is None else sigma[rows], sampling, settings)
        times = np.arange(raw.shape[1], dtype=float) if sampling.times is None else sampling.times
        for k, r in enumerate(rows):
            own = {name: field[r : r + 1] for name, field in fields.items()}
            _fill_series(own, raw[r], values[k], np.flatnonzero(gaps[r]), times, cycles[k], job)
    return {name: fields[name] for name in job.fields}


def _between_samples(is_sample: Array) -> Array:
    if not is_sample.size:
        return is_sample
    places = np.arange(is_sample.shape[1])
    first = is_sample.argmax(axis=1, keepdims=True)
    last = places[-1] - is_sample[:, ::-1].argmax(axis=1, keepdims=True)
    return np.asarray((places > first) & (places < last) & is_sample.any(axis=1, keepdims=True))


def _unwrap(values: Array, denoised: Array, period: float) -> None:
    """Move each direction by whole turns, to near a denoised series that makes no jumps."""
    for row, curve in zip(values, denoised, strict=True):
        at = np.flatnonzero(~np.isnan(row))
        line = np.unwrap(curve[at].astype(float), period=period)
        row[at] = line + circular.difference(row[at] - line, period)


def _find_cycles(
    values: Array, sigma: Array | None, sampling: SamplingTimes, settings: Settings
) -> Array:
    """Return the frequencies of each series' cycles, in the steps of `sampling`, and then NaN.

    The denoiser reports only those that help at the samples, and none where there is no noise.
    """
    tile = Tile.drop_gaps(values)
    times, step, _ = sampling.of_rows(tile)
    samples = tile.samples(sigma, dataclasses.replace(settings, period=None))
    _, cycles = detect.find(dataclasses.replace(samples, times=times), settings)
    return np.asarray(sampling.step / step[:, None] / cycles.period)


def _fill_series(
    fields: Fields,
    raw: Array,
    values: Array,
    gaps: Array,
    times: Array,
    cycles: Array,
    job: AxisJob,
) -> None:
    """Fill the places `gaps` in one series' fields, which have one row.

    `values` are those of `raw`, with spikes replaced and directions unwrapped.
    """
    settings = job.settings
    at = np.flatnonzero(~np.isnan(raw))
    if times[at[0]] == times[at[-1]]:  # the clock says no more than the order
        times = np.arange(times.size, dtype=float)
    values = values[at].astype(float)
    if fields["status"][0] == Status.TOO_SHORT and np.mean(np.diff(values) == 0) >= HELD:
        return  # it may be rain or a switch, and a few equal samples do not prove a constant
    low = values.min()
    high = values.max()
    if low == high:
        fill = np.full(gaps.size, low)
        stderr: Array | None = np.zeros(fill.size)
    else:
        centre, scale = _centre_and_scale(values)
        series = _standardise(fields, at, values, gaps, times, centre, scale, settings)
        found = _estimate(series, fields, cycles[~np.isnan(cycles)])
        if found is None:
            return
        with np.errstate(over="ignore"):
            low = min(low, centre + scale * found.low)
            high = max(high, centre + scale * found.high)
            if settings.noise == "counts":
                low = max(low, 0)
            fill = np.clip(centre + scale * found.mean, low, high)
            stderr = None if found.variance is None else scale * np.sqrt(found.variance)

    denoised = fields["denoised"]
    largest = np.finfo(denoised.dtype).max
    fill = fill.clip(-largest, largest).astype(denoised.dtype)
    if settings.period is not None:
        circular.wrap(fill[None], raw[None], np.array([True]), settings.period, settings.bounds)
    denoised[0, gaps] = fill.clip(*rounded_inwards(settings.bounds, denoised.dtype))
    fields["filled"][0, gaps] = 1
    if "local_sigma" in job.fields:
        local_sigma = fields["local_sigma"][0]
        local_sigma[gaps] = np.interp(times[gaps], times[at], local_sigma[at])
    if stderr is not None and "stderr" in fields:
        beside = np.nan_to_num(np.interp(times[gaps], times[at], fields["stderr"][0, at]))
        # A fill is no surer than the samples beside it. If it was made from their estimates, it has
        # their error as well as its own.
        combine = np.hypot if MODELS[settings.noise].correlated else np.maximum
        with np.errstate(over="ignore"):
            fields["stderr"][0, gaps] = combine(stderr, beside)


def _centre_and_scale(values: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation, though the values' squares may overflow."""
    size = abs(values).max()
    relative = values / size
    mean = relative.sum() / relative.size
    deviation = math.sqrt(np.square(relative - mean).sum() / relative.size)
    return size * mean, max(size * deviation, np.finfo(float).tiny)


def _standardise(
    fields: Fields,
    at: Array,
    values: Array,
    gaps: Array,
    times: Array,
    centre: float,
    scale: float,
    settings: Settings,
) -> filling.Series:
    """Return the series whose samples are at the places `at`, as the estimator takes it."""
    denoised = fields["denoised"][0, at].astype(float)
    if settings.period is not None:
        denoised = values + circular.difference(denoised - values, settings.period)
    with np.errstate(over="ignore"):
        noise = (fields["local_sigma"][0, at].astype(float) / scale) ** 2
    noise[np.isnan(noise)] = 0
    if MODELS[settings.noise].correlated:  # kriging would carry such noise into the gap
        values = denoised
        noise[:] = 0
    if settings.despike:
        noise[fields["spike"][0, at] > 0] = np.inf
    used = np.zeros(times.size, bool)  # the outliers' places are neither samples nor gaps
    used[at] = True
    used[gaps] = True
    places = np.cumsum(used) - 1
    return filling.Series(
        times=times[used] - times[at[0]],
        samples=places[at],
        gaps=places[gaps],
        values=values / scale - centre / scale,
        denoised=denoised / scale - centre / scale,
        noise=noise,
    )


def _estimate(series: filling.Series, fields: Fields, cycles: Array) -> filling.Fill | None:
    """Return the fill; or None, with the reason in the status."""
    status = fields["status"]
    with_variance = "stderr" in fields
    if status[0] == Status.TOO_SHORT:
        return filling.interpolate(series, with_variance)
    noiseless = status[0] == Status.NO_MEASURABLE_NOISE
    if noiseless and not filling.is_smooth(series.times[series.samples], series.values):
        status[0] = Status.TOO_ABRUPT_TO_FILL
        return None
    return filling.estimate(series, cycles, with_variance)
