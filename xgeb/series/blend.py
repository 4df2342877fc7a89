"""The convex blend of several estimates that minimises Stein's unbiased risk estimate."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel


def blend(removed: Array, divergence: Array, lengths: Array, sigma: Array) -> Array:
    """Replace removed[0] by the best blend of removed[0], removed[1], ...; return the weights.

    It is 0 past each series' end, and for a series without noise.
    """
    weights = np.full((len(lengths), len(removed)), 1 / len(removed))
    _blend(removed, divergence, lengths, sigma, weights, np.empty((len(removed), len(removed))))
    return weights


@kernel
def _blend(
    removed: Array, divergence: Array, lengths: Array, sigma: Array, weights: Array, gram: Array
) -> None:
    real = removed.dtype.type
    for r in range(lengths.size):
        unused = removed[0, r, lengths[r] if sigma[r] > 0 else 0 :]
        for i in range(unused.size):
            unused[i] = 0
        if not sigma[r] > 0 or len(removed) == 1:
            continue
        base, scale = removed[0, r, : lengths[r]], real(1 / sigma[r])
        for a in range(len(removed)):
            for b in range(a + 1):
                first, second, total = removed[a, r], removed[b, r], 0.0
                for i in range(base.size):
                    total += np.float64(first[i] * scale) * np.float64(second[i] * scale)
                gram[a, b] = gram[b, a] = total
        _minimise(gram, divergence[r], sigma[r] * sigma[r], weights[r])
        for a in range(1, len(removed)):
            other, share = removed[a, r], real(weights[r, a])
            keep = real(weights[r, 0] if a == 1 else 1)
            for i in range(base.size):
                base[i] = keep * base[i] + share * other[i]


@inlined
def _minimise(gram: Array, divergence: Array, variance: float, w: Array) -> None:
    """Minimise w' gram w - 2 w' divergence / variance by exact trades between pairs."""
    for _ in range(1 if w.size == 2 else 40):
        for a in range(w.size):
            for b in range(a):
                gain = (divergence[a] - divergence[b]) / variance
                for c in range(w.size):
                    gain -= (gram[a, c] - gram[b, c]) * w[c]
                distance = gram[a, a] + gram[b, b] - 2 * gram[a, b]
                if distance > 1e-9 * gram[a, a]:  # else the two estimates are the same
                    trade = min(max(gain / distance, -w[a]), w[b])
                    w[a], w[b] = w[a] + trade, w[b] - trade
