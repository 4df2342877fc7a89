"""The one pipeline behind every method: noise, transform, rule, inverse, blend."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.jit import Array, kernel
from xgeb.options import Plan
from xgeb.series.blend import blend
from xgeb.series.noise import Noise
from xgeb.series.random_design import RandomDesign
from xgeb.series.tile import Tile
from xgeb.series.transform import Transform, filter_shape
from xgeb.series.workspace import Workspace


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


def estimate(
    tile: Tile,
    plan: Plan,
    space: Workspace,
    depths: Array,
    noise: Noise | Callable[[Transform | RandomDesign], Noise],
    positions: Array | None = None,
    observer: Observer | None = None,
) -> Estimate:
    """Estimate the noise in each series. `noise` is its model, or fits one to a transform."""
    count = len(plan.wavelets)
    removed = space.take("removed", count, *tile.x.shape)
    divergence = np.zeros((len(depths), count))
    # The longest filter goes first: its finest level holds the least signal, so it sets the noise.
    for w in sorted(range(count), key=lambda w: -filter_shape(plan.wavelets[w])[0]):
        transform = (
            Transform(tile, plan.wavelets[w], depths, plan, space)
            if positions is None
            else RandomDesign(tile, positions, depths)
        )
        if not isinstance(noise, Noise):
            noise = noise(transform)
        variances = _shrink(transform, noise, plan, observer or Observer())
        if count > 1 or observer:
            divergence[:, w] = transform.divergence(variances)  # type: ignore[arg-type]
        transform.removed(removed[w])
    assert isinstance(noise, Noise)
    weights = np.ones((len(depths), 1))
    if count > 1:
        weights = blend(removed, divergence, tile.lengths, noise.sigma)
    return Estimate(removed[0], noise, weights, divergence)


def _shrink(
    transform: Transform | RandomDesign, noise: Noise, plan: Plan, observer: Observer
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
    plan.method.shrink(blocks)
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
