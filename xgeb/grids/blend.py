"""The convex blend of several estimates that has the least risk, by Stein's estimate."""

import itertools

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import patches

NEAR = 80  # cells that choose their weights together
WHOLE = 0.3  # how much the whole window counts beside them
LOUD = 30  # times the noise, and the window's typical cell; a larger vote would drown the others


def weights(residuals: Array, penalty: Array, scale: Array, near: int = NEAR) -> Array:
    """Return the weights w that minimise |w r|^2 + 2 w p over the `near` cells.

    `residuals` has the axes (cells..., estimate, sample), and `penalty` is each estimate's degrees
    of freedom times the noise's variance. `scale` puts the cells on one footing.
    """
    gram = (residuals @ residuals.mT).astype(np.float64) * scale[..., None, None]
    penalty = penalty * scale[..., None]
    loud = _is_loud(np.linalg.diagonal(gram).max(axis=-1), residuals.shape[-1])
    w = _on_simplex(
        _pooled(gram * ~loud[..., None, None], scale.shape, near),
        _pooled(penalty * ~loud[..., None], scale.shape, near),
    )
    if loud.any():
        w[loud] = _on_simplex(gram[loud], penalty[loud])
    return w


def _is_loud(energy: Array, samples: int) -> Array:
    """Return the cells that choose alone, such as those that seem to have almost no noise."""
    typical = np.quantile(energy[energy > 0], 0.25) if energy.any() else 0
    return np.asarray(energy > LOUD * max(samples, typical))


def mix(w: Array, stack: Array) -> Array:
    """Return the weighted sum of a stack with the axes (cells..., estimate, sample)."""
    return (w[..., None, :].astype(stack.dtype) @ stack)[..., 0, :]


def _pooled(x: Array, shape: tuple[int, ...], near: int) -> Array:
    return patches.blur(x, shape, near) + WHOLE * near / NEAR * x.mean(
        axis=tuple(range(len(shape)))
    )


def _on_simplex(gram: Array, penalty: Array) -> Array:
    """Move weight between each pair of estimates in turn, as far as lowers the risk."""
    count = penalty.shape[-1]
    w = np.full(penalty.shape, 1 / count)
    pairs = list(itertools.combinations(range(count), 2))
    for i, j in len(pairs) * pairs:
        apart = gram[..., i, :] - gram[..., j, :]
        slope = np.vecdot(apart, w) + penalty[..., i] - penalty[..., j]
        curvature = np.maximum(apart[..., i] - apart[..., j], 1e-9)
        move = np.clip(-slope / curvature, -w[..., i], w[..., j])
        w[..., i] += move
        w[..., j] -= move
    return w
