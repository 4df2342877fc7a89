"""AR(1) noise, fitted to the finest levels and carried to the others by its spectrum.

A MAD for every level would take a seasonal cycle for noise, and erase it.
"""

import functools

import numpy as np
import pywt

from xgeb.arrays import Array
from xgeb.noise import scale
from xgeb.noise.model import Evidence, Model, Noise
from xgeb.rules.base import sizes
from xgeb.wavelets.transform import Transform

LEVELS = 3  # that are fitted
DEEPEST = 7  # the last level that can limit the fit
# Past 0.95 the finest levels hardly tell one phi from another, while the coarse ones differ widely.
PHIS = np.linspace(-0.9, 0.95, 186)
WEIGHTS = np.array([4, 2, 1]) / 7  # each level has half the coefficients of the one before


def depths(lengths: Array) -> Array:
    """Return how many levels `fit` wants: beyond the three, those with 64 coefficients or more."""
    return np.clip(np.frexp(lengths // 128)[1], LEVELS, DEEPEST).astype(np.int64)


def fit(evidence: Evidence) -> Noise:
    sigma, phi = _level_and_phi(evidence.fine_levels(depths(evidence.lengths)))
    level = evidence.known or Noise(sigma)
    return Noise(level.sigma, level.profile, phi, functools.partial(gains, phi))


def _level_and_phi(fine: Transform) -> tuple[Array, Array]:
    """Return the standard deviation of each series' noise, and its phi."""
    values, first, last = fine.blocks.values, fine.spans["first"], fine.spans["last"]
    measured = scale.refined(values, first, last, gap=np.zeros_like(first))  # neighbours correlate
    noisy = measured[:, :LEVELS].min(axis=1) > 0
    observed = np.log(np.where(noisy[:, None] & (measured > 0), measured, 1))
    model = _log_gains(fine.wavelet, DEEPEST)
    # Weighted least squares in the logarithm, for which the slope across levels decides phi.
    contrast = WEIGHTS * (np.arange(LEVELS) - WEIGHTS @ np.arange(LEVELS))
    slope, level = ((observed[:, :LEVELS] * w).sum(axis=1) for w in (contrast, WEIGHTS))
    phi = np.interp(slope, model[:, :LEVELS] @ contrast, PHIS)
    # No level has more noise than spread. Weather is smoother from day to day than AR(1), and
    # without this limit its steep slope would be carried on to swallow the seasonal cycle.
    for j in range(LEVELS, observed.shape[1]):
        slack = 2 / np.sqrt(sizes(fine.spans[:, j]))  # over two standard errors
        most = np.interp(
            observed[:, j] + slack - level, model[:, j] - model[:, :LEVELS] @ WEIGHTS, PHIS
        )
        phi = np.where(measured[:, j] > 0, np.minimum(phi, most), phi)
    expected = (np.log(gains(phi, fine.wavelet, LEVELS)[:, :LEVELS]) * WEIGHTS).sum(axis=1)
    return noisy * np.exp(level - expected), phi


def gains(phi: Array, wavelet: str, depth: int) -> Array:
    """Return each level's noise over the series', and last that of what is coarser."""
    table = _log_gains(wavelet, depth)
    position = (phi - PHIS[0]) / (PHIS[1] - PHIS[0])
    row = np.clip(position.astype(int), 0, PHIS.size - 2)
    return np.asarray(
        np.exp(table[row] + (position - row)[:, None] * (table[row + 1] - table[row]))
    )


@functools.cache
def _log_gains(wavelet: str, depth: int) -> Array:
    """Filter and decimate the autocovariance phi^|k|, level by level."""
    low, high = (np.correlate(f, f, "full") for f in pywt.Wavelet(wavelet).filter_bank[:2])
    lags = np.abs(np.arange(-512, 513))  # 0.95^512 is 4e-12
    variances = np.empty((PHIS.size, depth + 1))
    for row, phi in zip(variances, PHIS, strict=True):
        covariance = phi**lags
        for j in range(depth):
            row[j] = covariance[512 - high.size // 2 :][: high.size] @ high
            covariance = np.pad(np.convolve(covariance, low, "same")[::2], 256)
        row[depth] = covariance[512]
    return np.asarray(np.log(variances) / 2)


MODEL = Model(fit, shortest=64)  # it needs three levels
