"""A second pass for noise whose level varies: Wiener's rule, with the first estimate as the signal.

The first pass learns one rule a level, in units of the local noise. That suits neither the quiet
stretches, where all signal looks large, nor the loud ones. This pass lowers the error by a tenth.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Noise, Samples
from xgeb.options import Settings
from xgeb.wavelets.transform import Transform

CAUTION = 1.4  # times the noise's variance: the first estimate still holds some of the noise


def polish(
    samples: Samples,
    noise: Noise,
    removed: Array,
    weights: Array,
    settings: Settings,
    space: Workspace,
) -> Array:
    """Return what to remove, given what the first pass removed and its wavelets' weights."""
    lengths, shares = samples.lengths, noise.shares(samples.x)
    kind = {"invariant": settings.invariant, "periodic": settings.boundary == "periodic"}
    first, (total, part) = samples.x - removed, np.zeros((2, *removed.shape), removed.dtype)
    for wavelet, weight in zip(settings.wavelets, weights.T, strict=True):
        depths = settings.depth(lengths) * (weight > 0)
        if depths.any():
            noisy = Transform(samples.x, lengths, wavelet, depths, space, name="", **kind)
            signal = Transform(first, lengths, wavelet, depths, space, name="noise ", **kind)
            variances = noisy.collect_variance(shares)
            _wiener(noisy.blocks.values, signal.blocks.values, variances, noisy.spans, noise.sigma)
            noisy.removed(part)
            total += weight[:, None].astype(part.dtype) * part
    return total


@kernel
def _wiener(values: Array, signal: Array, variances: Array, spans: Array, sigma: Array) -> None:
    """Replace each value by the part to remove."""
    real = values.dtype.type
    for r in range(sigma.size):
        for j in range(spans.shape[1] if sigma[r] > 0 else 0):
            start, stop = spans[r, j].start, spans[r, j].stop
            x, seen, variance = values[start:stop], signal[start:stop], variances[start:stop]
            per_sigma = real(1 / (sigma[r] * np.sqrt(CAUTION)))
            for i in range(x.size):
                size = min(abs(seen[i]) * per_sigma, real(1e15))
                x[i] *= variance[i] / (variance[i] + size * size)
