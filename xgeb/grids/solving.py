"""Many small ridge regressions that share their regressors, solved side by side."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.simd import VECTOR, load, load_upto, maximum, store, store_upto


def ridge(loadings: Array, x: Array, seen: Array) -> Array:
    """Return, for each column of x, the z that minimises |x - loadings z|^2 + |z|^2 where seen."""
    i, j = np.tril_indices(loadings.shape[1])
    products = (loadings[:, i] * loadings[:, j]).T @ seen.astype(np.float64)
    scores = loadings.T @ (x * seen).astype(np.float64)
    _solve(products, scores, np.empty((len(scores), (len(scores) + 1) * VECTOR)))
    return scores


@kernel
def _solve(products: Array, scores: Array, rows: Array) -> None:
    """Solve (products + I) z = scores by elimination: LAPACK takes ten times as long on each.

    A column of `products` holds a lower triangle. `rows` holds the upper one, and then the scores.
    """
    rank, n = scores.shape
    last = rank * VECTOR
    for start in range(0, n, VECTOR):
        for i in range(rank):
            for j in range(i + 1):
                own = load_upto(products[i * (i + 1) // 2 + j], start, n, 0)
                store(rows[j], i * VECTOR, own + (i == j) * 1.0)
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
