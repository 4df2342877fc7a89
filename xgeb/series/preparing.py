"""From a tile to the samples that the estimators take."""

import numpy as np

from xgeb.arrays import Array
from xgeb.noise import counts
from xgeb.noise.measure import rounding
from xgeb.noise.model import Noise, Samples
from xgeb.options import Settings
from xgeb.series import circle
from xgeb.series.tile import Tile


def samples_of(tile: Tile, times: Array | None, known: Array | None, settings: Settings) -> Samples:
    """`known` holds a noise level for each series, or for each place along it."""
    closely = settings.noise != "white" or settings.despike
    repeats = rounding.survey(tile.x, tile.lengths, tile.repeats, closely)
    if settings.noise == "counts":
        counts.check(tile.raw)
        repeats.step = 1 / tile.unit
    if settings.period is not None and tile.x.size:
        circle.unwrap(tile, settings.period)
    given = None if known is None else _given(tile, known)
    return Samples(tile.x, tile.lengths, times, tile.unit, tile.centre, None, repeats, given)


def _given(tile: Tile, known: Array) -> Noise:
    levels = tile.pack(known) if known.shape[1] > 1 else np.where(tile.lengths[:, None], known, 0)
    bad = levels[~(np.isfinite(levels) & (levels >= 0))]
    if bad.size:
        raise ValueError(
            f"sigma is {bad[0]} where the data have a value. It must be finite and not negative: "
            "fill it with sigma.fillna(...), or mask the data there."
        )
    largest = levels.max(axis=1, initial=0)
    if known.shape[1] <= 1:
        return Noise.constant(largest / tile.unit)
    shares = (levels / np.where(largest > 0, largest, 1)[:, None]) ** 2
    varies = ((shares < 1) & tile.filled).any(axis=1)
    noise = Noise.from_variances(shares.astype(tile.x.dtype), tile.lengths, largest / tile.unit)
    noise.varies &= varies
    return noise
