"""Stand-ins for the missing samples, which the transforms need and the result never shows."""

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import components, patches, solving

# Cells in a mean, and its weight: a wider one counts only where the narrower finds nothing.
REACHES = ((12, 1.0), (100, 0.01))
EVERYWHERE = 1e-5
CELLS = 144
MOST_COMPONENTS = 24


def first_guess(x: Array, seen: Array) -> Array:
    """Return `x`, with each gap at its cell's mean plus the anomaly of the cells around it."""
    weight = seen.astype(x.dtype)
    count = weight.sum(axis=-1, keepdims=True)
    anomaly = np.zeros_like(x)
    for _ in range(2):  # a mean of the clear steps alone is off by their weather
        mean = ((x - anomaly) * weight).sum(axis=-1, keepdims=True) / np.maximum(count, 1)
        anomaly = _spread((x - mean) * weight, weight)
    mean = np.where(count > 0, mean, _spread(mean, np.minimum(count, 1)))
    return np.where(seen, x, mean + anomaly)


def _spread(total: Array, weight: Array) -> Array:
    """Return weighted means over the nearest cells that have any weight."""
    shape = total.shape[:-1]

    def gathered(x: Array) -> Array:
        whole = EVERYWHERE * x.mean(axis=tuple(range(len(shape))))
        return sum((share * patches.blur(x, shape, cells) for cells, share in REACHES), whole)

    return gathered(total) / np.maximum(gathered(weight), 1e-20)


def regress(x: Array, seen: Array, variance: Array) -> Array:
    """Improve the stand-ins: fit each step's samples by the components of the filled record.

    This needs no order among the cells, and only their relative `variance`.
    """
    used = seen.any(axis=-1, keepdims=True)
    mean = x.mean(axis=-1, keepdims=True)
    level = np.sqrt(variance)[..., None]
    cut = patches.over(variance.shape, CELLS, overlap=1 / 3)
    white = cut.split((x - mean) * (used / level))
    for patch, present in zip(white, cut.split(seen), strict=True):
        if not present[present.any(axis=1)].all():
            patch[:] = _posterior_mean(patch, present)
    return np.where(seen | ~used, x, mean + level * cut.join(white))


def _posterior_mean(patch: Array, seen: Array) -> Array:
    length = patch.shape[1]
    rows = seen.any(axis=1).sum().reshape(1, 1)
    values, vectors = components.decompose(patch[None].astype(np.float64))
    strong, noise = components.standing_out(values, rows, length)
    # With more components than this, the fit would follow the noise of a step's few samples.
    rank = min(strong.shape[1], MOST_COMPONENTS, max(int(seen.sum() / length / 2), 1))
    # The floor keeps the equations solvable where the components leave nothing unexplained.
    noise = np.maximum(noise[0], 1e-12 * values[0, 0])
    loadings = vectors[0, :, :rank] * np.sqrt(values[0, :rank] / (length * noise))
    return np.asarray(loadings @ solving.ridge(loadings, patch, seen))
