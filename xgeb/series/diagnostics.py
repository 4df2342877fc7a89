"""What `analyze` reports beyond the estimate: its error, and what each level did."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.workspace import Workspace
from xgeb.options import Settings, resolve
from xgeb.rules.base import Branch, sizes
from xgeb.series.fields import AxisJob
from xgeb.series.shrinkage import Estimate, Observer, shrink_and_blend
from xgeb.series.tile import Tile
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform

# A level that looks like noise can still hold signal: too little for n coefficients to reveal, or
# the fine end of a texture that the next level shows. Without these floors on its variance, in
# noise variances, bands around real records cover as little as 84%.
UNSEEN = 0.15  # over sqrt(n)
INHERITED = 0.4  # of the next coarser level's


class Recorder(Observer):
    """Keeps each wavelet's spans and, if asked, the posterior variance of each sample."""

    def __init__(self, tile: Tile, posterior: bool) -> None:
        self.spans: dict[str, Array] = {}
        self.variances: dict[str, Array] = {}
        self._tile, self._posterior = tile, posterior

    def before_rule(self, transform: Transform | RandomDesign) -> None:
        if self._posterior and isinstance(transform, Transform):
            transform.keep_slopes()

    def after_rule(self, transform: Transform | RandomDesign, variances: Array | None) -> None:
        self.spans[transform.wavelet] = transform.spans
        if self._posterior and isinstance(transform, Transform):
            spread = np.zeros_like(self._tile.x)
            transform.spread_variance(_posterior_variance(transform, variances), spread)
            self.variances[transform.wavelet] = spread


def recorder_for(tile: Tile, job: AxisJob) -> Recorder | None:
    """Return a recorder, if any of the job's fields needs one."""
    if {"stderr", "risk", "kappa", "branch"}.isdisjoint(job.fields):
        return None
    return Recorder(tile, posterior="stderr" in job.fields and is_reference(job.settings))


def _posterior_variance(transform: Transform, variances: Array | None) -> Array:
    """Return sigma^2 t'(x) for each coefficient, over the finest level's sigma^2."""
    spans, slopes = transform.spans, transform.blocks.slopes
    live = spans["sigma"] > 0
    gain = (spans["sigma"] / np.where(live[:, :1], spans["sigma"][:, :1], 1))[live] ** 2
    floor = _least_slope(spans)[live]
    starts = spans["start"][live]
    counts = np.diff(np.r_[0, starts[1:], slopes.size])  # each span runs on to the next
    result = np.zeros_like(slopes)
    if starts.size:
        with np.errstate(invalid="ignore", over="ignore"):  # the padding between spans holds junk
            result[:] = np.maximum(slopes, np.repeat(floor, counts)) * np.repeat(gain, counts)
            result *= 1 if variances is None else variances
    return result


def _least_slope(spans: Array) -> Array:
    """Return the variance of the signal that each level may hold without showing it."""
    n = sizes(spans)
    seen = (spans["sigma"] > 0) * np.clip(1 - spans["taken"] / n, 0, 1)
    inherited = np.zeros(spans.shape)
    for j in reversed(range(spans.shape[1] - 1)):
        inherited[:, j] = INHERITED * np.maximum(seen[:, j + 1], inherited[:, j + 1])
    return np.asarray(np.maximum(UNSEEN / np.sqrt(n), inherited))


def reference_settings(settings: Settings) -> Settings:
    """Return the settings whose posterior gives error bands: the default, under the same noise."""
    return dataclasses.replace(resolve(), boundary=settings.boundary, noise=settings.noise)


def is_reference(settings: Settings) -> bool:
    return dataclasses.replace(settings, bounds=(None, None), period=None) == reference_settings(
        settings
    )


def standard_error(
    tile: Tile, settings: Settings, result: Estimate, recorder: Recorder, space: Workspace
) -> Array:
    """Return the root of the posterior mean squared error, in the tile's units.

    Only the default has a posterior. Any other estimate is judged by it: its error is the
    posterior variance plus its squared distance from the posterior mean.
    """
    reference, noise = reference_settings(settings), result.noise
    depths = reference.depth(tile.lengths)
    sigma = np.where(noise.sigma > 0, noise.sigma, 1)[:, None]
    live = tile.filled & (noise.sigma > 0)[:, None]
    variance = np.zeros(tile.x.shape)
    if not is_reference(settings):
        own = np.where(live, result.removed, 0)
        recorder = Recorder(tile, posterior=True)
        result = shrink_and_blend(tile, noise, reference, space, observer=recorder)
        variance += ((own - np.where(live, result.removed, 0)) / sigma) ** 2
    for wavelet, weight in zip(reference.wavelets, result.weights.T, strict=True):
        levels = (noise.levels(wavelet, depths.max()) / sigma) ** 2
        coarse = levels[np.arange(depths.size), depths] / 2.0**depths  # its noise is never shrunk
        detail = np.maximum(np.where(live, recorder.variances[wavelet], 0), 0) * levels[:, :1]
        variance += weight[:, None] * (detail + coarse[:, None])
    return np.where(live, sigma * np.sqrt(variance), np.nan)


def stein_risk(tile: Tile, result: Estimate) -> Array:
    """Return Stein's estimate of each series' mean squared error, in the tile's units."""
    sigma = result.noise.sigma
    removed = np.where(tile.filled & (sigma > 0)[:, None], result.removed, 0).astype(float)
    excess = (removed**2).sum(axis=1) - 2 * (result.weights * result.divergence).sum(axis=1)
    return np.where(sigma > 0, sigma**2 + excess / np.maximum(tile.lengths, 1), np.nan)


def lag1_autocorrelation(tile: Tile, residual: Array) -> Array:
    """Return the correlation between neighbouring samples of a residual that has gaps."""
    packed = tile.pack(residual) / tile.unit[:, None]
    packed -= tile.filled * (packed.sum(axis=1) / np.maximum(tile.lengths, 1))[:, None]
    energy = (packed**2).sum(axis=1)
    return np.asarray(
        (packed[:, 1:] * packed[:, :-1]).sum(axis=1) / np.where(energy, energy, np.nan)
    )


def level_table(settings: Settings, recorder: Recorder, kappa: Array, branch: Array) -> None:
    """Fill [series, wavelet, level] with each level's kappa and branch."""
    for w, wavelet in enumerate(settings.wavelets):
        spans = recorder.spans[wavelet][:, : kappa.shape[2]]
        live, depth = spans["sigma"] > 0, spans.shape[1]
        kappa[:, w, :depth] = np.where(live, spans["kappa"], np.nan)
        branch[:, w, :depth] = np.where(live, spans["branch"], Branch.UNCHANGED)
