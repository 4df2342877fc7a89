"""Imputed values for the missing samples. The transforms need them; the result never shows them."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.simd import VECTOR, load, load_upto, maximum, store, store_upto
from xgeb.grids import local_pca, patches

# The cells in a local mean, and its weight. Each weight is so far below the last that a wider mean
# counts only where the narrower finds nothing.
NEIGHBOURHOODS = ((12, 1.0), (100, 0.01))
WINDOW_WEIGHT = 1e-5
PATCH_CELLS = 144  # more would reach across wider gaps, at a cost that grows with their square
PATCH_OVERLAP = 1 / 3  # of a side
MOST_COMPONENTS = 24  # each step solves a system of this size


def from_neighbours(x: Array, valid: Array) -> Array:
    """Return `x`, with each gap at its cell's mean plus the anomaly of the cells around it."""
    weight = valid.astype(x.dtype)
    count = weight.sum(axis=-1, keepdims=True)
    anomaly = np.zeros_like(x)
    for _ in range(2):  # a mean of the valid steps alone is off by their anomalies
        mean = ((x - anomaly) * weight).sum(axis=-1, keepdims=True) / np.maximum(count, 1)
        anomaly = _local_mean((x - mean) * weight, weight)
    mean = np.where(count > 0, mean, _local_mean(mean, np.minimum(count, 1)))
    return np.where(valid, x, mean + anomaly)


def _local_mean(weighted: Array, weight: Array) -> Array:
    """Return weighted means over the nearest cells that have any weight."""
    shape = weighted.shape[:-1]

    def local_sum(x: Array) -> Array:
        total = WINDOW_WEIGHT * x.mean(axis=tuple(range(len(shape))))
        for cells, share in NEIGHBOURHOODS:
            total = total + share * patches.blur(x, shape, cells)
        return total

    return local_sum(weighted) / np.maximum(local_sum(weight), 1e-20)


def from_components(x: Array, valid: Array, variance: Array) -> Array:
    """Improve the imputed values of `x` by probabilistic PCA of each patch.

    This needs no order among the cells, and only their relative `variance`.
    """
    used = valid.any(axis=-1, keepdims=True)
    mean = x.mean(axis=-1, keepdims=True)
    sigma = np.sqrt(variance)[..., None]
    layout = patches.over(variance.shape, PATCH_CELLS, PATCH_OVERLAP)
    z = layout.split((x - mean) * (used / sigma))
    for patch, present in zip(z, layout.split(valid), strict=True):
        has_gaps = not present[present.any(axis=1)].all()
        if has_gaps:
            patch[:] = _posterior_mean(patch, present)
    return np.where(valid | ~used, x, mean + sigma * layout.join(z))


def _posterior_mean(patch: Array, valid: Array) -> Array:
    """Fit each step's valid samples by the principal components of the filled patch."""
    length = patch.shape[1]
    rows = valid.any(axis=1).sum().reshape(1, 1)
    eigenvalues, vectors = local_pca.decompose(patch[None].astype(np.float64))
    significant, noise = local_pca.significant_components(eigenvalues, rows, length)
    # With more components than half a step's samples, the fit would follow their noise.
    rank = min(significant.shape[1], MOST_COMPONENTS, max(int(valid.sum() / length / 2), 1))
    # The floor keeps the equations solvable where the components leave nothing unexplained.
    noise = np.maximum(noise[0], 1e-12 * eigenvalues[0, 0])
    loadings = vectors[0, :, :rank] * np.sqrt(eigenvalues[0, :rank] / (length * noise))
    return np.asarray(loadings @ ridge(loadings, patch, valid))


def ridge(loadings: Array, x: Array, valid: Array) -> Array:
    """Return, for each column of x, the z that minimises |x - loadings z|^2 + |z|^2 where valid."""
    i, j = np.tril_indices(loadings.shape[1])
    products = (loadings[:, i] * loadings[:, j]).T @ valid.astype(np.float64)
    scores = loadings.T @ (x * valid).astype(np.float64)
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
