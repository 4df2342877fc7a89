"""Noise that nearby cells share, as overlapping range gates and regridded maps do.

It would pass for signal. Cells that lie a `stride` apart share none, so each such sub-grid is
denoised by itself. Little is lost, since a neighbour with the same noise had little to add.

The stride comes from a variogram of the finest details. That of independent noise is flat, and that
of weather goes on rising. That of shared noise rises or falls for a few cells, and then levels off.

Weather that is white in time and confined to a few cells can look just the same. It is then taken
for noise, as it is in one series alone.
"""

import itertools
from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.grids.noise_variance import finest_details, mean_at_details

# Weights of cells a lag apart. Second differences are blind to a signal's gradients.
SECOND_DIFFERENCE = (1, -2, 1)
FIRST_DIFFERENCE = (1, -1)
UNDIFFERENCED = (1,)
FEW_CELLS = 7  # fewer have no second difference at lag 3, the first that can show a level
MOST_DETAILS = 30_000  # they give the variogram to about 1%
FEWEST_DIFFERENCES = 100

# The least change from lag 1 to lag 2, as a share of the variogram. Adjacent noise that
# correlates by r makes it rise by 4 r / 3. Below this, the sub-grids lose more than they gain.
LEAST_CHANGE = 0.1
STANDARD_ERRORS = 3  # by which the change must pass that
# A known noise level decides: noise that adjacent cells share leaves less than this share of it in
# their differences.
BELOW_KNOWN = 0.95

# Sharing that ends within a few cells.
LONGEST_OVERLAP = 4  # cells; further out, second differences of weather level off too
LEVELLED_OFF = 0.3  # of an earlier rise

# Sharing that fades.
LONGEST_STRIDE = 16  # what reaches further is taken for weather, unless the noise level is known
EXTRAPOLATED = 3  # so is what would reach over this many times the cells that there are
FADED = 0.04  # the correlation that may remain; less would be lost in the variogram's own error
# Of the details' variance, and of a known noise's. Where most of it is weather, one series alone
# loses more than the shared noise that is kept.
LEAST_NOISE_SHARE = 0.5
# From lag 1 to lag 2, the variogram of a running mean or an AR(1) grows at most 2.5 times. What is
# smoother may be weather with hardly any noise, whose loss would have no bound.
SMOOTH = 3.0
SMOOTH_RISE = 2.0  # their next rise is at most 1.5 times the first, whatever white noise is added
# The correlation of a running mean falls evenly, and that of a smooth field ever faster. This much
# steepening is allowed for chance.
STEEPENING = 1.15
# White noise has the same details at every third step as at every step. Weather that correlates by
# 0.3 from step to step has 1.46 times their variance.
SLOWER_STEPS = 3
RED = 1.4
SLOWER_SIGNAL = 1.1  # times the details' variance; with less, to remove them would leave nothing


class _Details(NamedTuple):
    """Wavelet details along the record, and the variance that noise gives them; NaN at gaps."""

    values: Array
    expected: Array


def sub_grids(x: Array, valid: Array, variance: Array, known: bool) -> list[tuple[slice, ...]]:
    """Return sets of cells that cover the window, and within which no noise is shared.

    `variance` is that of each sample's noise. Unless it is `known`, only its ratios matter.
    """
    variance = np.where(valid, variance, np.nan)
    details = _details(x, variance)
    strides = []
    for axis in range(x.ndim - 1):
        stride = 1
        if _may_be_shared(details, axis, known):
            stride = _stride(x, variance, details, axis, known)
        strides.append(stride)
    starts = itertools.product(*map(range, strides))
    return [tuple(map(slice, start, x.shape, strides)) for start in starts]


def _stride(x: Array, variance: Array, details: _Details, axis: int, known: bool) -> int:
    """Return the distance along an axis at which cells share no noise."""
    is_rough = known or _is_rough(details, axis)
    is_white = known or _is_white(x, variance, details, axis)
    # A tapered overlap is as smooth as small eddies, so it takes more to call it noise.
    if not is_rough and not (is_white and _has_slower_signal(x, variance, details)):
        return 1
    stride, longest = _end_of_overlap(details, axis)
    if stride < longest and is_rough and is_white:
        faded = _end_of_fading(details, axis, known)
        stride = max(stride, min(faded, longest))
    return stride


def _may_be_shared(details: _Details, axis: int, known: bool) -> bool:
    """Return whether the adjacent cell is clearly more or less alike than the one beyond."""
    first, second, error = _first_lags(details, axis)
    if known and second > first > BELOW_KNOWN:
        return False
    least = STANDARD_ERRORS * error
    if details.values.shape[axis] >= FEW_CELLS:  # fewer have little to lose by being split
        least += LEAST_CHANGE
    return abs(second - first) > least * second


def _end_of_overlap(details: _Details, axis: int) -> tuple[int, int]:
    """Return the least and the greatest stride, by the lag at which the variogram levels off.

    That shows even under weather that is far stronger than the noise.
    """
    previous, _ = _variogram(details, axis, 1, SECOND_DIFFERENCE)
    rises = [0.0]
    for lag in range(1, LONGEST_OVERLAP + 1):
        value, _ = _variogram(details, axis, lag + 1, SECOND_DIFFERENCE)
        rise = value - previous
        if lag == 1 and not rise > 0:
            break
        if abs(rise) < LEVELLED_OFF * rises[-1]:
            return lag, lag
        if abs(rise) < LEVELLED_OFF * max(rises):
            return lag, 2 * lag  # a gradual end leaves a tail
        rises.append(rise)
        previous = value
    return 1, details.values.shape[axis]


