"""What the pipeline's steps hand on, and how two estimates become one."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array
from xgeb.noise.model import Noise
from xgeb.series.blend import blend
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What to work out beside the estimate itself."""

    errors: bool = False  # each sample's posterior variance
    profile: bool = False  # each sample's noise level
    levels: int | None = None  # kappa and the branch, of this many levels
    # Called with each wavelet's noisy coefficients, whose noise level is that of their span.
    watcher: Callable[[Transform | RandomDesign], None] | None = None


@dataclasses.dataclass
class Estimate:
    """What is taken from each series, in the tile's units. It is 0 where there is no sample."""

    removed: Array
    divergence: Array  # the covariance of the noise with what is removed, summed along the series
    noise: Noise
    variance: Array | None = None  # of the error at each sample, over sigma^2
    kappa: Array | None = None  # [series, wavelet, level]
    branch: Array | None = None

    @classmethod
    def blank(cls, x: Array, noise: Noise, wavelets: int, wanted: Wanted) -> "Estimate":
        """Return an estimate to fill in, with room for all that is wanted. `x` is its buffer."""
        kept = dataclasses.replace(noise, profile=noise.shares(x) if wanted.profile else None)
        empty = cls(x, np.zeros(len(x)), kept)
        if wanted.errors:
            empty.variance = np.zeros(x.shape)
        if wanted.levels is not None:
            empty.kappa = np.full((len(x), wavelets, wanted.levels), np.nan)
            empty.branch = np.zeros(empty.kappa.shape)
        return empty

    def mix_in(self, other: "Estimate", lengths: Array) -> Array:
        """Blend another estimate of the same series into this one; return the share it got."""
        removed = np.stack([self.removed, other.removed])
        divergence = np.stack([self.divergence, other.divergence], axis=1)
        weights = blend(removed, divergence, lengths, self.noise.sigma)
        self.removed, self.divergence = removed[0], (weights * divergence).sum(axis=1)
        if self.variance is not None and other.variance is not None:
            self.variance = weights[:, :1] * self.variance + weights[:, 1:] * other.variance
        return weights[:, 1]

    def replace_removed(self, removed: Array) -> None:
        """Take a refinement that Stein's formula does not cover, and keep the risk as it was."""
        self.divergence = self.divergence + (energy(removed) - energy(self.removed)) / 2
        self.removed = removed


def energy(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows, dtype=float)
