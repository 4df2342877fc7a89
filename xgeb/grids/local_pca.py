"""Shrinkage in a learned basis: the principal components of each patch (local PCA).

It wins at coasts and ice edges, and needs no order among the series. A component is damped as in
M. Gavish and D. Donoho (2017), IEEE Transactions on Information Theory 63, 2137-2152. The degrees
of freedom follow E. Candes, C. Sing-Long and J. Trzasko (2013), IEEE Transactions on Signal
Processing 61, 4643-4657, with a gain for each band in place of one for a component.

A stack of patches has the axes (patch, cell, sample).
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import bands, patches
from xgeb.grids.bands import Candidate

PATCH_OVERLAP = 1 / 7  # of a side; more hides the seams better, and takes more decompositions
POOLING_WIDTH = 8  # a band of this many values takes half of its variance from the three around it
NOISE_MARGIN = 0.3  # standard errors; lower than for the DCT, as a component does hold signal
EDGE_MARGIN = 1.05  # the largest eigenvalue of noise strays a few percent past its limit
FLOAT32_ENERGY = 3e4  # the most that a step may hold, for float32 to give the noise within 1%
TIE = 0.04  # eigenvalues that differ by less than this share count as equal
DIFFERENCE_STEP = 0.02  # of an eigenvalue; the true derivative is infinite at the noise's edge
TINY = 1e-9  # keeps a divisor positive, far below noise of 1


def shrink_spectra(spectra: Array, variance: Array, used: Array, cells: int) -> Candidate:
    """Shrink the spectra of the `used` cells in patches of `cells`; the others give zero."""
    layout = patches.over(used.shape, cells, PATCH_OVERLAP)
    sigma = np.sqrt(variance)[..., None]
    z = layout.split(spectra * (used[..., None] / sigma))
    fitted, dof = _shrink_patches(z, layout.split(used[..., None])[..., 0])
    values = layout.join(fitted)
    values *= sigma
    return Candidate(values, layout.join(dof))


def decompose(z: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of each z z', from the largest, and its eigenvectors as columns."""
    if z.shape[1] > z.shape[2]:  # z' z is the smaller matrix, and has the same eigenvalues
        eigenvalues, vectors = decompose(z.mT)
        return eigenvalues, z @ vectors / np.sqrt(eigenvalues[:, None])
    if np.vecdot(z, z).sum(axis=1).max() > FLOAT32_ENERGY * z.shape[2]:
        z = z.astype(np.float64, copy=False)
    eigenvalues, vectors = np.linalg.eigh((z @ z.mT).astype(np.float64, copy=False))
    return np.maximum(eigenvalues[:, ::-1], TINY), vectors[..., ::-1]


def significant_components(eigenvalues: Array, rows: Array, columns: int) -> tuple[Array, Array]:
    """Return which leading eigenvalues stand above noise of an unknown level, and its variance.

    Each is held against the Marchenko-Pastur edge of the matrix that the larger ones leave.
    """
    k = np.arange(eigenvalues.shape[1])
    height = np.maximum(rows - k, 1)
    width = columns - k
    variance = np.cumsum(eigenvalues[:, ::-1], axis=1)[:, ::-1] / (height * width)
    passes = eigenvalues > EDGE_MARGIN * variance * (np.sqrt(height) + np.sqrt(width)) ** 2
    passes &= k < np.minimum(rows, columns) // 2  # the other half is left to measure the noise
    significant = np.logical_and.accumulate(passes, axis=1)
    rank = significant.sum(axis=1, keepdims=True)
    return significant[:, : max(rank.max(), 1)], np.take_along_axis(variance, rank, axis=1)


