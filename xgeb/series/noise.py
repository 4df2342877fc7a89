"""The noise of each series in a tile: its level, its colour and its course along the series."""

import dataclasses

import numpy as np

from xgeb.jit import Array, kernel
from xgeb.options import Plan
from xgeb.series import red, scale, varying
from xgeb.series.random_design import RandomDesign
from xgeb.series.tile import Tile
from xgeb.series.transform import Transform
from xgeb.series.workspace import Workspace


@dataclasses.dataclass
class Noise:
    """Sample i of series r has the variance sigma[r]^2 profile[r, i], in the tile's units."""

    sigma: Array  # 0 where there is no measurable noise
    phi: Array | None = None  # the AR(1) coefficient of red noise
    profile: Array | None = None  # has a mean of 1

    def levels(self, wavelet: str, depth: int) -> Array:
        """Return the noise level of each detail level, and last that of what is coarser."""
        if self.phi is None:
            return self.sigma[:, None].repeat(depth + 1, axis=1)
        return np.asarray(self.sigma[:, None] * red.gains(self.phi, wavelet, depth))


def estimate(
    tile: Tile,
    transform: Transform | RandomDesign,
    known: Array | None,
    plan: Plan,
    space: Workspace,
) -> Noise:
    """Fit the plan's noise model. `known` holds a level for each series, or for each sample."""
    values, finest = transform.finest()
    usable = finest["last"] > finest["first"]
    noise = Noise(np.zeros(usable.size)) if known is None else _given(tile, known, space)
    if plan.noise == "red" or (plan.noise == "varying" and known is None):
        depths = usable * (red.depths(tile.lengths) if plan.noise == "red" else 1)
        probe = dataclasses.replace(plan, invariant=True, boundary="reflect")
        fine = Transform(tile, transform.wavelet, depths, probe, space, name="noise ")
        if plan.noise == "red":
            sigma, noise.phi = red.fit(fine)
            noise.sigma = sigma if known is None else noise.sigma
        else:
            noise.profile = space.take("profile", *tile.x.shape)
            noise.sigma = varying.fit(tile, fine, noise.profile)
    elif known is None and plan.method.plain_mad:
        noise.sigma = scale.mad(values, finest["first"], finest["last"])
    elif known is None:
        gap = np.where(finest["cyclic"], 0, finest["spacing"])  # a cycle must not lose its ends
        noise.sigma = scale.refined(values, finest["first"], finest["last"], gap)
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
    profile[:] = np.maximum(shares / np.where(mean > 0, mean, 1)[:, None], varying.FLOOR)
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
