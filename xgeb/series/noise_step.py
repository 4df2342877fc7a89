"""The pipeline's step that finds each series' noise, or takes it from the user."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.workspace import Workspace
from xgeb.noise import MODELS, scale
from xgeb.noise.model import FLOOR, Evidence, Noise
from xgeb.options import Settings
from xgeb.series.tile import Tile
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


def fit_noise(
    tile: Tile,
    transform: Transform | RandomDesign,
    known: Array | None,
    settings: Settings,
    space: Workspace,
) -> Noise:
    """Fit the noise model. `known` holds a level for each series, or for each sample."""
    given = None if known is None else _given(tile, known, space)
    evidence = Evidence(tile.x, tile.lengths, transform, given, settings.method.plain_mad, space)
    noise, usable = MODELS[settings.noise].fit(evidence), evidence.usable
    if known is None:
        usable &= _measurable(tile, noise.sigma)
    # Outside this range the reciprocal, or a coarse level's multiple, would overflow.
    limits = np.finfo(space.dtype)
    least = max(float(limits.tiny / limits.eps), 1e-140)
    noise.sigma = np.where(usable & (noise.sigma > least), np.minimum(noise.sigma, 1 / least), 0)
    return noise


def _given(tile: Tile, known: Array, space: Workspace) -> Noise:
    levels = tile.pack(known) if known.shape[1] > 1 else np.where(tile.lengths[:, None], known, 0)
    bad = levels[~(np.isfinite(levels) & (levels >= 0))]
    if bad.size:
        raise ValueError(
            f"sigma is {bad[0]} where the data have a value. It must be finite and not negative: "
            "fill it with sigma.fillna(...), or mask the data there."
        )
    largest = levels.max(axis=1)
    if known.shape[1] == 1:
        return Noise(largest / tile.unit)
    shares = (levels / np.where(largest > 0, largest, 1)[:, None]) ** 2
    mean = shares.sum(axis=1) / np.maximum(tile.lengths, 1)
    profile = space.take("profile", *tile.x.shape)
    profile[:] = np.maximum(shares / np.where(mean > 0, mean, 1)[:, None], FLOOR)
    return Noise(largest * np.sqrt(mean) / tile.unit, profile=profile)


def _measurable(tile: Tile, sigma: Array) -> Array:
    """Rule out series that mostly repeat their last value, and noise that is only round-off."""
    drowned = np.empty(sigma.size, np.int64)
    _count_above(
        tile.x, tile.lengths, np.minimum(sigma, 1e20) / scale.resolution(tile.x.dtype), drowned
    )
    return np.asarray((2 * tile.repeats < tile.lengths) & (2 * drowned < tile.lengths))


@kernel
def _count_above(x: Array, lengths: Array, limits: Array, counts: Array) -> None:
    for r in range(len(x)):
        row, limit, count = x[r], x.dtype.type(limits[r]), np.int32(0)
        for i in range(lengths[r]):
            count = np.int32(count + np.int32(abs(row[i]) >= limit))
        counts[r] = count
