"""The evidence on the noise: what is quick along the record, and is not shared with neighbours."""

from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import components, patches
from xgeb.grids.patches import Patches

# Daubechies' wavelet of four taps: blind to straight lines, and orthonormal at every second step.
TAPS = np.array([1 - 3**0.5, 3**0.5 - 3, 3 + 3**0.5, -1 - 3**0.5]) / 32**0.5
CELLS = 36
MOSTLY = 0.9  # of a coefficient's weight must lie on samples that are there


class Leftover(NamedTuple):
    """For each coefficient: a square whose mean is `share` times the noise's variance."""

    square: Array
    share: Array


def details(x: Array, taps: Array = TAPS, axis: int = -1) -> Array:
    """Return the finest wavelet coefficients along an axis."""
    x, taps = np.moveaxis(x, axis, -1), taps.astype(x.dtype)
    stop = x.shape[-1] - taps.size + 1
    total = taps[0] * x[..., :stop:2]
    for k in range(1, taps.size):
        total += taps[k] * x[..., k : stop + k : 2]
    return np.moveaxis(total, -1, axis)


def by_regression(quick: Array, present: Array, variance: Array) -> Leftover:
    """Regress each cell on the others. That leaves too much, but needs no level to start from."""
    length = quick.shape[-1]
    cut = patches.over(variance.shape, int(np.clip(length // 3, 4, CELLS)), overlap=0)
    z, weight, _ = _patches(quick, present, variance, cut)
    double = z.astype(np.float64)  # the signal may be most of what is called noise so far
    gram = double @ double.mT
    ridge = 1e-9 * np.linalg.diagonal(gram)[..., None] + 1e-9
    precision = np.linalg.inv(gram + ridge * np.eye(z.shape[1]))
    weighed = precision.astype(z.dtype) @ z
    left = weighed / np.linalg.diagonal(precision)[..., None].astype(z.dtype)
    # A step that is far out is fitted closely: its leverage, among the other cells, says how much.
    kept = weighed * left
    kept += 1 - np.einsum("pct,pct->pt", z, weighed)[:, None]
    return _joined(left, weight * kept * (weight > MOSTLY), variance, cut)


def by_components(quick: Array, present: Array, variance: Array) -> tuple[Leftover, Array]:
    """Take out the components that stand above the noise, whose `variance` is roughly known.

    Also return the squares of what was taken out, in noise variances.
    """
    length = quick.shape[-1]
    cut = patches.over(variance.shape, CELLS, overlap=0)
    z, weight, rows = _patches(quick, present, variance, cut)
    values, vectors = components.decompose(z)
    strong, _ = components.standing_out(values, rows, length)
    basis = (vectors[..., : strong.shape[1]] * strong[:, None]).astype(z.dtype)
    leverage = np.square(basis).sum(axis=2, keepdims=True)
    clear = weight.sum(axis=1, keepdims=True) / np.maximum(rows[..., None], 1).astype(z.dtype)
    share = weight * (1 - leverage / np.maximum(clear, 0.01)) * (weight > MOSTLY)
    share *= (1 - strong.sum(axis=1) / length).astype(z.dtype)[:, None, None]
    explained = basis @ (basis.mT @ z)
    return _joined(z - explained, share, variance, cut), np.square(cut.join(explained))


def _patches(quick: Array, present: Array, variance: Array, cut: Patches) -> tuple[Array, ...]:
    """Return the patches in noise levels, each value's presence, and the cells in use in each."""
    used = present.max(axis=-1, keepdims=True) > 0
    z = cut.split(quick * (used / np.sqrt(variance)[..., None]))
    return z, cut.split(present), cut.split(used).sum(axis=1)


def _joined(left: Array, share: Array, variance: Array, cut: Patches) -> Leftover:
    counts = share > 0.02  # else the fit has left too little of the value's own noise
    left *= left
    left *= counts
    return Leftover(cut.join(left) * variance[..., None], cut.join(share * counts))
