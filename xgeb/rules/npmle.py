"""Posterior means under the nonparametric maximum-likelihood estimate (NPMLE) of the prior.

This is the GMLEB estimator of Jiang and Zhang (2009), The Annals of Statistics 37, 1647-1684, on
a grid that exists only where there are data. Far-apart values never meet, so the work is linear.
"""

import numpy as np
from scipy import sparse

from xgeb.arrays import Array
from xgeb.rules.base import Blocks, Branch

BIN_WIDTH = 1 / 8  # in sigmas
BINS_PER_ATOM = 2
ATOM_RADIUS = 5.0  # in sigmas; an atom explains no value farther away
LARGEST_BINNED = 1e14  # in sigmas; beyond it a float cannot tell bins apart
COMPACT = 4  # bins for each value, up to which counting them is quicker than sorting

EM_STEPS = 200
SMALLEST_WEIGHT = 1e-12  # of an atom; EM could not raise one from 0
LARGEST_GROWTH = 2  # of a weight in one step, that momentum carries on
# Each step favours zero by this over sqrt(n), which starves the spurious atoms beside it.
ZERO_BONUS = 0.6
DOF_FACTOR = 2.0  # scales the sum of 1 / density to degrees of freedom, as measured


def shrink(blocks: Blocks) -> None:
    """Fit a prior to each block, and apply its posterior mean.

    No block takes the threshold branch: kappa cannot see a small shift or a few middling means.
    """
    blocks.spans["branch"] = Branch.GEB
    for span in blocks.spans[blocks.spans["sigma"] > 0]:
        block = slice(span["start"], span["stop"])
        x = blocks.values[block] / span["sigma"]
        binnable = np.abs(x) < LARGEST_BINNED
        residual = np.zeros(x.size)
        slopes = np.ones(x.size)
        if binnable.any():
            residual[binnable], slopes[binnable] = _residual_and_slope(x[binnable])
        blocks.values[block] = span["sigma"] * residual
        blocks.slopes[block] = slopes


def _residual_and_slope(x: Array) -> tuple[Array, Array]:
    """Return x - t(x) and t'(x), where t is the posterior mean under the fitted prior."""
    # Linear binning: each value is shared between the bins on its left and its right.
    cell = np.floor(x / BIN_WIDTH)
    fraction = x / BIN_WIDTH - cell
    bins, left = _occupied_bins(cell.astype(np.int64))
    right = left + 1
    counts = np.bincount(left, 1 - fraction, bins.size) + np.bincount(right, fraction, bins.size)

    atoms = np.union1d(bins // BINS_PER_ATOM, [0]) * BINS_PER_ATOM
    offsets = _offsets(bins, atoms)
    binned_variance = 1 + BIN_WIDTH**2 / 6  # linear binning adds to it
    prior = _fit_by_em(_gaussian(offsets, binned_variance), counts, atoms == 0)

    likelihood = _gaussian(offsets, 1)
    density = likelihood @ prior
    residual = likelihood.multiply(offsets) @ prior / density  # -f'/f, (2.6)
    # Where values are few and far between, the prior follows their noise. As in James-Stein, the
    # rule is damped by its degrees of freedom, against the energy that it removes.
    dof = DOF_FACTOR * counts @ (1 / density)
    energy = counts @ residual**2
    residual *= 1 - dof / energy if energy > dof else 0

    rise = residual[right] - residual[left]
    return residual[left] + fraction * rise, 1 - rise / BIN_WIDTH


def _occupied_bins(cell: Array) -> tuple[Array, Array]:
    """Return the bins at either end of any cell, and each value's left one among them."""
    low = cell.min()
    if cell.max() - low < COMPACT * cell.size:
        has_values = np.bincount(cell - low) > 0
        used = np.r_[has_values, False] | np.r_[False, has_values]
        index = np.cumsum(used) - 1
        return low + np.flatnonzero(used), index[cell - low]
    cells, index = np.unique(cell, return_inverse=True)
    bins = np.union1d(cells, cells + 1)
    return bins, np.searchsorted(bins, cells)[index]


def _offsets(bins: Array, atoms: Array) -> sparse.csr_array:
    """Return bin - atom in sigmas, as [bin, atom], for the pairs within ATOM_RADIUS."""
    radius = int(ATOM_RADIUS / BIN_WIDTH)
    first = np.searchsorted(atoms, bins - radius)
    width = np.searchsorted(atoms, bins + radius, side="right") - first
    row_starts = np.r_[0, np.cumsum(width)]
    columns = np.arange(row_starts[-1]) + np.repeat(first - row_starts[:-1], width)
    offsets = BIN_WIDTH * (np.repeat(bins, width) - atoms[columns])
    return sparse.csr_array((offsets, columns, row_starts), shape=(bins.size, atoms.size))


def _gaussian(offsets: sparse.csr_array, variance: float) -> sparse.csr_array:
    likelihood = offsets.copy()
    likelihood.data = np.exp(-(offsets.data**2) / (2 * variance))
    return likelihood


def _fit_by_em(likelihood: sparse.csr_array, counts: Array, is_zero: Array) -> Array:
    """Return the expected number of means at each atom."""
    transposed = likelihood.T.tocsr()
    prior = transposed @ (counts / likelihood.sum(axis=1)) + SMALLEST_WEIGHT
    bonus = 1 + ZERO_BONUS / np.sqrt(counts.sum())
    extrapolated = prior
    for step in range(EM_STEPS):
        density = likelihood @ extrapolated
        new = extrapolated * (transposed @ (counts / density)) + SMALLEST_WEIGHT
        new[is_zero] *= bonus
        # Nesterov's momentum, in the logarithm: plain EM takes thousands of steps to find an atom.
        growth = np.clip(new / prior, 1 / LARGEST_GROWTH, LARGEST_GROWTH)
        extrapolated = new * growth ** (step / (step + 3))
        prior = new
    return np.asarray(prior)
