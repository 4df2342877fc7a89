"""The fields that a job asks for, in the data's own units and places."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, rounded_inwards
from xgeb.compiled.rows import row_sums
from xgeb.cycles.detect import Cycles
from xgeb.diagnostics.advice import Evidence
from xgeb.noise import counts, spectra
from xgeb.noise.model import Samples
from xgeb.noise.spikes import Spikes
from xgeb.series import circular
from xgeb.series.estimate import Estimate, Extras, Watcher, energy
from xgeb.series.outliers import Outliers
from xgeb.series.outputs import PER_LEVEL, AxisJob, Status
from xgeb.series.tile import Tile
from xgeb.settings import Settings

RESCALINGS = 8  # each leaves only the share of the last one's excess that falls on clipped values


@dataclasses.dataclass
class SeriesResult:
    """All that the pipeline found."""

    estimate: Estimate
    cycles: Cycles
    spikes: Spikes | None
    evidence: Evidence | None
    floor_share: Array  # of the finest level's variance, that was taken for noise


def extras_for(job: AxisJob, watcher: Watcher | None) -> Extras:
    levels = None if set(PER_LEVEL).isdisjoint(job.fields) else job.depth
    return Extras("stderr" in job.fields, "local_sigma" in job.fields, levels, watcher)


def collect(
    result: SeriesResult,
    tile: Tile,
    outliers: Outliers | None,
    samples: Samples,
    step: Array,
    job: AxisJob,
) -> dict[str, Array]:
    """Return the job's fields. `step` is that of each series' times, in the coordinate's units."""
    active = result.estimate.noise.sigma > 0
    denoised = _denoised(result, tile, active, job.settings)
    fields = {"denoised": denoised}
    if job.fields != ("denoised",):
        with np.errstate(over="ignore"):  # the square of a huge scale may be infinite
            fields |= _of_series(result, tile, samples, step, job)
            fields |= _of_samples(result, tile, denoised, job)
    if outliers is not None:
        outliers.put_back(denoised)
        replaced = outliers.replace_absurd(denoised, active) if job.settings.despike else None
        if len(fields) > 1:
            _count_outliers(fields, outliers, replaced)
    with np.errstate(over="ignore"):
        return {name: fields[name].astype(denoised.dtype, copy=False) for name in job.fields}


def finish(
    estimate: Array, data: Array, active: Array, settings: Settings, spikes: Array | float = 0.0
) -> None:
    """Wrap directions, keep the totals of counts, and clip to the bounds, in place.

    The rows of `estimate` and `data` are series, with NaN where they have no sample. `active` marks
    those that were denoised, and `spikes` is the sum of what each lost as spikes.
    """
    if settings.period is not None:
        circular.wrap(estimate, data, active, settings.period, settings.bounds)
    elif settings.noise == "counts":
        widths = np.full(len(data), data.shape[1])
        total = row_sums(np.nan_to_num(data), widths) - spikes
        counts.keep_total(estimate, total)
        if settings.method.weights_samples:
            _keep_total_and_range(estimate, data, total)
    np.clip(estimate, *rounded_inwards(settings.bounds, estimate.dtype), out=estimate)


def _keep_total_and_range(estimate: Array, data: Array, total: Array) -> None:
    """Where scaling to the total has left the samples' range, let other values make up for it."""
    low = np.fmin.reduce(data, axis=1, keepdims=True, initial=np.inf)
    high = np.fmax.reduce(data, axis=1, keepdims=True, initial=0)
    for r in np.flatnonzero(((estimate < low) | (estimate > high)).any(axis=1)):
        row = estimate[r : r + 1]
        above_low = total[r] - low[r] * np.isfinite(row).sum()
        for _ in range(RESCALINGS):
            np.clip(row - low[r], 0, high[r] - low[r], out=row)
            counts.keep_total(row, np.maximum(above_low, 0))
            row += low[r]
        np.clip(row, low[r], high[r], out=row)


def residual(data: Array, denoised: Array, period: float | None) -> Array:
    """Return the data less the estimate: on a circle, the shorter way round."""
    with np.errstate(over="ignore", invalid="ignore"):
        if period is None:
            return data - denoised
        return circular.difference(data - denoised, period)


def _denoised(result: SeriesResult, tile: Tile, active: Array, settings: Settings) -> Array:
    removed = result.estimate.residual
    spikes: Array | float = 0.0
    if result.spikes is not None:
        removed = removed + result.spikes.part
        spikes = row_sums(result.spikes.part, tile.lengths) * tile.scale * active
    in_range = settings.method.weights_samples and settings.period is None
    denoised = tile.subtract(removed, active, in_range)
    finish(denoised, tile.raw, active, settings, spikes)
    return denoised


