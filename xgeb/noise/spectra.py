"""The spectra that correlated noise may have, and the one that fits a series' levels best."""

import functools

import numpy as np
import pywt
from scipy import fft

from xgeb.arrays import Array

FITTED = 3  # levels that set the noise's size
TWO_SIDED = 4  # levels that should match the spectrum. Coarser ones may hold signal too,
DEEPEST = 7  # so they only bound it from above; this is the last that does.
LAGS = 256  # 0.95^256 is 2e-6
SMOOTHED_COST = 5.0  # in chi-squared: a smoother and a floor must fit this much better than AR(1)
MISFIT = 0.02  # of the logarithm of a spread: no spectrum is exact

# Past 0.95 the finest levels hardly tell one phi from another, while the coarse ones differ widely.
_PHIS = np.r_[np.linspace(-0.9, 0.7, 81), np.linspace(0.71, 0.95, 25)]
_WIDTHS = np.geomspace(0.45, 6, 28)  # of a Gaussian smoother, in samples
_FLOORS = np.geomspace(1e-7, 0.3, 22)  # the share of white noise that is added after it
_BOXES = np.r_[2:13, 14, 16, 20]  # lengths of a running mean


@functools.cache
def correlations() -> Array:
    """Return each spectrum's autocorrelation: AR(1) first, then smoothed noise."""
    lag = np.arange(LAGS)
    persistent = _PHIS[:, None] ** lag
    gaussian = np.exp(-((lag / (2 * _WIDTHS[:, None])) ** 2))
    floors = _FLOORS[:, None, None]
    smoothed = (1 - floors) * gaussian + floors * (lag == 0)
    averaged = np.maximum(1 - lag / _BOXES[:, None], 0)
    return np.concatenate([persistent, smoothed.reshape(-1, LAGS), averaged])


def _variances(filters: Array) -> Array:
    """Return the variance that each spectrum has after each filter, given by its correlation."""
    return np.einsum("sk,fk->sf", correlations(), filters * np.r_[1, np.full(LAGS - 1, 2)])


@functools.cache
def gains(wavelet: str, depth: int) -> Array:
    """Return each level's noise over the series', and last that of what is coarser."""
    known = min(depth, 9)
    size = 1 << 16  # beyond the ninth level every spectrum is flat
    low, high = (abs(fft.fft(f, size)) ** 2 for f in pywt.Wavelet(wavelet).filter_bank[:2])
    responses = []
    passed = np.ones(size)
    for j in range(known):
        dilated = (np.arange(size) << j) % size
        responses.append(passed * high[dilated])
        passed = passed * low[dilated]
    filters = fft.ifft([*responses, passed]).real[:, :LAGS]
    table = np.sqrt(np.maximum(_variances(filters), 1e-12))
    return table[:, np.minimum(np.arange(depth + 1), known)]


@functools.cache
def second_differences() -> tuple[Array, Array]:
    """Return, for each spectrum, the spread of its second differences over its own.

    Second come the degrees of freedom that each of them adds to a sum of squares.
    """
    both = np.c_[correlations()[:, :0:-1], correlations()]
    own = np.array([np.convolve(row, [1, -4, 6, -4, 1], "same") / 6 for row in both])
    variance = own[:, LAGS - 1]
    return np.sqrt(variance), variance**2 / (own**2).sum(axis=1)


def best_fit(spreads: Array, counts: Array) -> tuple[Array, Array]:
    """Return the noise level and the spectrum for the spreads of sym8's levels, [series, level].

    `counts` holds the number of independent coefficients behind each spread.
    """
    depth = spreads.shape[1]
    weights = (spreads > 0) / (0.5 / counts + MISFIT**2)
    model = np.log(gains("sym8", DEEPEST)[:, :depth]).T
    excess = np.log(np.where(spreads > 0, spreads, 1))[..., None] - model  # [series, level, model]
    sizing = weights[:, :FITTED] / np.maximum(weights[:, :FITTED].sum(axis=1, keepdims=True), 1)
    size = (excess[:, :FITTED] * sizing[..., None]).sum(axis=1)
    cost = np.zeros(size.shape)
    cost[:, _PHIS.size :] = SMOOTHED_COST
    # Where the floor fills two levels, the rest looks just like signal over white noise. Such a
    # spectrum must level off by the fifth, and fit that too.
    doubtful = (model[1] - model[0] < 0.2) & (np.arange(cost.shape[1]) >= _PHIS.size)
    rise = np.diff(np.log(gains("sym8", DEEPEST)))[:, TWO_SIDED - 1]
    cost[:, doubtful & (rise > 0.3)] = np.inf
    for j in range(depth):
        left = excess[:, j] - size
        misfit = weights[:, j, None] * left**2
        if j >= FITTED - 1:  # what is left over may be signal; what is lacking cannot be
            lenient = np.minimum(misfit, 1) if j >= TWO_SIDED else 8 * np.log1p(misfit / 4)
            strict = doubtful & (j <= TWO_SIDED)
            misfit = np.where((left > 0) & ~strict, lenient, misfit)
        cost += misfit
    best = cost.argmin(axis=1)
    measured = spreads[:, :FITTED].min(axis=1) > 0
    return measured * np.exp(size[np.arange(best.size), best]), best


def is_persistent(spectrum: Array) -> Array:
    """Return where the fit is at the limit of AR(1): such a series wanders, as signal does."""
    return np.asarray((spectrum < _PHIS.size) & (correlations()[spectrum, 1] > 0.9))
