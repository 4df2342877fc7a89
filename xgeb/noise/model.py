"""The shape of a noise model: evidence in, a description of each series' noise out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.workspace import Workspace
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform

FLOOR = 1e-12  # of the mean variance; keeps noiseless stretches from dividing by zero


@dataclasses.dataclass
class Noise:
    """Sample i of series r has the variance sigma[r]^2 profile[r, i], in the tile's units."""

    sigma: Array  # 0 where there is no measurable noise
    profile: Array | None = None  # has a mean of 1
    phi: Array | None = None  # the correlation between neighbouring samples
    # Given a wavelet and a depth: each level's noise over the series'. None if they are all equal.
    gains: Callable[[str, int], Array] | None = None

    def levels(self, wavelet: str, depth: int) -> Array:
        """Return the noise level of each detail level, and last that of what is coarser."""
        if self.gains is None:
            return self.sigma[:, None].repeat(depth + 1, axis=1)
        return np.asarray(self.sigma[:, None] * self.gains(wavelet, depth))


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What a model may look at. Row r of `x` holds the `lengths[r]` samples of a series."""

    x: Array
    lengths: Array
    transform: Transform | RandomDesign  # of `x`, by the longest filter; not to be changed
    known: Noise | None  # what the user's `sigma` says
    plain_mad: bool  # whether the method asks for the median of (4.3)
    space: Workspace

    @property
    def usable(self) -> Array:
        """Which series are long enough to have coefficients."""
        finest = self.transform.finest()[1]
        return np.asarray(finest["last"] > finest["first"])

    def fine_levels(self, depths: Array) -> Transform:
        """Return a stationary transform of the model's own, whatever the method uses."""
        wavelet = self.transform.wavelet
        return Transform(
            self.x, self.lengths, wavelet, self.usable * depths, self.space, name="noise "
        )


@dataclasses.dataclass(frozen=True)
class Model:
    fit: Callable[[Evidence], Noise]
    shortest: int  # fewer samples say too little about such noise
