"""What the steps of the pipeline hand on, and how several estimates become one."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from xgeb import sure
from xgeb.arrays import Array
from xgeb.noise.model import Noise
from xgeb.rules.base import Branch

# Is given a wavelet's name, its noisy coefficients and their spans, just before the rule runs.
Watcher = Callable[[str, Array, Array], None]


@dataclasses.dataclass(frozen=True)
class Extras:
    """What to work out beside the estimate itself."""

    variance: bool = False  # each sample's posterior variance
    profile: bool = False  # each sample's noise level
    levels: int | None = None  # kappa and the branch, of this many levels
    watcher: Watcher | None = None


@dataclasses.dataclass
class Estimate:
    """A denoised tile, as the residual: the samples less the signal, and 0 past a series' end."""

    residual: Array
    # The covariance of the noise with the residual, summed along the series. Where samples are
    # weighted, each term is too, by sigma^2 over the sample's own variance.
    divergence: Array
    noise: Noise
    mean_variance: Array  # of the error, where samples are weighted; else NaN
    variance: Array | None = None  # of the error at each sample, over sigma^2
    kappa: Array | None = None  # [series, wavelet, level]
    branch: Array | None = None

    @classmethod
    def of(
        cls, residual: Array, divergence: Array, noise: Noise, extras: Extras, wavelets: int = 1
    ) -> "Estimate":
        """Return an estimate that has room for the extras."""
        profile = noise.relative_variance(residual) if extras.profile else None
        unweighted = np.full(len(residual), np.nan)
        estimate = cls(
            residual, divergence, dataclasses.replace(noise, profile=profile), unweighted
        )
        if extras.variance:
            estimate.variance = np.zeros(residual.shape)
        if extras.levels is not None:
            estimate.kappa = np.full((len(residual), wavelets, extras.levels), np.nan)
            estimate.branch = np.zeros(estimate.kappa.shape)
        return estimate

    @classmethod
    def unchanged(cls, x: Array, noise: Noise, extras: Extras, wavelets: int) -> "Estimate":
        """Return the estimate that takes nothing from the samples."""
        return cls.of(np.zeros_like(x), np.zeros(len(x)), noise, extras, wavelets)

    def note_levels(self, spans: Array) -> None:
        """Record what the rule did with each level of one wavelet."""
        if self.kappa is not None and self.branch is not None:
            spans = spans[:, : self.kappa.shape[2]]
            shrunk = spans["sigma"] > 0
            depth = spans.shape[1]
            self.kappa[:, 0, :depth] = np.where(shrunk, spans["kappa"], np.nan)
            self.branch[:, 0, :depth] = np.where(shrunk, spans["branch"], Branch.UNCHANGED)

    def gather_levels(self, by_wavelet: Sequence["Estimate"]) -> None:
        """Record what the rules did with each of several wavelets."""
        if self.kappa is not None:
            self.kappa = np.hstack([e.kappa for e in by_wavelet if e.kappa is not None])
            self.branch = np.hstack([e.branch for e in by_wavelet if e.branch is not None])

    def replace_residual(self, residual: Array) -> None:
        """Take a refinement that Stein's formula does not cover, and keep the risk as it was."""
        self.divergence = self.divergence + (energy(residual) - energy(self.residual)) / 2
        self.residual = residual


def sure_blend(
    estimates: Sequence[Estimate], lengths: Array, noise: Noise | None = None
) -> tuple[Estimate, Array]:
    """Return the blend of least estimated risk, and its weights, [series, estimate].

    The blend takes over the first estimate's residual, and its record of the levels. Estimates
    from weighted samples need the `noise` that gave the weights.
    """
    first = estimates[0]
    residuals = tuple(estimate.residual for estimate in estimates)
    divergence = np.stack([estimate.divergence for estimate in estimates], axis=1)
    sigma = first.noise.sigma
    lengths = np.where(sigma > 0, lengths, 0)
    weights = sure.best_weights(residuals, divergence, lengths, sigma)
    rows = np.flatnonzero(~np.isnan(first.mean_variance))
    if rows.size and noise is not None:
        local = np.sqrt(noise.relative_variance(first.residual)[rows], dtype=float)
        weighted = tuple(residual[rows] / local for residual in residuals)
        weights[rows] = sure.best_weights(weighted, divergence[rows], lengths[rows], sigma[rows])
    sure.mix(residuals, lengths, weights)
    blend = dataclasses.replace(first, divergence=(weights * divergence).sum(axis=1))
    blend.mean_variance = np.vecdot(weights, np.stack([e.mean_variance for e in estimates], axis=1))
    variances = [estimate.variance for estimate in estimates if estimate.variance is not None]
    if variances:
        blend.variance = np.einsum("se,esi->si", weights, variances)
    return blend, weights


def energy(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows, dtype=float)
