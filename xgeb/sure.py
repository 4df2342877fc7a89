"""The convex blend of several estimates that minimises Stein's unbiased risk estimate, SURE.

With residuals r, weights w and noise of unit variance, SURE is |w r|^2 + 2 w p and a constant,
where the penalty p is each estimate's degrees of freedom.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    prefetch,
    reduce_add,
    store_upto,
)

SWEEPS = 40  # over all pairs of estimates, which is enough to converge; two estimates need one
ALIKE = 1e-9  # noise variances; estimates whose mean squared distance is smaller are the same


def simplex_weights(gram: Array, penalty: Array, sweeps: int, alike: Array | float = -1) -> Array:
    """Return the weights, not negative and with a sum of 1, that minimise w' gram w + 2 w' penalty.

    Any leading axes hold separate problems. No weight moves between two estimates whose squared
    distance is `alike` or less.
    """
    count = penalty.shape[-1]
    weights = np.full(penalty.shape, 1 / count)
    _descend(
        np.array(gram, float).reshape(-1, count, count),
        np.array(penalty, float).reshape(-1, count),
        np.full(penalty.shape[:-1], alike, float).ravel(),
        sweeps,
        weights.reshape(-1, count),
    )
    return weights


@kernel
def _descend(gram: Array, penalty: Array, alike: Array, sweeps: int, weights: Array) -> None:
    """Move weight between each pair of estimates in turn, as far as that lowers the risk."""
    count = weights.shape[1]
    for r in range(len(weights)):
        w = weights[r]
        for _ in range(sweeps):
            for a in range(count):
                for b in range(a + 1, count):
                    slope = penalty[r, a] - penalty[r, b]
                    for c in range(count):
                        slope += (gram[r, a, c] - gram[r, b, c]) * w[c]
                    distance = gram[r, a, a] + gram[r, b, b] - 2 * gram[r, a, b]
                    if distance > alike[r]:
                        move = minimum(maximum(-slope / maximum(distance, ALIKE), -w[a]), w[b])
                        w[a] += move
                        w[b] -= move


def best_weights(
    residuals: tuple[Array, ...], divergence: Array, lengths: Array, sigma: Array
) -> Array:
    """Return the weights, [series, estimate], of the best blend of some tiles of residuals."""
    count = len(residuals)
    gram = np.zeros((lengths.size, count, count))
    _gram(residuals, lengths, sigma, gram)
    # The degrees of freedom are the length less this, and the length is the same for all.
    penalty = -divergence / np.where(sigma > 0, sigma, 1)[:, None] ** 2
    return simplex_weights(gram, penalty, SWEEPS if count > 2 else 1, ALIKE * lengths)


@kernel
def _gram(residuals: tuple[Array, ...], lengths: Array, sigma: Array, gram: Array) -> None:
    """Write the residuals' inner products over sigma^2, less that of the first with itself."""
    for r in range(lengths.size):
        for a in range(1, len(residuals)):
            for b in range(a + 1):
                first = residuals[a][r]
                second = residuals[b][r]
                gram[r, a, b] = _product(first, second, residuals[0][r], lengths[r], sigma[r])
                gram[r, b, a] = gram[r, a, b]


@inlined
def _product(first: Array, second: Array, base: Array, n: int, sigma: float) -> float:
    """Return first . second - base . base, over sigma^2. The difference keeps its precision."""
    total = 0.0
    scale = 1 / sigma
    for start in range(0, n, SUM_LENGTH):
        subtotal = broadcast(base.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            common = load_upto(base, i, n, 0)
            u = (load_upto(first, i, n, 0) - common) * scale
            v = (load_upto(second, i, n, 0) - common) * scale
            subtotal += u * v + (u + v) * (common * scale)
        total += reduce_add(subtotal)
    return total


@kernel
def mix(residuals: tuple[Array, ...], lengths: Array, weights: Array) -> None:
    """Replace the first tile by the blend, which is 0 past each length."""
    width = residuals[0].shape[1]
    for r in range(lengths.size):
        n = lengths[r]
        blended = residuals[0][r]
        for i in range(n, width, VECTOR):
            store_upto(blended, i, width, broadcast(blended.dtype.type(0)))
        for a in range(1, len(residuals)):
            other = residuals[a][r]
            share = weights[r, a]
            keep = weights[r, 0] if a == 1 else 1.0
            for i in range(0, n, VECTOR):
                prefetch(blended, width + i)  # the next series
                prefetch(other, width + i)
                mixed = keep * load_upto(blended, i, n, 0) + share * load_upto(other, i, n, 0)
                store_upto(blended, i, n, mixed)
