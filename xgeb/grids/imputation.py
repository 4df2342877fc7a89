"""Pilot estimates that fill the gaps for the transforms, and stand in for poor samples.

The `weights` are those of `precision.py`, or a mask of the valid samples.
"""

import numpy as np
from scipy import ndimage

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.simd import VECTOR, load, load_upto, maximum, store, store_upto
from xgeb.grids import local_pca, patches
from xgeb.grids.precision import pull

# The cells in a local mean, and its weight. Each weight is so far below the last that a wider mean
# counts only where the narrower finds nothing.
NEIGHBOURHOODS = ((12, 1.0), (100, 0.01))
WINDOW_WEIGHT = 1e-5
BRIDGE_STEPS = 1.0  # the width of the Gaussian mean over the steps around a poor one
BRIDGE_PRIOR = 0.01  # the weight of no anomaly, which takes over a few steps into a poor spell
PATCH_CELLS = 144  # more would reach across wider gaps, at a cost that grows with their square
PATCH_OVERLAP = 1 / 3  # of a side
MOST_COMPONENTS = 24  # each step solves a system of this size


def from_neighbours(y: Array, weights: Array) -> Array:
    """Return `y`, pulled towards each cell's mean plus the anomaly of the cells around it."""
    weight = weights.astype(y.dtype)
    total = weight.sum(axis=-1, keepdims=True)
    mean = (y * weight).sum(axis=-1, keepdims=True) / np.maximum(total, 1e-20)
    # A cell with less than one good sample takes that much of its mean from the others.
    trust = np.minimum(total, 1)
    mean = pull(mean, trust, _local_mean(mean * trust, trust))
    anomaly = _local_mean((y - mean) * weight, weight)
    return pull(y, weights, mean + _bridge_poor_steps(anomaly, weight))


def _bridge_poor_steps(anomaly: Array, weight: Array) -> Array:
    """Pull the steps at which every cell is poor towards the steps around them."""
    best = weight.max(axis=tuple(range(weight.ndim - 1)))
    trust = np.minimum(best * NEIGHBOURHOODS[0][0], 1)  # 1 if a local mean is as good as a sample
    if trust.min() == 1:
        return anomaly
    total = ndimage.gaussian_filter1d(anomaly * trust, BRIDGE_STEPS)
    count = ndimage.gaussian_filter1d(trust, BRIDGE_STEPS)
    return pull(anomaly, trust, total / (count + BRIDGE_PRIOR))


def _local_mean(weighted: Array, weight: Array) -> Array:
    """Return weighted means over the nearest cells that have any weight."""
    shape = weighted.shape[:-1]

    def local_sum(x: Array) -> Array:
        total = WINDOW_WEIGHT * x.mean(axis=tuple(range(len(shape))))
        for cells, share in NEIGHBOURHOODS:
            total = total + share * patches.blur(x, shape, cells)
        return total

    return local_sum(weighted) / np.maximum(local_sum(weight), 1e-20)


def from_components(y: Array, weights: Array, x: Array, variance: Array) -> Array:
    """Return `y`, pulled towards a probabilistic PCA of each patch of `x`, the last such result.

    This needs no order among the cells, and only their relative `variance`.
    """
    used = weights.any(axis=-1, keepdims=True)
    mean = x.mean(axis=-1, keepdims=True)
    sigma = np.sqrt(variance)[..., None]
    layout = patches.over(variance.shape, PATCH_CELLS, PATCH_OVERLAP)
    z = layout.split((x - mean) * (used / sigma))
    samples = z if weights.dtype == bool else layout.split((y - mean) / sigma)
    for patch, sample, weight in zip(z, samples, layout.split(weights), strict=True):
        if (weight[weight.any(axis=1)] < 1).any():
            patch[:] = _posterior_mean(patch, sample, weight)
    return np.where(used, pull(y, weights, mean + sigma * layout.join(z)), x)


def _posterior_mean(patch: Array, samples: Array, weights: Array) -> Array:
    """Fit each step's weighted samples by the principal components of the filled patch."""
    length = patch.shape[1]
    rows = weights.any(axis=1).sum().reshape(1, 1)
    eigenvalues, vectors = local_pca.decompose(patch[None].astype(np.float64))
    significant, noise = local_pca.significant_components(eigenvalues, rows, length)
    # With more components than half a step's samples, the fit would follow their noise.
    rank = min(significant.shape[1], MOST_COMPONENTS, max(int(weights.sum() / length / 2), 1))
    # The floor keeps the equations solvable where the components leave nothing unexplained.
    noise = np.maximum(noise[0], 1e-12 * eigenvalues[0, 0])
    loadings = vectors[0, :, :rank] * np.sqrt(eigenvalues[0, :rank] / (length * noise))
    return np.asarray(loadings @ ridge(loadings, samples, weights))


def ridge(loadings: Array, x: Array, weights: Array) -> Array:
    """Return, for each column of x, the z that minimises weights (x - loadings z)^2 + |z|^2."""
    i, j = np.tril_indices(loadings.shape[1])
    products = (loadings[:, i] * loadings[:, j]).T @ weights.astype(np.float64)
    scores = loadings.T @ (x * weights).astype(np.float64)
    # With np.linalg.solve, a clouded grid takes about a third longer in all.
    _solve(products, scores, np.empty((len(scores), (len(scores) + 1) * VECTOR)))
    return scores


@kernel
def _solve(products: Array, scores: Array, rows: Array) -> None:
    """Solve (products + I) z = scores by elimination, for a SIMD vector of columns at a time.

    A column of `products` holds a lower triangle. `rows` holds the upper one, and then the scores.
    """
    rank, n = scores.shape
    last = rank * VECTOR
    for start in range(0, n, VECTOR):
        for i in range(rank):
            for j in range(i + 1):
                product = load_upto(products[i * (i + 1) // 2 + j], start, n, 0)
                store(rows[j], i * VECTOR, product + (1.0 if i == j else 0.0))
            store(rows[i], last, load_upto(scores[i], start, n, 0))
        for k in range(rank):
            above = rows[k]
            pivot = maximum(load(above, k * VECTOR), 1)  # only rounding could make it less
            store(above, k * VECTOR, pivot)
            for i in range(k + 1, rank):
                row = rows[i]
                factor = load(above, i * VECTOR) / pivot
                for j in range(i * VECTOR, last + 1, VECTOR):
                    store(row, j, load(row, j) - factor * load(above, j))
        for k in range(rank - 1, -1, -1):
            z = load(rows[k], last)
            for j in range(k + 1, rank):
                z -= load(rows[k], j * VECTOR) * load(rows[j], last)
            z /= load(rows[k], k * VECTOR)
            store(rows[k], last, z)
            store_upto(scores[k], start, n, z)
