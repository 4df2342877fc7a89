"""How much of the finest detail in a few maps is a floor of white noise.

With few steps, the noise level comes from the finest detail in space, which in a rough map is
mostly signal. As in `noise/floor.py`, the variances of several bands are compared with a table of
signals over floors. Here the bands lie on the diagonal of the plane of wavenumbers, which ends
where a signal is weakest.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial
from scipy import special

from xgeb.arrays import Array
from xgeb.noise import floor

# A band's filter takes some differences of adjacent cells, and sums for the rest of this order.
# A higher order would part the bands better, and lose more around each gap.
ORDER = 6
DIFFERENCES = range(2, ORDER + 1)
FREQUENCIES = 64  # along each axis, at which the spectra are summed
BANDWIDTH = 0.4  # independent coefficients to a cell, along each axis
FEWEST_COEFFICIENTS = 30  # independent ones, for the bands to be measured
MEDIAN_EFFICIENCY = 0.37  # of a variance from the median magnitude, against the plain one
MODEL_ERROR = 0.05  # in each band's log variance, since no spectrum is exact
# Of the supposed variance. Above this share, a floor that is low by chance would cost more than
# the signal that it saves.
AGREEING_SHARE = 0.5


class _Bands(NamedTuple):
    """Each band's robust log variance, in supposed noise variances, and the variance of that."""

    log_variances: Array
    error: float
    dimensions: int


class Lowered(NamedTuple):
    """For each sample: the floor's noise level, and the noise that may well be left above it."""

    sigma: Array
    doubt: Array


def lower(maps: Array, sigma: Array, step_axis: int) -> Lowered | None:
    """Return the floor, or None if the maps do not refute the supposed noise level `sigma`.

    `sigma` is NaN for the samples that take no part.
    """
    bands = _measure_bands(maps.swapaxes(step_axis, -1), sigma.swapaxes(step_axis, -1))
    if bands is None:
        return None
    shares, posterior = _posterior(bands)
    mean = float(posterior @ shares)
    if mean > AGREEING_SHARE:
        return None
    # The geometric mean is low where the floor is in doubt, and there is then little to gain.
    cautious = float(np.exp(posterior @ np.log(shares)))
    upper = mean + float(posterior @ np.square(shares - mean)) ** 0.5
    sigma = np.where(np.isnan(sigma), np.nanmedian(sigma), sigma)
    return Lowered(sigma * cautious**0.5, sigma * max(upper - cautious, 0) ** 0.5)


def _measure_bands(maps: Array, sigma: Array) -> _Bands | None:
    """Return the bands over the two longest axes of cells, or else one, or None."""
    used = np.isfinite(sigma) & (sigma > 0)
    if not used.any():
        return None
    unit = float(np.median(sigma[used]))
    x = np.where(used, maps, np.nan).astype(float) / unit
    variance = np.square(np.where(used, sigma, np.nan).astype(float) / unit)
    # What all steps have in common is no noise, however rough. Gaps may leave too few changes.
    changes = (np.diff(x), variance[..., 1:] + variance[..., :-1])

    longest = np.argsort(np.negative(x.shape[:-1]), kind="stable").tolist()
    longest = [axis for axis in longest if x.shape[axis] > ORDER]
    for axes in (longest[:2], longest[:1]):  # among scattered gaps, only a line of cells is whole
        for values, expected in (changes, (x, variance)):
            bands = np.array([_band(values, expected, axes, taps) for taps in _filters()])
            count = bands.shape[1] * BANDWIDTH ** len(axes)
            if count >= FEWEST_COEFFICIENTS:
                return _summarise(abs(bands), count, len(axes))
    return None


def _summarise(magnitudes: Array, count: float, dimensions: int) -> _Bands | None:
    """Return the variances of bands with `count` independent coefficients, or None if one is 0."""
    sigmas = np.median(magnitudes, axis=1) / special.ndtri(0.75)
    if not sigmas.all():
        return None
    # Edges raise even a robust variance, but leave a floor between them. They show as a mean
    # magnitude above a Gaussian's, which is sigma sqrt(2 / pi).
    sparsity = np.log(magnitudes.mean(axis=1) / sigmas * np.sqrt(np.pi / 2)).max(initial=0)
    # The logarithm of a variance of n values has a variance of 2 / n.
    error = 2 / (MEDIAN_EFFICIENCY * count) + MODEL_ERROR**2 + sparsity**2
    return _Bands(2 * np.log(sigmas), float(error), dimensions)


def _filters() -> list[Array]:
    """Return each band's taps, from the coarsest band to the finest."""
    filters = []
    for n in DIFFERENCES:
        differences = polynomial.polypow([1, -1], n)
        taps = np.convolve(differences, polynomial.polypow([1, 1], ORDER - n))
        filters.append(taps / np.linalg.norm(taps))
    return filters


def _band(x: Array, variance: Array, axes: list[int], taps: Array) -> Array:
    """Return the coefficients that touch no gap, in noise levels."""
    for axis in axes:
        x = np.vecdot(sliding_window_view(x, taps.size, axis), taps)
        variance = np.vecdot(sliding_window_view(variance, taps.size, axis), taps**2)
    whole = np.isfinite(variance)
    return np.asarray(x[whole] / np.sqrt(variance[whole]))


def _posterior(bands: _Bands) -> tuple[Array, Array]:
    """Return the floor's share that suits each hypothesis best, and the hypothesis' probability."""
    log_variances, log_priors = _hypotheses(bands.dimensions)
    misfit = bands.log_variances - log_variances
    log_floors = misfit.mean(axis=1)
    chi_square = np.square(misfit - log_floors[:, None]).sum(axis=1) / bands.error
    return np.exp(log_floors), special.softmax(log_priors - chi_square / 2)


@functools.cache
def _hypotheses(dimensions: int) -> tuple[Array, Array]:
    """Return the log variances over a floor of 1, as [hypothesis, band], and the log priors."""
    frequency = (np.arange(FREQUENCIES) + 0.5) * np.pi / FREQUENCIES
    k = np.array(np.meshgrid(*[frequency] * dimensions)).reshape(dimensions, -1)
    ar1 = [1 / np.prod(1 + phi**2 - 2 * phi * np.cos(k), axis=0) for phi in floor.PHIS]
    twice = [spectrum**2 for spectrum in ar1]
    power_laws = [np.linalg.norm(k, axis=0) ** -exponent for exponent in floor.EXPONENTS]
    gains = [abs(np.polyval(taps, np.exp(1j * k))).prod(axis=0) ** 2 for taps in _filters()]
    signals = np.inner(ar1 + twice + power_laws, gains)
    signals /= signals.mean(axis=1, keepdims=True)

    with_signal = (signals[:, None] / floor.HEIGHTS[:, None] + 1).reshape(-1, len(gains))
    variances = np.vstack([with_signal, np.ones(len(gains))])
    priors = np.full(len(variances), (1 - floor.ALL_FLOOR) / len(with_signal))
    priors[-1] = floor.ALL_FLOOR
    return np.log(variances), np.log(priors)
