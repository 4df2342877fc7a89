"""What happens to a series, from top to bottom. Every method goes this way."""

import numpy as np

from xgeb.arrays import Array, rounded_inwards
from xgeb.compiled.workspace import Workspace
from xgeb.options import Settings
from xgeb.series import circle, diagnostics, results
from xgeb.series.fields import AxisJob
from xgeb.series.noise_step import fit_noise
from xgeb.series.shrinkage import Estimate, Observer, decompose, shrink_and_blend
from xgeb.series.tile import Tile


def denoise_tile(
    raw: Array,
    known: Array | None,
    positions: Array | None,
    job: AxisJob,
    space: Workspace,
    observer: Observer | None = None,
) -> dict[str, Array]:
    """Return the job's fields for the series in the rows of `raw`."""
    settings = job.settings
    tile = Tile.condense(raw, space)
    recorder = diagnostics.recorder_for(tile, job)
    estimate = Estimate.nothing(tile)
    if settings.depth(tile.lengths).any():
        if settings.period is not None:
            circle.unwrap(tile, settings.period)
        first = decompose(tile, settings.longest_first[0], settings, space, positions)
        noise = fit_noise(tile, first, known, settings, space)
        estimate = shrink_and_blend(tile, noise, settings, space, first, observer or recorder)
    denoised = _restore(tile, estimate.removed, estimate.noise.sigma > 0, settings, space)
    return results.collect(denoised, tile, estimate, recorder, job, space)


def _restore(
    tile: Tile, removed: Array, active: Array, settings: Settings, space: Workspace
) -> Array:
    out = space.take("values", *tile.raw.shape)  # this buffer is free again, and still in cache
    limits = rounded_inwards(settings.bounds, out.dtype)
    if settings.period is None:
        tile.subtract(removed, active, out, *limits)
    else:
        tile.subtract(removed, active, out, *rounded_inwards((None, None), out.dtype))
        circle.wrap(out, tile, active, settings.period, settings.bounds)
        np.clip(out, *limits, out=out)
    return out
