"""A learned basis: each patch's principal components, with a variance for each band.

It wins at coasts and ice edges, and needs no order among the series. A component is damped as in
M. Gavish and D. Donoho (2017), IEEE Transactions on Information Theory 63, 2137-2152. The degrees
of freedom follow E. Candes, C. Sing-Long and J. Trzasko (2013), IEEE Transactions on Signal
Processing 61, 4643-4657, with a gain for each band in place of one for a component.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import bands, patches
from xgeb.grids.bands import Candidate

CONTEXT = 8  # a band of this many values leans halfway on its two neighbours and itself
MARGIN = 0.3  # in standard errors; lower than for cosines, as a component is known to hold signal
CLEARANCE = 1.05  # the largest eigenvalue of noise strays a few percent past its limit
SINGLE_ENERGY = 3e4  # the most that a step may hold, for float32 to give the noise within 1%
TIE = 0.04  # eigenvalues that differ by less than this share count as equal


def estimate(spectra: Array, variance: Array, used: Array, cells: int) -> Candidate:
    """Shrink the spectra of the `used` cells in patches of this many; the others give zero."""
    cut = patches.over(used.shape, cells, overlap=1 / 7)
    level = np.sqrt(variance)[..., None]
    white = cut.split(spectra * (used[..., None] / level))
    fitted, spent = _shrink(white, cut.split(used[..., None])[..., 0])
    values = cut.join(fitted)
    values *= level
    return Candidate(values, cut.join(spent))


def products(x: Array) -> Array:
    """Return x x' for each matrix of a stack whose noise is near 1."""
    if np.vecdot(x, x).sum(axis=1).max() > SINGLE_ENERGY * x.shape[2]:
        x = x.astype(np.float64, copy=False)  # else rounding would hide the noise
    return (x @ x.mT).astype(np.float64, copy=False)


def decompose(x: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of each x x', from the largest, and its eigenvectors as columns."""
    if x.shape[1] <= x.shape[2]:
        values, vectors = np.linalg.eigh(products(x))
        return np.maximum(values[:, ::-1], 1e-9), vectors[..., ::-1]
    values, vectors = decompose(x.mT)
    return values, x @ vectors / np.sqrt(values[:, None])


def noise_edges(rows: Array, columns: int) -> tuple[Array, Array]:
    """Return the least and the largest eigenvalue of unit noise, by Marchenko and Pastur's law."""
    return (np.sqrt(rows) - columns**0.5) ** 2, (np.sqrt(rows) + columns**0.5) ** 2


def standing_out(values: Array, rows: Array, columns: int) -> tuple[Array, Array]:
    """Return which leading eigenvalues stand above noise of an unknown level, and its variance."""
    k = np.arange(values.shape[1])
    height = np.maximum(rows - k, 1)
    width = columns - k
    floor = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] / (height * width)
    passes = values > CLEARANCE * floor * (np.sqrt(height) + np.sqrt(width)) ** 2
    strong = np.logical_and.accumulate(passes & (k < np.minimum(rows, columns) // 2), axis=1)
    rank = strong.sum(axis=1, keepdims=True)
    return strong[:, : max(rank.max(), 1)], np.take_along_axis(floor, rank, axis=1)


def _shrink(white: Array, used: Array) -> tuple[Array, Array]:
    """Return the estimate for a stack of patches with unit noise, and its degrees of freedom."""
    length = white.shape[-1]
    rows = used.sum(axis=1, keepdims=True)
    values, vectors = decompose(white)
    low, high = noise_edges(rows, length)
    rank = max(int((values > high).sum(axis=1).max()), 1)
    vectors = np.ascontiguousarray(vectors[..., :rank], white.dtype)
    scores = vectors.mT @ white
    energy = bands.energy(scores).astype(np.float64)
    damping, rise = _damping(values[:, :rank], low, high, length)
    gain, direct = _learn(energy, bands.widths(length))
    direct = damping * direct + rise * gain * energy
    gain *= damping
    among, outside = _turning(values, gain, energy, rows, bands.widths(length))
    leverage = np.square(vectors, dtype=np.float64)
    rest = np.maximum(used - leverage.sum(axis=2), 0)[..., None]
    rest /= np.maximum(rest.sum(axis=1, keepdims=True), 1)
    return vectors @ bands.scaled(scores, gain), leverage @ (direct + among) + rest * outside


def _damping(values: Array, low: Array, high: Array, length: int) -> tuple[Array, Array]:
    """Return what a component loses for being learned from noise, and twice its derivative."""

    def at(value: Array) -> Array:
        optimal = np.sqrt(np.maximum(value - high, 0) * np.maximum(value - low, 0))
        return optimal / np.maximum(value - length, np.maximum(optimal, 1e-9))

    step = 0.02 * values  # the derivative itself is infinite at the edge of the noise
    rise = (at(values + step) - at(values - step)) / step
    return at(values)[..., None], rise[..., None]


def _learn(energy: Array, width: Array) -> tuple[Array, Array]:
    """Return the gain and the degrees of freedom of each component's bands."""
    own = energy / width
    padded = np.concatenate([own[..., :1], own, own[..., -1:]], axis=-1)
    lean = CONTEXT / (width + CONTEXT) / 3
    pooled = (1 - 2 * lean) * own + lean * (padded[..., 2:] + padded[..., :-2])
    gain, extra = bands.rule(own, pooled, 1 - 2 * lean, 1 + MARGIN * np.sqrt(2 / width))
    return gain, width * gain + extra


def _turning(
    values: Array, gain: Array, energy: Array, rows: Array, width: Array
) -> tuple[Array, Array]:
    """Return the freedom spent as noise turns the components: among them, and towards the rest."""
    rank = gain.shape[1]
    top = values[:, :rank, None]
    gap = top - values[:, None]
    pull = gap / (gap**2 + (TIE * top) ** 2)
    inner = (pull[..., :rank] - pull[..., :rank].mT).mT / 2
    among = inner @ (gain * energy) + energy * (inner @ gain)
    outer = pull[..., rank:] * (np.arange(rank, values.shape[1]) < rows)[:, None]
    empty = np.maximum(rows - values.shape[1], 0)[..., None]  # eigenvalues of zero
    by_own = outer.sum(axis=2, keepdims=True) + empty / top
    by_rest = outer @ values[:, rank:, None] * width / width.sum()
    return among, (gain * (energy * by_own + by_rest)).sum(axis=1, keepdims=True)
