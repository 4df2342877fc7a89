"""The spectra that correlated noise may have, and the one that fits a series' wavelet levels best.

A spectrum is known by its index in one table: AR(1), then white noise after a Gaussian smoother and
over a white floor, then white noise after a running mean.
"""

import functools

import numpy as np
import pywt
from scipy import fft

from xgeb.arrays import Array

FITTED = 3  # the finest levels, which set sigma
MATCHED = 4  # the levels that should match the spectrum. Coarser ones may hold signal too,
DEEPEST = 7  # so they only bound it from above; this is the last that does.
FLAT_BEYOND = 9  # in coarser levels than this, every spectrum of the table is flat
LAGS = 256  # of an autocorrelation; 0.95^256 is 2e-6
FREQUENCIES = 1 << 16  # enough that the filters of those levels do not wrap around
SMALLEST_VARIANCE = 1e-12  # round-off could make one negative

# The fit minimises chi-squared, with these empirical changes. They trade correlated noise that is
# left in against signal that is taken for it.
MODEL_ERROR = 0.02  # in the logarithm of a level's sigma: no spectrum is exact
SMOOTHED_COST = 5.0  # a smoother must fit this much better than AR(1), which has one parameter
EXCESS_SCALE = 4  # an excess in the last matched levels may be signal: from here on its cost
EXCESS_WEIGHT = 8  # grows only as the logarithm, times this
COARSE_EXCESS_COST = 1  # the most that an excess costs in a coarser level
FLAT_RISE = 0.2  # in log sigma, from level 1 to 2: with less, the white floor fills both
STEEP_RISE = 0.3  # from level 4 to 5: with more, the spectrum has not levelled off

# Past 0.95 the finest levels hardly tell one phi from another, while the coarse ones differ widely.
_PHIS = np.r_[np.linspace(-0.9, 0.7, 81), np.linspace(0.71, 0.95, 25)]
_WIDTHS = np.geomspace(0.45, 6, 28)  # of a Gaussian smoother, in samples
_FLOORS = np.geomspace(1e-7, 0.3, 22)  # the share of white noise that is added after it
_BOXES = np.r_[2:13, 14, 16, 20]  # lengths of a running mean


@functools.cache
def correlations() -> Array:
    """Return the table of autocorrelations, as [spectrum, lag]."""
    lag = np.arange(LAGS)
    ar1 = _PHIS[:, None] ** lag
    gaussian = np.exp(-((lag / (2 * _WIDTHS[:, None])) ** 2))
    white = np.where(lag == 0, 1.0, 0.0)
    floors = _FLOORS[:, None, None]
    smoothed = (1 - floors) * gaussian + floors * white
    averaged = np.maximum(1 - lag / _BOXES[:, None], 0)
    return np.concatenate([ar1, smoothed.reshape(-1, LAGS), averaged])


def _is_ar1(spectrum: Array) -> Array:
    return spectrum < _PHIS.size


@functools.cache
def gains(wavelet: str, depth: int) -> Array:
    """Return each level's sigma over the series', as [spectrum, level].

    The last column is for the approximation, which holds all that is coarser.
    """
    computed = min(depth, FLAT_BEYOND)
    low_pass, high_pass = pywt.Wavelet(wavelet).filter_bank[:2]
    low = abs(fft.fft(low_pass, FREQUENCIES)) ** 2
    high = abs(fft.fft(high_pass, FREQUENCIES)) ** 2
    responses = []
    approximation = np.ones(FREQUENCIES)
    for j in range(computed):
        dilated = np.arange(FREQUENCIES) * 2**j % FREQUENCIES
        responses.append(approximation * high[dilated])
        approximation = approximation * low[dilated]
    responses.append(approximation)
    # The variance after a filter sums its autocorrelation times the noise's, over all lags.
    filters = fft.ifft(responses).real[:, :LAGS].copy()
    filters[:, 1:] *= 2  # for the negative lags
    variances = np.einsum("sk,fk->sf", correlations(), filters)
    table = np.sqrt(np.maximum(variances, SMALLEST_VARIANCE))
    return table[:, np.minimum(np.arange(depth + 1), computed)]


@functools.cache
def second_differences() -> tuple[Array, Array]:
    """Return, for each spectrum, the sigma of its second differences over its own.

    Second come the degrees of freedom that each of them adds to a sum of squares.
    """
    two_sided = np.c_[correlations()[:, :0:-1], correlations()]
    of_filter = [1, -4, 6, -4, 1]  # the autocovariance of (1, -2, 1)
    covariances = np.array([np.convolve(row, of_filter, "same") / 6 for row in two_sided])
    variance = covariances[:, LAGS - 1]
    return np.sqrt(variance), variance**2 / (covariances**2).sum(axis=1)


def best_fit(level_sigmas: Array, counts: Array) -> tuple[Array, Array]:
    """Return each series' sigma and spectrum, from the sigmas of sym8's levels, [series, level].

    `counts` holds the number of independent coefficients behind each of those.
    """
    depth = level_sigmas.shape[1]
    measured = level_sigmas > 0
    # The logarithm of a standard deviation of n values has a variance of 1 / 2n.
    precisions = np.where(measured, 1 / (0.5 / counts + MODEL_ERROR**2), 0)
    log_gains = np.log(gains("sym8", DEEPEST)).T  # [level, spectrum]

    # Under each spectrum, each level implies a sigma: [series, level, spectrum].
    implied = np.log(np.where(measured, level_sigmas, 1))[..., None] - log_gains[:depth]
    weights = precisions[:, :FITTED]
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)
    log_sigma = (implied[:, :FITTED] * weights[..., None]).sum(axis=1)

    is_smoothed = ~_is_ar1(np.arange(log_gains.shape[1]))
    cost = np.zeros(log_sigma.shape)
    cost[:, is_smoothed] = SMOOTHED_COST
    # Where the floor fills two levels, the rest looks just like signal over white noise. Such a
    # spectrum must level off by the fifth, and match that too.
    rises = np.diff(log_gains, axis=0)
    like_signal = is_smoothed & (rises[0] < FLAT_RISE)
    cost[:, like_signal & (rises[MATCHED - 1] > STEEP_RISE)] = np.inf
    for j in range(depth):
        excess = implied[:, j] - log_sigma
        misfit = precisions[:, j, None] * excess**2
        if j >= FITTED - 1:  # an excess may be signal; a deficit cannot be
            may_be_signal = excess > 0
            if j <= MATCHED:
                may_be_signal &= ~like_signal
            if j < MATCHED:
                lenient = EXCESS_WEIGHT * np.log1p(misfit / EXCESS_SCALE)
            else:
                lenient = np.minimum(misfit, COARSE_EXCESS_COST)
            misfit = np.where(may_be_signal, lenient, misfit)
        cost += misfit

    best = cost.argmin(axis=1)
    sigma = np.exp(log_sigma[np.arange(best.size), best])
    return np.where(measured[:, :FITTED].all(axis=1), sigma, 0), best
