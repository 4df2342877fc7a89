"""Weights for a convex blend of estimates that minimise SURE over each cell's neighbourhood."""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import patches
from xgeb.sure import simplex_weights

# Cells that choose their weights together. Fewer would adapt more closely, with noisier weights.
POOLED_CELLS = 80
WINDOW_WEIGHT = 0.3  # of the whole window beside that many cells; it decides where they are empty
# A cell whose residual has this many times the energy of the noise, and of the window's typical
# cell, would drown the others.
DOMINANT_ENERGY = 30


def minimise_sure(
    residuals: Array, penalty: Array, precision: Array, cells: int = POOLED_CELLS
) -> Array:
    """Return the weights w that minimise |w residuals|^2 + 2 w penalty over about `cells` cells.

    `residuals` has the axes (cells..., estimate, sample), and `penalty` is each estimate's degrees
    of freedom times the noise's variance. `precision` is each cell's inverse variance, or 0.
    """
    gram = (residuals @ residuals.mT).astype(np.float64) * precision[..., None, None]
    penalty = penalty * precision[..., None]
    dominant = _is_dominant(np.linalg.diagonal(gram).max(axis=-1), residuals.shape[-1])
    pooled_gram = _pool(gram * ~dominant[..., None, None], precision.shape, cells)
    pooled_penalty = _pool(penalty * ~dominant[..., None], precision.shape, cells)
    pooled_gram[dominant] = gram[dominant]
    pooled_penalty[dominant] = penalty[dominant]
    pairs = math.comb(penalty.shape[-1], 2)  # one sweep is exact for one pair; more need more
    return simplex_weights(pooled_gram, pooled_penalty, sweeps=pairs)


def weighted_sum(weights: Array, stack: Array) -> Array:
    """Return the blend of a stack with the axes (cells..., estimate, sample)."""
    return (weights[..., None, :].astype(stack.dtype) @ stack)[..., 0, :]


def _is_dominant(energy: Array, samples: int) -> Array:
    """Return the cells that choose alone, such as those that seem to have almost no noise."""
    typical = np.quantile(energy[energy > 0], 0.25) if energy.any() else 0
    return np.asarray(energy > DOMINANT_ENERGY * max(samples, typical))


def _pool(x: Array, shape: tuple[int, ...], cells: int) -> Array:
    window_mean = x.mean(axis=tuple(range(len(shape))))
    return patches.blur(x, shape, cells) + WINDOW_WEIGHT * cells / POOLED_CELLS * window_mean
