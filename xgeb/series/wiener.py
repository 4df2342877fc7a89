"""A second pass for noise whose level varies: Wiener's rule, with the first estimate as the signal.

The first pass learns one rule a level, in units of the local noise. That suits neither the quiet
stretches, where all signal looks large, nor the loud ones. This pass lowers the error by a tenth.
"""

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import kernel
from xgeb.noise.model import Noise, Samples
from xgeb.settings import Settings
from xgeb.wavelets.transform import Transform

CAUTION = 1.4  # times the noise's variance: the first estimate still holds some of the noise
LARGEST = 1e15  # noise levels; float32 holds the square


def wiener_pass(
    samples: Samples, noise: Noise, residual: Array, weights: Array, settings: Settings
) -> Array:
    """Return a better residual, given that of the first pass and its wavelets' weights."""
    lengths = samples.lengths
    kind = {"invariant": settings.invariant, "periodic": settings.boundary == "periodic"}
    pilot = samples.x - residual
    total = np.zeros_like(residual)
    for wavelet, weight in zip(settings.wavelets, weights.T, strict=True):
        depths = np.where(weight > 0, settings.depth(lengths), 0)
        if depths.any():
            noisy = Transform(samples.x, lengths, wavelet, depths, **kind)
            signal = Transform(pilot, lengths, wavelet, depths, **kind)
            variances = noisy.collect_variance(noise.relative_variance(samples.x))
            _wiener(noisy.blocks.values, signal.blocks.values, variances, noisy.spans, noise.sigma)
            del signal, variances
            part = noisy.inverse()
            part[~valid_mask(lengths * (depths > 0), part.shape[1])] = 0
            total += weight[:, None].astype(part.dtype) * part
    return total


@kernel
def _wiener(values: Array, signal: Array, variances: Array, spans: Array, sigma: Array) -> None:
    """Replace each value by the part to remove."""
    real = values.dtype.type
    for r in range(sigma.size):
        if not sigma[r] > 0:
            continue
        per_sigma = real(1 / (sigma[r] * np.sqrt(CAUTION)))
        for span in spans[r]:
            x = values[span.start : span.stop]
            pilot = signal[span.start : span.stop]
            variance = variances[span.start : span.stop]
            for i in range(x.size):
                size = min(abs(pilot[i]) * per_sigma, real(LARGEST))
                x[i] *= variance[i] / (variance[i] + size * size)
