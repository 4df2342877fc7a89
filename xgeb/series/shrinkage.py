"""The pipeline's step that takes the noise out: transform, rule and inverse for each wavelet."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Noise
from xgeb.options import Settings
from xgeb.series.blend import blend
from xgeb.series.tile import Tile
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


class Observer:
    """Sees each wavelet's coefficients while they exist. This one looks at nothing."""

    def before_rule(self, transform: Transform | RandomDesign) -> None:
        """Called with noisy coefficients, whose noise level is that of their span."""

    def after_rule(self, transform: Transform | RandomDesign, variances: Array | None) -> None:
        """Called with the removed parts and the slopes."""


@dataclasses.dataclass
class Estimate:
    """What was taken from each series of a tile, in the tile's units."""

    removed: Array
    noise: Noise
    weights: Array  # [series, wavelet]
    divergence: Array  # [series, wavelet]; filled only when blending or observed

    @classmethod
    def nothing(cls, tile: Tile) -> "Estimate":
        zeros = np.zeros((len(tile.x), 1))
        return cls(tile.x, Noise(zeros[:, 0]), zeros, zeros)


def decompose(
    tile: Tile, wavelet: str, settings: Settings, space: Workspace, positions: Array | None = None
) -> Transform | RandomDesign:
    """Return one wavelet's coefficients. They overwrite those of the wavelet before."""
    depths = settings.depth(tile.lengths)
    if positions is not None:
        return RandomDesign(tile.x, tile.lengths, tile.pack(positions), depths)
    periodic = settings.boundary == "periodic"
    return Transform(
        tile.x,
        tile.lengths,
        wavelet,
        depths,
        space,
        invariant=settings.invariant,
        periodic=periodic,
    )


def shrink_and_blend(
    tile: Tile,
    noise: Noise,
    settings: Settings,
    space: Workspace,
    first: Transform | RandomDesign | None = None,
    observer: Observer | None = None,
) -> Estimate:
    """Estimate the noise in each sample. `first` saves redoing the longest filter's transform."""
    count = len(settings.wavelets)
    removed = space.take("removed", count, *tile.x.shape)
    divergence = np.zeros((len(tile.x), count))
    for wavelet in settings.longest_first:
        w = settings.wavelets.index(wavelet)
        transform, first = first or decompose(tile, wavelet, settings, space), None
        variances = _shrink(transform, noise, settings, observer or Observer())
        if count > 1 or observer:
            divergence[:, w] = transform.divergence(variances)  # type: ignore[arg-type]
        transform.removed(removed[w])
    weights = np.ones((len(tile.x), 1))
    if count > 1:
        weights = blend(removed, divergence, tile.lengths, noise.sigma)
    return Estimate(removed[0], noise, weights, divergence)


def _shrink(
    transform: Transform | RandomDesign, noise: Noise, settings: Settings, observer: Observer
) -> Array | None:
    """Run the rule; return each coefficient's share of the variance, where that varies."""
    spans, blocks = transform.spans, transform.blocks
    levels = noise.levels(transform.wavelet, spans.shape[1])[:, :-1]
    spans["sigma"] = levels * (spans["last"] > spans["first"])
    variances = None
    if noise.profile is not None and isinstance(transform, Transform):
        transform.keep_slopes()
        variances = transform.collect_variance(noise.profile)
        _rescale(blocks.values, variances, blocks.spans, True)
    observer.before_rule(transform)
    settings.method.shrink(blocks)
    observer.after_rule(transform, variances)
    if variances is not None:
        _rescale(blocks.values, variances, blocks.spans, False)
    return variances


@kernel
def _rescale(values: Array, variances: Array, spans: Array, divide: bool) -> None:
    for span in spans:
        if span.sigma > 0:
            x, variance = values[span.start : span.stop], variances[span.start : span.stop]
            for i in range(x.size):
                x[i] = x[i] / np.sqrt(variance[i]) if divide else x[i] * np.sqrt(variance[i])