def _shrink_patches(z: Array, used: Array) -> tuple[Array, Array]:
    """Return the estimate for a stack of patches with unit noise, and its degrees of freedom."""
    length = z.shape[-1]
    width = bands.widths(length)
    rows = used.sum(axis=1, keepdims=True)
    eigenvalues, vectors = decompose(z)
    # The range of the eigenvalues of pure noise, by the Marchenko-Pastur law.
    low = (np.sqrt(rows) - length**0.5) ** 2
    high = (np.sqrt(rows) + length**0.5) ** 2
    rank = max(int((eigenvalues > high).sum(axis=1).max()), 1)
    vectors = np.ascontiguousarray(vectors[..., :rank], z.dtype)
    scores = vectors.mT @ z

    energy = bands.energy(scores).astype(np.float64)
    damping, damping_slope = _damping(eigenvalues[:, :rank], low, high, length)
    gain, score_dof = _band_gains(energy, width)
    score_dof = damping * score_dof + 2 * damping_slope * gain * energy
    gain *= damping
    fitted = vectors @ bands.apply_gain(scores, gain)

    # Each cell takes its leverage's share of the components' degrees of freedom.
    among, outside = _eigenvector_dof(eigenvalues, gain, energy, rows, width)
    leverage = np.square(vectors, dtype=np.float64)
    rest = np.maximum(used - leverage.sum(axis=2), 0)[..., None]
    rest /= np.maximum(rest.sum(axis=1, keepdims=True), 1)
    return fitted, leverage @ (score_dof + among) + rest * outside


def _damping(eigenvalues: Array, low: Array, high: Array, length: int) -> tuple[Array, Array]:
    """Return the factor for a component's being learned from noisy data, and its derivative.

    It is Gavish and Donoho's shrinkage over the Wiener gain, which the bands apply.
    """

    def at(value: Array) -> Array:
        optimal = np.sqrt(np.maximum(value - high, 0) * np.maximum(value - low, 0))
        return optimal / np.maximum(value - length, np.maximum(optimal, TINY))

    step = DIFFERENCE_STEP * eigenvalues
    slope = (at(eigenvalues + step) - at(eigenvalues - step)) / (2 * step)
    return at(eigenvalues)[..., None], slope[..., None]


def _band_gains(energy: Array, width: Array) -> tuple[Array, Array]:
    """Return the gain and the degrees of freedom of each component's bands."""
    power = energy / width
    padded = np.concatenate([power[..., :1], power, power[..., -1:]], axis=-1)
    side_share = POOLING_WIDTH / (width + POOLING_WIDTH) / 3
    own_share = 1 - 2 * side_share
    pooled = own_share * power + side_share * (padded[..., 2:] + padded[..., :-2])
    floor = 1 + NOISE_MARGIN * np.sqrt(2 / width)
    return bands.wiener_gain(power, pooled, own_share, floor, width)


def _eigenvector_dof(
    eigenvalues: Array, gain: Array, energy: Array, rows: Array, width: Array
) -> tuple[Array, Array]:
    """Return the degrees of freedom of the kept eigenvectors: among them, and towards the rest.

    Noise turns one eigenvector towards another by the inverse of the gap between their eigenvalues.
    """
    rank = gain.shape[1]
    kept = eigenvalues[:, :rank, None]
    gap = kept - eigenvalues[:, None]
    inverse_gap = gap / (gap**2 + (TIE * kept) ** 2)
    inner = (inverse_gap[..., :rank] - inverse_gap[..., :rank].mT).mT / 2
    among = inner @ (gain * energy) + energy * (inner @ gain)

    outer = inverse_gap[..., rank:] * (np.arange(rank, eigenvalues.shape[1]) < rows)[:, None]
    zero_eigenvalues = np.maximum(rows - eigenvalues.shape[1], 0)[..., None]
    by_own_energy = outer.sum(axis=2, keepdims=True) + zero_eigenvalues / kept
    by_other_energy = outer @ eigenvalues[:, rank:, None] * width / width.sum()
    outside = (gain * (energy * by_own_energy + by_other_energy)).sum(axis=1, keepdims=True)
    return among, outside