def _of_series(
    result: SeriesResult, tile: Tile, samples: Samples, step: Array, job: AxisJob
) -> dict[str, Array]:
    """Return what has no value for each sample. Most is NaN for a series that was not denoised."""
    estimate = result.estimate
    noise = estimate.noise
    active = noise.sigma > 0
    one = np.where(active, 1, np.nan)
    scale = one * tile.scale
    phi = np.nan if noise.spectrum is None else spectra.correlations()[noise.spectrum, 1]
    status = np.select(
        [active, tile.lengths == 0, job.settings.depth(tile.lengths) == 0],
        [Status.DENOISED, Status.ALL_MISSING, Status.TOO_SHORT],
        Status.NO_MEASURABLE_NOISE,
    )
    fields = {
        "status": status,
        "sigma": noise.sigma * scale,
        "floor_share": result.floor_share * one,
        "phi": phi * one,
        "rounding_step": samples.rounding.step * scale,
        "markers": np.zeros(active.size),
        "cycle_period": result.cycles.period * (step * one)[:, None],
        "cycle_amplitude": result.cycles.amplitude * scale[:, None],
    }
    if "risk" in job.fields:
        excess = energy(estimate.residual) - 2 * estimate.divergence
        risk = noise.sigma**2 + excess / np.maximum(tile.lengths, 1)
        # With weights, Stein's estimate would be all noise of the poorest samples.
        risk = np.where(np.isnan(estimate.mean_variance), risk, estimate.mean_variance)
        fields["risk"] = risk * scale * scale
    if estimate.kappa is not None and estimate.branch is not None:
        fields["kappa"] = estimate.kappa
        fields["branch"] = estimate.branch
    if result.evidence is not None:
        fields["correlation"] = result.evidence.correlation * one
        fields["advice"] = result.evidence.advice
        fields["spikes"] = result.evidence.spikes * active
    if result.spikes is not None:
        fields["spikes"] = result.spikes.marked.sum(axis=1) * active
    return fields


def _of_samples(
    result: SeriesResult, tile: Tile, denoised: Array, job: AxisJob
) -> dict[str, Array]:
    estimate = result.estimate
    noise = estimate.noise
    sigma = np.where(noise.sigma > 0, noise.sigma * tile.scale, np.nan)[:, None]
    fields = {}
    if "local_sigma" in job.fields:
        fields["local_sigma"] = tile.unpack(sigma * np.sqrt(noise.relative_variance(tile.x)))
    if estimate.variance is not None:
        fields["stderr"] = tile.unpack(sigma * np.sqrt(estimate.variance))
    if "spike" in job.fields and result.spikes is not None:
        fields["spike"] = tile.unpack(result.spikes.marked & (sigma > 0)) == 1
    if "residual" in job.fields or "residual_autocorrelation" in job.fields:
        fields["residual"] = residual(tile.raw, denoised, job.settings.period)
        fields["residual_autocorrelation"] = autocorrelation(fields["residual"].astype(float))
    return fields


def _count_outliers(fields: dict[str, Array], found: Outliers, replaced: Outliers | None) -> None:
    """Count as markers the outliers that were left as they were, and as spikes the others."""
    series = len(fields["denoised"])
    fields["markers"] = np.bincount(found.rows, minlength=series)
    if replaced is not None:
        spikes = np.bincount(replaced.rows, minlength=series)
        fields["markers"] -= spikes
        fields["spikes"] += spikes
        if "spike" in fields:
            fields["spike"][replaced.rows, replaced.columns] = True


def autocorrelation(residual: Array) -> Array:
    """Return the correlation between a residual's neighbouring samples, across its gaps."""
    present = np.isfinite(residual)
    samples_first = np.argsort(~present, axis=-1, kind="stable")
    x = np.take_along_axis(np.where(present, residual, 0), samples_first, axis=-1)
    present = np.take_along_axis(present, samples_first, axis=-1)
    with np.errstate(invalid="ignore"):  # NaN where nothing was removed
        x /= abs(x).max(axis=-1, keepdims=True, initial=0)
        mean = x.sum(axis=-1) / present.sum(axis=-1, dtype=x.dtype)
        x -= present * mean[..., None]
        return (np.vecdot(x[..., 1:], x[..., :-1]) / np.vecdot(x, x))[..., None]
