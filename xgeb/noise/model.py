"""Samples, their noise, and the shape of a model that fits the one to the other."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.rows import row_sums
from xgeb.noise import spectra
from xgeb.noise.quantisation import Rounding
from xgeb.wavelets.transform import Transform

BREAK = 32.0  # times the steps around it: nothing leans across a gap this long
FLOOR = 1e-12  # of the mean variance; keeps noiseless stretches from dividing by zero
SMALLEST_SIGMA = 1e-140  # float64 holds its square, and a coarse level's multiple of its inverse


@dataclasses.dataclass
class Noise:
    """Sample i of series r has the variance sigma[r]^2 profile[r, i], in the tile's units."""

    sigma: Array  # 0 where there is no measurable noise
    varies: Array  # whether the series has a profile; without one, its row there means nothing
    profile: Array | None = None  # has a mean of 1
    spectrum: Array | None = None  # which of `spectra` the noise has, if it is not white

    @classmethod
    def constant(cls, sigma: Array) -> "Noise":
        return cls(sigma, np.zeros(sigma.shape, bool))

    @classmethod
    def none(cls, series: int, correlated: bool) -> "Noise":
        spectrum = np.zeros(series, int) if correlated else None
        return cls(np.zeros(series), np.zeros(series, bool), None, spectrum)

    @classmethod
    def from_variances(
        cls, variances: Array, lengths: Array, scale: Array, floor: float = FLOOR
    ) -> "Noise":
        """Take over `variances`, which are in units of scale^2 and 0 past each series' end."""
        mean = row_sums(variances, lengths) / np.maximum(lengths, 1)
        variances *= (1 / np.where(mean > 0, mean, 1))[:, None].astype(variances.dtype)
        np.maximum(variances, floor, out=variances)
        return cls(scale * np.sqrt(mean), mean > 0, variances)

    def only(self, usable: Array, dtype: np.dtype[Any]) -> "Noise":
        """Return the noise of the usable series, in a range where arithmetic cannot overflow."""
        limits = np.finfo(dtype)
        least = max(float(limits.tiny / limits.eps), SMALLEST_SIGMA)
        usable = usable & (self.sigma > least)
        sigma = np.where(usable, np.minimum(self.sigma, 1 / least), 0)
        return dataclasses.replace(self, sigma=sigma, varies=self.varies & usable)

    def homoscedastic(self) -> "Noise":
        """Return the noise of the series that have no profile, and none for the others."""
        sigma = np.where(self.varies, 0, self.sigma)
        return Noise(sigma, np.zeros(sigma.size, bool), None, self.spectrum)

    def or_lower(self, other: "Noise", rows: Array, like: Array) -> "Noise":
        """Return this noise, but `other`, which is a fit of some rows, where that is lower."""
        lower = other.sigma < self.sigma[rows]
        replaced = rows[lower]
        chosen = Noise(self.sigma.copy(), self.varies.copy())
        chosen.sigma[replaced] = other.sigma[lower]
        chosen.varies[replaced] = other.varies[lower]
        if chosen.varies.any():
            chosen.profile = self.relative_variance(like).copy()
            chosen.profile[replaced] = other.relative_variance(like[: rows.size])[lower]
        if self.spectrum is not None and other.spectrum is not None:
            chosen.spectrum = self.spectrum.copy()
            chosen.spectrum[replaced] = other.spectrum[lower]
        return chosen

    def by_level(self, wavelet: str, depth: int) -> Array:
        """Return the sigma of each wavelet level, and last that of what is coarser."""
        if self.spectrum is None:
            return self.sigma[:, None].repeat(depth + 1, axis=1)
        return np.asarray(self.sigma[:, None] * spectra.gains(wavelet, depth)[self.spectrum])

    @property
    def long_run_sigma(self) -> Array:
        """The sigma of the white noise that would disturb a long mean as much as this does."""
        if self.spectrum is None:
            return self.sigma
        return self.by_level("haar", spectra.DEEPEST)[:, -1]

    def relative_variance(self, like: Array) -> Array:
        """Return each sample's variance over sigma^2."""
        if self.profile is None:
            return np.ones_like(like)
        if self.varies.all():
            return self.profile
        return np.where(self.varies[..., None], self.profile, 1)


@dataclasses.dataclass
class Samples:
    """Series as the estimators take them: row r of `x` holds the `lengths[r]` samples of one."""

    x: Array
    lengths: Array
    times: Array | None  # of the samples, in each series' usual steps; None if they are even
    scale: Array  # in the data's own units, the samples are (x + cycles) * scale + offset
    offset: Array
    cycles: Array | None  # the sum of the cycles that have been taken out of `x`
    rounding: Rounding
    known: Noise | None  # what the user's `sigma` says

    def less_cycles(self, cycles: Array) -> "Samples":
        return dataclasses.replace(self, x=self.x - cycles, cycles=cycles)

    def with_cycles(self) -> "Samples":
        if self.cycles is None:
            return self
        return dataclasses.replace(self, x=self.x + self.cycles, cycles=None)


@dataclasses.dataclass(frozen=True)
class NoiseInputs:
    """What a noise model may look at."""

    samples: Samples
    transform: Transform  # of the samples, by the longest filter; not to be changed
    plain_mad: bool  # whether the method asks for the median of (4.3)

    @property
    def usable(self) -> Array:
        """Which series are long enough to have coefficients."""
        _, finest = self.transform.finest()
        return np.asarray(finest["last"] > finest["first"])

    def fine_levels(self, depths: Array) -> Transform:
        """Return a stationary transform of the model's own, whatever the method uses."""
        return Transform(self.samples.x, self.samples.lengths, "sym8", self.usable * depths)


@dataclasses.dataclass(frozen=True)
class Model:
    """A way to fit noise. Its `sigma` is 0 for a series that has none that it can measure."""

    fit: Callable[[NoiseInputs], Noise]
    shortest: int  # fewer samples say too little about such noise
    # Noise that passes for signal costs far more than the reverse, so rules are told a sigma this
    # much higher than the fitted one: where it is constant, and where it is only known locally.
    margins: tuple[float, float] = (1.0, 1.0)
    correlated: bool = False  # whether its noise has a `spectrum`
    rounded: bool = False  # whether it allows for rounding
    # Not where the variance follows the samples themselves: weights would then favour low ones.
    weights_samples: bool = True
