"""The fields that a job asks for, in the data's own units and places."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array, rounded_inwards
from xgeb.compiled.sums import row_sums
from xgeb.compiled.workspace import Workspace
from xgeb.noise import counts
from xgeb.noise.measure import spectra
from xgeb.noise.model import Samples
from xgeb.options import Settings
from xgeb.series import circle
from xgeb.series.advice import Findings
from xgeb.series.cycles.finding import Cycles
from xgeb.series.estimate import Estimate, Wanted, energy
from xgeb.series.fields import PER_LEVEL, AxisJob, Status
from xgeb.series.spikes import Spikes
from xgeb.series.tile import Tile
from xgeb.series.wild import Wild
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


@dataclasses.dataclass
class Outcome:
    """All that the pipeline found."""

    estimate: Estimate
    cycles: Cycles
    spikes: Spikes | None
    findings: Findings | None = None


def wanted_by(job: AxisJob, watcher: Callable[[Transform | RandomDesign], None] | None) -> Wanted:
    levels = None if set(PER_LEVEL).isdisjoint(job.fields) else job.depth
    return Wanted("stderr" in job.fields, "local_sigma" in job.fields, levels, watcher)


def collect(
    outcome: Outcome,
    tile: Tile,
    wild: Wild | None,
    samples: Samples,
    step: Array,
    job: AxisJob,
    space: Workspace,
) -> dict[str, Array]:
    """`step` is that of each series' times, in the coordinate's units."""
    settings, active = job.settings, outcome.estimate.noise.sigma > 0
    denoised = _denoised(outcome, tile, active, settings, space)
    fields, filled_in = {"denoised": denoised}, None
    if job.fields != ("denoised",):
        with np.errstate(over="ignore"):  # the square of a huge unit may be infinite
            fields |= _of_series(outcome, tile, samples, step, job)
            fields |= _of_samples(outcome, tile, denoised, job)
    if wild is not None:
        wild.put_back(denoised)
        filled_in = wild.fill_lone(denoised, active) if settings.despike else None
        if len(fields) > 1:
            _count_wild(fields, wild, filled_in)
    with np.errstate(over="ignore"):
        return {name: fields[name].astype(denoised.dtype, copy=False) for name in job.fields}


def _denoised(
    outcome: Outcome, tile: Tile, active: Array, settings: Settings, space: Workspace
) -> Array:
    out = space.take("values", *tile.raw.shape)  # this buffer is free again, and still in cache
    removed, limits = outcome.estimate.removed, rounded_inwards(settings.bounds, out.dtype)
    if outcome.spikes is not None:
        removed = removed + outcome.spikes.part
    if settings.period is None and settings.noise != "counts":
        tile.subtract(removed, active, out, *limits)
        return out
    tile.subtract(removed, active, out, *rounded_inwards((None, None), out.dtype))
    if settings.period is not None:
        circle.wrap(out, tile, active, settings.period, settings.bounds)
    else:
        total = tile.totals()
        if outcome.spikes is not None:
            total -= row_sums(outcome.spikes.part, tile.lengths) * tile.unit * active
        counts.keep_total(out, total)
    return np.asarray(np.clip(out, *limits, out=out))


def _of_series(
    outcome: Outcome, tile: Tile, samples: Samples, step: Array, job: AxisJob
) -> dict[str, Array]:
    """Return what has no value for each sample. Most is NaN for a series that was not denoised."""
    estimate, noise, cycles = outcome.estimate, outcome.estimate.noise, outcome.cycles
    active = noise.sigma > 0
    known = np.where(active, 1, np.nan)
    unit = known * tile.unit
    fields = {
        "status": np.select(
            [active, tile.lengths == 0, job.settings.depth(tile.lengths) == 0],
            [Status.DENOISED, Status.ALL_MISSING, Status.TOO_SHORT],
            Status.NO_MEASURABLE_NOISE,
        ),
        "sigma": noise.sigma * unit,
        "phi": known
        * (np.nan if noise.colour is None else spectra.correlations()[noise.colour, 1]),
        "rounding_step": samples.rounding.step * unit,
        "markers": np.zeros(active.size),
        "cycle_period": cycles.period * (step * known)[:, None],
        "cycle_amplitude": cycles.amplitude * unit[:, None],
    }
    if "risk" in job.fields:
        excess = energy(estimate.removed) - 2 * estimate.divergence
        fields["risk"] = (noise.sigma**2 + excess / np.maximum(tile.lengths, 1)) * unit * unit
    if estimate.kappa is not None and estimate.branch is not None:
        fields |= {"kappa": estimate.kappa, "branch": estimate.branch}
    if (found := outcome.findings) is not None:
        fields |= {"correlation": found.correlation * known, "advice": found.advice}
        fields["spikes"] = found.spikes * active
    if outcome.spikes is not None:
        fields["spikes"] = outcome.spikes.marked.sum(axis=1) * active
    return fields


def _of_samples(outcome: Outcome, tile: Tile, denoised: Array, job: AxisJob) -> dict[str, Array]:
    estimate, noise, fields = outcome.estimate, outcome.estimate.noise, {}
    sigma = np.where(noise.sigma > 0, noise.sigma * tile.unit, np.nan)[:, None]
    if "local_sigma" in job.fields:
        fields["local_sigma"] = tile.unpack(sigma * np.sqrt(noise.shares(tile.x)))
    if estimate.variance is not None:
        fields["stderr"] = tile.unpack(sigma * np.sqrt(estimate.variance))
    if "spike" in job.fields and outcome.spikes is not None:
        fields["spike"] = tile.unpack(outcome.spikes.marked & (sigma > 0)) == 1
    if not {"residual", "residual_autocorrelation"}.isdisjoint(job.fields):
        residual = np.where(tile.present, tile.raw, np.nan) - denoised
        if job.settings.period is not None:
            residual = circle.difference(residual, job.settings.period)
        fields["residual"] = residual
        fields["residual_autocorrelation"] = autocorrelation(residual.astype(float))
    return fields


def _count_wild(fields: dict[str, Array], wild: Wild, filled_in: Wild | None) -> None:
    """Count as markers those that were left as they were, and as spikes the others."""
    rows = len(fields["denoised"])
    fields["markers"] = np.bincount(wild.rows, minlength=rows)
    if filled_in is not None:
        replaced = np.bincount(filled_in.rows, minlength=rows)
        fields["markers"] -= replaced
        fields["spikes"] += replaced
        if "spike" in fields:
            fields["spike"][filled_in.rows, filled_in.columns] = True


def autocorrelation(residual: Array) -> Array:
    """Return the correlation between a residual's neighbouring samples, across its gaps."""
    there = np.isfinite(residual)
    order = np.argsort(~there, axis=-1, kind="stable")
    x, there = (
        np.take_along_axis(a, order, axis=-1) for a in (np.where(there, residual, 0), there)
    )
    with np.errstate(invalid="ignore"):  # NaN where nothing was removed
        x /= abs(x).max(axis=-1, keepdims=True, initial=0)
        x -= there * (x.sum(axis=-1) / there.sum(axis=-1, dtype=x.dtype))[..., None]
        return (np.vecdot(x[..., 1:], x[..., :-1]) / np.vecdot(x, x))[..., None]
