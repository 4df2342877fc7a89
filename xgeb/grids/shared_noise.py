"""Noise that adjacent cells share, as overlapping range gates and regridded maps do.

It would pass for signal. Cells that lie a `stride` apart share none, so each such sub-grid is
denoised by itself. Little is lost, since a neighbour with the same noise had little to add.

The stride comes from a variogram of the finest details. That of white noise is flat, and that of a
signal goes on rising. That of shared noise rises for a few cells, and then levels off.
"""

import itertools

import numpy as np

from xgeb.arrays import Array
from xgeb.grids.noise_variance import finest_details, mean_at_details

LONGEST_STRIDE = 4  # what reaches further cannot be told from weather
# The least rise from one lag to the next, as a share of the variogram. Adjacent noise that
# correlates by r makes it rise by 4 r / 3. Below this, the sub-grids lose more than they gain.
LEAST_RISE = 0.1
STANDARD_ERRORS = 3  # by which the rise must pass that
LEVELLED_OFF = 0.3  # of the steepest rise so far
# A known noise level decides: noise that adjacent cells share leaves less than this share of it in
# their differences.
BELOW_KNOWN = 0.95
MOST_DETAILS = 30_000  # they give the variogram to about 1%
FEWEST_DIFFERENCES = 100


def sub_grids(x: Array, valid: Array, variance: Array, known: bool) -> list[tuple[slice, ...]]:
    """Return sets of cells that cover the window, and within which no noise is shared.

    `variance` is that of each sample's noise. Unless it is `known`, only its ratios matter.
    """
    spacing = max(x.size // 2 // MOST_DETAILS, 1)
    details = finest_details(x, spacing)
    expected = mean_at_details(np.where(valid, variance, np.nan), spacing)
    strides = [_stride(details, expected, axis, known) for axis in range(x.ndim - 1)]
    starts = itertools.product(*map(range, strides))
    return [tuple(map(slice, start, x.shape, strides)) for start in starts]


def _stride(details: Array, expected: Array, axis: int, known: bool) -> int:
    """Return the first lag along an axis at which the variogram has levelled off, or else 1."""
    details = np.moveaxis(details, axis, 0)
    expected = np.moveaxis(expected, axis, 0)
    previous, _ = _variogram(details, expected, 1)
    if known and previous > BELOW_KNOWN:
        return 1
    steepest = 0.0
    for lag in range(1, LONGEST_STRIDE + 1):
        value, error = _variogram(details, expected, lag + 1)
        rise = value - previous
        if rise < LEVELLED_OFF * steepest:
            return lag
        if lag == 1 and not rise > (LEAST_RISE + STANDARD_ERRORS * error) * value:
            return 1
        steepest = max(steepest, rise)
        previous = value
    return 1


def _variogram(details: Array, expected: Array, lag: int) -> tuple[float, float]:
    """Return the variance of second differences over that of white noise, and its relative error.

    Second differences are blind to a signal's gradients, and their mean size to its few edges.
    """
    before = slice(None, -2 * lag)
    centre = slice(lag, -lag)
    after = slice(2 * lag, None)
    differences = details[before] - 2 * details[centre] + details[after]
    z = differences / np.sqrt(expected[before] + 4 * expected[centre] + expected[after])
    sizes = abs(z[np.isfinite(z)])
    if sizes.size < FEWEST_DIFFERENCES or not sizes.any():
        return np.nan, np.nan
    mean = float(sizes.mean(dtype=float))
    error = 2 * float(sizes.std(dtype=float)) / mean / sizes.size**0.5
    return np.pi / 2 * mean**2, error  # E|Z| is sqrt(2 / pi)
