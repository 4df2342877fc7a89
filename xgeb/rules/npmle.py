"""Posterior means under a maximum-likelihood prior of any shape and width.

This is the GMLEB estimator of Jiang and Zhang (2009), The Annals of Statistics 37, 1647-1684, on
a grid that exists only where there are data. Far-apart values never meet, so the work is linear.
"""

import numpy as np
from scipy import sparse

from xgeb.arrays import Array
from xgeb.rules.base import Blocks, Branch

STEP = 1 / 8  # between bins, in noise levels
ATOM = 2  # bins between atoms
REACH = 5.0  # an atom explains no value farther away
FARTHEST = 1e14  # beyond it a float cannot tell bins apart
EM_STEPS = 200
# Each step favours zero by this over sqrt(n), which starves the spurious atoms beside it.
ZERO_BONUS = 0.6
OVERFIT = 2.0  # scales the sum of 1 / density to degrees of freedom, as measured


def shrink(blocks: Blocks) -> None:
    """Fit a prior to each block, and apply its posterior mean.

    No block takes the threshold branch: kappa cannot see a small shift or a few middling means.
    """
    blocks.spans["branch"] = Branch.GEB
    for span in blocks.spans[blocks.spans["sigma"] > 0]:
        where = slice(span["start"], span["stop"])
        x = blocks.values[where] / span["sigma"]
        near = np.abs(x) < FARTHEST
        removed = np.zeros(x.size)
        slopes = np.ones(x.size)
        if near.any():
            removed[near], slopes[near] = _posterior(x[near])
        blocks.values[where] = span["sigma"] * removed
        blocks.slopes[where] = slopes


def _posterior(x: Array) -> tuple[Array, Array]:
    """Return x - t(x) and t'(x)."""
    cell = np.floor(x / STEP)
    onward = x / STEP - cell
    bins, left = _occupied(cell.astype(np.int64))
    counts = np.bincount(left, 1 - onward, bins.size) + np.bincount(left + 1, onward, bins.size)
    atoms = np.unique(np.r_[bins // ATOM, 0]) * ATOM
    offsets = _offsets(bins, atoms)
    likelihood = offsets.copy()
    likelihood.data = np.exp(-(offsets.data**2) / (2 + STEP**2 / 3))  # binning adds STEP^2 / 6
    prior = _fit(likelihood, counts, atoms == 0)
    likelihood.data = np.exp(-(offsets.data**2) / 2)
    density = likelihood @ prior
    removed = likelihood.multiply(offsets) @ prior / density  # -f'/f, (2.6)
    # Where values are few and far between, the prior follows their noise. As in James-Stein, the
    # rule is damped by the degrees of freedom that it spent, against the energy that it removes.
    spent = OVERFIT * counts @ (1 / density)
    energy = counts @ removed**2
    removed *= 1 - spent / energy if energy > spent else 0
    rise = removed[left + 1] - removed[left]
    return removed[left] + onward * rise, 1 - rise / STEP


def _occupied(cell: Array) -> tuple[Array, Array]:
    """Return the bins at either end of any cell, and each value's left one among them."""
    low = cell.min()
    if cell.max() - low < 4 * cell.size:  # compact enough to count, and not to sort
        used = np.r_[np.bincount(cell - low) > 0, False]
        used[1:] |= used[:-1].copy()
        return low + np.flatnonzero(used), (np.cumsum(used) - 1)[cell - low]
    cells, index = np.unique(cell, return_inverse=True)
    bins = np.union1d(cells, cells + 1)
    return bins, np.searchsorted(bins, cells)[index]


def _offsets(bins: Array, atoms: Array) -> sparse.csr_array:
    """Return bin - atom, in noise levels, for the pairs within reach."""
    first = np.searchsorted(atoms, bins - int(REACH / STEP))
    width = np.searchsorted(atoms, bins + int(REACH / STEP), side="right") - first
    rows = np.r_[0, np.cumsum(width)]
    columns = np.arange(rows[-1]) + np.repeat(first - rows[:-1], width)
    distance = STEP * (np.repeat(bins, width) - atoms[columns])
    return sparse.csr_array((distance, columns, rows), shape=(bins.size, atoms.size))


def _fit(likelihood: sparse.csr_array, counts: Array, is_zero: Array) -> Array:
    """Return the expected number of means at each atom, by EM."""
    transposed = likelihood.T.tocsr()
    prior = transposed @ (counts / likelihood.sum(axis=1)) + 1e-12
    bonus = 1 + ZERO_BONUS / np.sqrt(counts.sum())
    ahead = prior
    for step in range(EM_STEPS):
        new = ahead * (transposed @ (counts / (likelihood @ ahead))) + 1e-12
        new[is_zero] *= bonus
        # Nesterov's momentum, in the logarithm: plain EM takes thousands of steps to find an atom.
        ahead = new * np.clip(new / prior, 0.5, 2) ** (step / (step + 3))
        prior = new
    return np.asarray(prior)