def _end_of_fading(details: _Details, axis: int, known: bool) -> int:
    """Return the lag at which a correlation of either sign has faded as noise's does, or else 1.

    It has faded where it is no different from its mean out to twice the lag, which is weather's.
    """
    cells = details.values.shape[axis]
    correlation, total = _correlogram(details, axis)
    pairs = np.maximum(cells - np.arange(correlation.size), 1)
    for lag in range(2, min(LONGEST_STRIDE, EXTRAPOLATED * cells) + 1):
        further = slice(lag + 1, 2 * lag + 1)
        noise_share = 1 - np.average(correlation[further], weights=pairs[further])
        if abs(1 - correlation[lag] - noise_share) < FADED * noise_share:
            break
    else:  # it does not fade, so only a known level can show that it is noise
        is_mostly_noise = known and LEAST_NOISE_SHARE * total < 1
        return cells if is_mostly_noise else 1

    if known:
        is_noise = LEAST_NOISE_SHARE * noise_share * total < 1
    else:
        falls = abs(np.diff(correlation[: LONGEST_OVERLAP + 1]))
        is_noise = lag <= LONGEST_OVERLAP or falls[2:].max() <= STEEPENING * falls[1]
    return min(lag, cells) if is_noise and noise_share > LEAST_NOISE_SHARE else 1


def _correlogram(details: _Details, axis: int) -> tuple[Array, float]:
    """Return the details' correlation at each lag from 0, and their variance over the noise's.

    Beyond the last lag that can be measured, the correlation goes on fading at its mean rate.
    """
    total, _ = _variogram(details, axis, 0, UNDIFFERENCED)
    correlation = np.ones(2 * LONGEST_STRIDE + 1)
    for lag in range(1, correlation.size):
        value, _ = _variogram(details, axis, lag, FIRST_DIFFERENCE)
        if np.isnan(value):
            last = lag - 1
            rate = np.nan
            if last > 1 and correlation[1] != 0:
                rate = min(abs(correlation[last] / correlation[1]), 1) ** (1 / (last - 1))
            correlation[last:] = correlation[last] * rate ** np.arange(correlation.size - last)
            break
        correlation[lag] = 1 - value / total
    return correlation, total


def _is_rough(details: _Details, axis: int) -> bool:
    """Return whether what the cells share is rough from cell to cell."""
    first, second, _ = _first_lags(details, axis)
    third, _ = _variogram(details, axis, 3, SECOND_DIFFERENCE)
    return not (second > SMOOTH * first or third - second > SMOOTH_RISE * abs(second - first))


def _has_slower_signal(x: Array, variance: Array, details: _Details) -> bool:
    """Return whether the series vary by clearly more than white noise with their details would."""
    weight = np.nan_to_num(1 / variance)
    values = np.where(weight > 0, x, 0)
    total = np.maximum(weight.sum(axis=-1, keepdims=True), np.finfo(weight.dtype).tiny)
    mean = (weight * values).sum(axis=-1, keepdims=True) / total
    spread = np.nanmean(abs(values - mean) / np.sqrt(variance))
    finest, _ = _variogram(details, 0, 0, UNDIFFERENCED)
    return bool(np.pi / 2 * spread**2 > SLOWER_SIGNAL * finest)


def _is_white(x: Array, variance: Array, details: _Details, axis: int) -> bool:
    """Return whether what the cells share is new at every step."""
    first, second, _ = _first_lags(details, axis)
    phases = [np.s_[..., start::SLOWER_STEPS] for start in range(SLOWER_STEPS)]
    parts = [_details(x[phase], variance[phase]) for phase in phases]
    slower = _Details(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
    slower_first, slower_second, _ = _first_lags(slower, axis)
    return abs(slower_second - slower_first) < RED * abs(second - first)


def _details(x: Array, variance: Array) -> _Details:
    spacing = max(x.size // 2 // MOST_DETAILS, 1)
    return _Details(finest_details(x, spacing), mean_at_details(variance, spacing))


def _first_lags(details: _Details, axis: int) -> tuple[float, float, float]:
    """Return the variogram at lags 1 and 2, and the relative error of the latter."""
    weights = FIRST_DIFFERENCE if details.values.shape[axis] < FEW_CELLS else SECOND_DIFFERENCE
    first, _ = _variogram(details, axis, 1, weights)
    second, error = _variogram(details, axis, 2, weights)
    return first, second, error


def _variogram(
    details: _Details, axis: int, lag: int, weights: tuple[int, ...]
) -> tuple[float, float]:
    """Return the variance of differences over that of independent noise, and its relative error.

    It comes from their mean size, which a signal's few edges hardly move. Too few give NaN.
    """
    values = np.moveaxis(details.values, axis, 0)
    expected = np.moveaxis(details.expected, axis, 0)
    count = max(len(values) - lag * (len(weights) - 1), 0)
    differences = np.zeros_like(values[:count])
    variance = np.zeros_like(expected[:count])
    for k, weight in enumerate(weights):
        cells = slice(k * lag, k * lag + count)
        differences += weight * values[cells]
        variance += weight**2 * expected[cells]
    z = differences / np.sqrt(variance)
    sizes = abs(z[np.isfinite(z)])
    if sizes.size < FEWEST_DIFFERENCES or not sizes.any():
        return np.nan, np.nan
    mean = float(sizes.mean(dtype=float))
    error = 2 * float(sizes.std(dtype=float)) / mean / sizes.size**0.5
    return np.pi / 2 * mean**2, error  # E|Z| is sqrt(2 / pi)
