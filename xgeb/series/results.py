"""The fields that a job asks for, from what the pipeline found."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.workspace import Workspace
from xgeb.series import circle, diagnostics
from xgeb.series.fields import AxisJob, Status
from xgeb.series.shrinkage import Estimate
from xgeb.series.tile import Tile


def collect(
    denoised: Array,
    tile: Tile,
    estimate: Estimate,
    recorder: diagnostics.Recorder | None,
    job: AxisJob,
    space: Workspace,
) -> dict[str, Array]:
    if job.fields == ("denoised",):
        return {"denoised": denoised}
    status = np.select(
        [estimate.noise.sigma > 0, tile.lengths == 0, job.settings.depth(tile.lengths) == 0],
        [Status.DENOISED, Status.ALL_MISSING, Status.TOO_SHORT],
        Status.NO_MEASURABLE_NOISE,
    )
    fields = {"denoised": denoised.copy(), "status": status}  # error bands may need its buffer
    with np.errstate(over="ignore"):  # the square of a huge unit may be infinite
        _add_diagnostics(fields, tile, estimate, recorder, job, space)
        return {name: fields[name].astype(denoised.dtype, copy=False) for name in job.fields}


def _add_diagnostics(
    fields: dict[str, Array],
    tile: Tile,
    result: Estimate,
    recorder: diagnostics.Recorder | None,
    job: AxisJob,
    space: Workspace,
) -> None:
    """Add the fields that the job asks for. They are NaN for a series that was not denoised."""
    settings, fitted, rows = job.settings, result.noise, len(tile.raw)
    unit = np.where(fitted.sigma > 0, tile.unit, np.nan)
    fields["sigma"] = fitted.sigma * unit
    fields["phi"] = np.where(fitted.sigma > 0, np.nan if fitted.phi is None else fitted.phi, np.nan)
    if "local_sigma" in job.fields:
        profile = np.where(tile.filled, 1 if fitted.profile is None else abs(fitted.profile), 0)
        fields["local_sigma"] = tile.unpack(fields["sigma"][:, None] * np.sqrt(profile))
    if "residual" in job.fields:
        residual = np.where(tile.present, tile.raw, np.nan) - fields["denoised"]
        if settings.period is not None:
            residual = circle.difference(residual, settings.period)
        fields["residual"] = residual
        fields["residual_autocorrelation"] = diagnostics.lag1_autocorrelation(tile, residual)
    if recorder is None:
        return
    fields["risk"] = diagnostics.stein_risk(tile, result) * unit * unit
    fields["kappa"] = np.full((rows, len(settings.wavelets), job.depth), np.nan)
    fields["branch"] = np.zeros(fields["kappa"].shape)
    fields["stderr"] = np.full(tile.raw.shape, np.nan, tile.raw.dtype)
    if fitted.sigma.any():
        diagnostics.level_table(settings, recorder, fields["kappa"], fields["branch"])
        if "stderr" in job.fields:
            error = diagnostics.standard_error(tile, settings, result, recorder, space)
            fields["stderr"] = tile.unpack(error * unit[:, None])
