"""The convex blend of several estimates that minimises Stein's unbiased risk estimate."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.lines import (
    LINE,
    load_upto,
    maximum,
    minimum,
    prefetch,
    repeated,
    store_upto,
    total,
)
from xgeb.compiled.sums import RUN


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
    width = removed.shape[2]
    for r in range(lengths.size):
        base, n = removed[0, r], lengths[r] if sigma[r] > 0 else 0
        for i in range(n, width, LINE):
            store_upto(base, i, width, repeated(removed.dtype.type(0)))
        if n == 0 or len(removed) == 1:
            continue
        for a in range(len(removed)):
            for b in range(a + 1):
                first, second = removed[a, r], removed[b, r]
                gram[a, b] = gram[b, a] = _product(first, second, base, n if a else 0, sigma[r])
        _minimise(gram, divergence[r], sigma[r] * sigma[r], 1e-9 * n, weights[r])
        for a in range(1, len(removed)):
            other, share, keep = removed[a, r], weights[r, a], weights[r, 0] if a == 1 else 1.0
            for i in range(0, n, LINE):
                prefetch(base, width + i)
                prefetch(other, width + i)
                mixed = keep * load_upto(base, i, n, 0) + share * load_upto(other, i, n, 0)
                store_upto(base, i, n, mixed)


@inlined
def _product(first: Array, second: Array, base: Array, n: int, sigma: float) -> float:
    """Return first . second - base . base, over sigma^2. The difference keeps its precision."""
    summed, scale = 0.0, 1 / sigma
    for start in range(0, n, RUN):
        run = repeated(base.dtype.type(0))
        for i in range(start, minimum(start + RUN, n), LINE):
            common = load_upto(base, i, n, 0)
            u, v = load_upto(first, i, n, 0) - common, load_upto(second, i, n, 0) - common
            u, v, common = u * scale, v * scale, common * scale
            run += u * v + (u + v) * common
        summed += total(run)
    return summed


@inlined
def _minimise(gram: Array, divergence: Array, variance: float, alike: float, w: Array) -> None:
    """Minimise w' gram w - 2 w' divergence / variance by exact trades between pairs.

    Two estimates whose squared distance is below `alike` are the same.
    """
    for _ in range(1 if w.size == 2 else 40):
        for a in range(w.size):
            for b in range(a):
                gain = (divergence[a] - divergence[b]) / variance
                for c in range(w.size):
                    gain -= (gram[a, c] - gram[b, c]) * w[c]
                distance = gram[a, a] + gram[b, b] - 2 * gram[a, b]
                if distance > alike:
                    trade = minimum(maximum(gain / distance, -w[a]), w[b])
                    w[a], w[b] = w[a] + trade, w[b] - trade
