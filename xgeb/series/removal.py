"""Fit the noise of series and take it out, with what their rounding and their gaps call for."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, put_rows, take_rows
from xgeb.compiled.workspace import Workspace
from xgeb.noise import MODELS
from xgeb.noise.measure.rounding import bias_and_doubt
from xgeb.noise.model import Evidence, Noise, Samples
from xgeb.options import Settings
from xgeb.series import gaps
from xgeb.series.estimate import Estimate, Wanted
from xgeb.series.shrinkage import decompose, shrink
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


@dataclasses.dataclass(frozen=True)
class Remover:
    settings: Settings
    space: Workspace
    wanted: Wanted

    def __call__(self, samples: Samples) -> Estimate:
        return self.remove(samples, *self.fit(samples))

    def fit(self, samples: Samples) -> tuple[Noise, Transform | RandomDesign | None]:
        """Return the noise, and the transform that it was measured in."""
        settings, space = self.settings, self.space
        if not settings.depth(samples.lengths).any():
            none = Noise.constant(np.zeros(len(samples.x)))
            none.colour = np.zeros(len(samples.x), int) if MODELS[settings.noise].coloured else None
            return none, None
        first = decompose(samples, settings.longest_first[0], settings, space)
        evidence = Evidence(samples, first, settings.method.plain_mad, space)
        noise = MODELS[settings.noise].fit(evidence)
        # Outside this range the reciprocal, or a coarse level's multiple, would overflow.
        limits = np.finfo(space.dtype)
        least = max(float(limits.tiny / limits.eps), 1e-140)
        usable = evidence.usable & (noise.sigma > least)
        sigma = np.where(usable, np.minimum(noise.sigma, 1 / least), 0)
        return dataclasses.replace(noise, sigma=sigma, varies=noise.varies & usable), first

    def remove(
        self, samples: Samples, noise: Noise, first: Transform | RandomDesign | None = None
    ) -> Estimate:
        """Return the estimate. Its `removed` may lie in the workspace, until the next call."""
        result = self._once(samples, noise, first)
        if MODELS[self.settings.noise].rounded and samples.known is None:
            rows = np.flatnonzero(samples.rounding.coarse & ~noise.varies & (noise.sigma > 0))
            if rows.size:
                result.removed = result.removed.copy()
                parts = take_rows(samples, rows), take_rows(noise, rows), result.removed[rows]
                put_rows(result, rows, self._without_bias(*parts))
        return result

    def _once(
        self, samples: Samples, noise: Noise, first: Transform | RandomDesign | None = None
    ) -> Estimate:
        def by_wavelets(given: Samples) -> Estimate:
            ready = first if given is samples else None
            return shrink(given, noise, self.settings, self.space, self.wanted, ready)

        if samples.times is not None and self.settings.method.refined:
            return gaps.bridge(samples, noise, self.wanted, by_wavelets)
        return by_wavelets(samples)

    def _without_bias(self, samples: Samples, noise: Noise, removed: Array) -> Estimate:
        """Estimate again, without the pull of coarse rounding towards the nearest step."""
        bias, doubt = bias_and_doubt(removed, samples.rounding.step, noise.sigma)
        result = self._once(dataclasses.replace(samples, x=samples.x - bias), noise)
        result.replace_removed(result.removed + bias)
        if result.variance is not None:
            result.variance += doubt
        return result
