"""Series with gaps or uneven steps. Wavelets know only the order of the samples; this adds time."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.noise.model import BREAK, Noise, Samples
from xgeb.series import kalman
from xgeb.series.estimate import Estimate, sure_blend

AROUND = 4  # steps on either side of a gap, with which its length is compared


@dataclasses.dataclass(frozen=True)
class Smoother:
    """A Kalman smoother's estimate, in true time, and the breaks at which it starts afresh."""

    estimate: Estimate
    breaks: Array  # marks the first sample after each

    @classmethod
    def of(cls, samples: Samples, noise: Noise, with_variance: bool) -> "Smoother":
        breaks = np.zeros(samples.x.shape, bool)
        if samples.times is None:
            steps = np.arange(samples.x.shape[1], dtype=float)
            samples = dataclasses.replace(samples, times=np.tile(steps, (len(breaks), 1)))
        else:
            _find_breaks(samples.times, samples.lengths, breaks)
        return cls(kalman.smooth(samples, noise, breaks, with_variance), breaks)

    def close_breaks(self, samples: Samples) -> Samples:
        """Shift the stretches between breaks so that their ends meet, and wavelets see no jump."""
        if not self.breaks.any():
            return samples
        curve = samples.x - self.estimate.residual
        jumps = np.diff(curve, prepend=curve[:, :1]) * self.breaks
        return dataclasses.replace(samples, x=samples.x - np.cumsum(jumps, axis=1))

    def blend_into(self, wavelets: Estimate, lengths: Array) -> Estimate:
        """Return the blend with the wavelets' estimate of the series whose breaks were closed."""
        # Each jump was fitted: that is a degree of freedom, and an error in the samples near it.
        jumps = self.breaks.sum(axis=1)
        if jumps.any():
            wavelets.divergence = wavelets.divergence - jumps * wavelets.noise.long_run_sigma**2
            if wavelets.variance is not None and self.estimate.variance is not None:
                least = np.where(jumps[:, None] > 0, self.estimate.variance, 0)
                wavelets.variance = np.maximum(wavelets.variance, least)
        return sure_blend([wavelets, self.estimate], lengths)[0]


@kernel
def _find_breaks(times: Array, lengths: Array, breaks: Array) -> None:
    """Mark the sample after each gap that is long beside most of the steps around it."""
    for r in range(lengths.size):
        t = times[r]
        n = lengths[r]
        for i in range(1, n):
            if t[i] - t[i - 1] >= BREAK:
                first = max(i - AROUND, 1)
                last = min(i + AROUND + 1, n)
                short = 0
                for k in range(first, last):
                    short += BREAK * (t[k] - t[k - 1]) <= t[i] - t[i - 1]
                breaks[r, i] = 2 * short > last - first - 1
