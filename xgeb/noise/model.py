"""The shape of a noise model: evidence in, a description of each series' noise out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.sums import row_sums
from xgeb.compiled.workspace import Workspace
from xgeb.noise.measure import spectra
from xgeb.noise.measure.rounding import Rounding
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform

FLOOR = 1e-12  # of the mean variance; keeps noiseless stretches from dividing by zero


@dataclasses.dataclass
class Noise:
    """Sample i of series r has the variance sigma[r]^2 profile[r, i], in the tile's units."""

    sigma: Array  # 0 where there is no measurable noise
    varies: Array  # whether the series has a profile; without one, its row there means nothing
    profile: Array | None = None  # has a mean of 1
    colour: Array | None = None  # which of `spectra` the noise has, if it is not white

    @classmethod
    def constant(cls, sigma: Array) -> "Noise":
        return cls(sigma, np.zeros(sigma.size, bool))

    @classmethod
    def from_variances(cls, variances: Array, lengths: Array, scale: Array) -> "Noise":
        """Take over `variances`, which are in units of scale^2 and 0 past each series' end."""
        mean = row_sums(variances, lengths) / np.maximum(lengths, 1)
        variances *= (1 / np.where(mean > 0, mean, 1))[:, None].astype(variances.dtype)
        np.maximum(variances, FLOOR, out=variances)
        return cls(scale * np.sqrt(mean), mean > 0, variances)

    def levels(self, wavelet: str, depth: int) -> Array:
        """Return the noise level of each detail level, and last that of what is coarser."""
        if self.colour is None:
            return self.sigma[:, None].repeat(depth + 1, axis=1)
        return np.asarray(self.sigma[:, None] * spectra.gains(wavelet, depth)[self.colour])

    def or_lower(self, other: "Noise", like: Array) -> "Noise":
        """Return, series by series, whichever of two fits finds less noise."""
        lower = other.sigma < self.sigma
        varies = np.where(lower, other.varies, self.varies)
        chosen = Noise(np.minimum(self.sigma, other.sigma), varies)
        if varies.any():
            chosen.profile = np.where(lower[:, None], other.shares(like), self.shares(like))
        if self.colour is not None and other.colour is not None:
            chosen.colour = np.where(lower, other.colour, self.colour)
        return chosen

    @property
    def slow_sigma(self) -> Array:
        """The level of the white noise that would disturb a long mean as much as this does."""
        return self.sigma if self.colour is None else self.levels("haar", spectra.DEEPEST)[:, -1]

    def shares(self, like: Array) -> Array:
        """Return each sample's variance over sigma^2."""
        if self.profile is None:
            return np.ones_like(like)
        return (
            self.profile if self.varies.all() else np.where(self.varies[:, None], self.profile, 1)
        )


@dataclasses.dataclass
class Samples:
    """Series as the estimators take them: row r of `x` holds the `lengths[r]` samples of one."""

    x: Array
    lengths: Array
    times: Array | None  # of the samples, in each series' usual steps; None if they are even
    unit: Array  # in the data's own units the samples are (x + taken) * unit + centre
    centre: Array
    taken: Array | None  # what has been set aside as signal already
    rounding: Rounding
    known: Noise | None  # what the user's `sigma` says

    def less(self, signal: Array) -> "Samples":
        """Return the samples with a part of their signal set aside."""
        taken = signal if self.taken is None else self.taken + signal
        return dataclasses.replace(self, x=self.x - signal, taken=taken)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What a model may look at."""

    samples: Samples
    transform: Transform | RandomDesign  # of the samples, by the longest filter; not to be changed
    plain_mad: bool  # whether the method asks for the median of (4.3)
    space: Workspace

    @property
    def usable(self) -> Array:
        """Which series are long enough to have coefficients."""
        finest = self.transform.finest()[1]
        return np.asarray(finest["last"] > finest["first"])

    def fine_levels(self, depths: Array) -> Transform:
        """Return a stationary transform of the model's own, whatever the method uses."""
        x, lengths = self.samples.x, self.samples.lengths
        return Transform(x, lengths, "sym8", self.usable * depths, self.space, name="noise ")


@dataclasses.dataclass(frozen=True)
class Model:
    """A way to fit noise. Its `sigma` is 0 for a series that has none that it can measure."""

    fit: Callable[[Evidence], Noise]
    shortest: int  # fewer samples say too little about such noise
    # Noise that passes for signal costs far more than the reverse, so rules are told a level this
    # much higher than the fitted one: where it is constant, and where it is only known locally.
    margins: tuple[float, float] = (1.0, 1.0)
    coloured: bool = False  # whether its noise has a `colour`
    rounded: bool = False  # whether it allows for rounding
    polished: bool = False  # whether the default rule may take a second pass
