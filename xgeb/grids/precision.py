"""Every sample counts by its precision, though the transforms want about one noise level.

A sample whose variance passes a limit gets the weight limit / variance, and is pulled towards a
pilot estimate: z = pilot + weight (y - pilot). A gap is the case of weight 0.

A pilot may be wrong by as much as the series vary, however precise the samples that it comes from.
So a sample is poor only beside that variability, and not merely beside a few precise ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xgeb.arrays import Array
from xgeb.grids import patches

# Times the harmonic mean of a cell's variances. Up to here, weights would gain next to nothing.
TOLERATED = 2.0
# The limit rises with the noise of the whole window, in spells of at least this many steps. The
# blocks of the block DCT could not follow shorter ones.
SPELL_STEPS = 9
# A whole cell is poor if it has this many times the variance of the better cells around it. Its
# pilot knows nothing of the cell itself, so the bar is high.
POOR_CELL = 10.0
# Its variance must also pass this share of the variability. Less gains on smooth fields, and loses
# on rough ones.
PILOT_ERROR = 0.3
BETTER_PERCENTILE = 30
NEARBY_CELLS = 12
ADJACENT_CELLS = 4  # so few that a smooth field hardly differs from their mean
NEARBY_STEPS = 5
RARITY = 16.0  # chance passes the bound in `_misfit_gain` less often than exp(-RARITY)


class Weighted(NamedTuple):
    """Each sample's weight, and the variance of the pulled samples: `variance` times `profile`."""

    weights: Array
    variance: Array
    profile: Array


def weigh(y: Array, valid: Array, variance: Array, profile: Array) -> Weighted | None:
    """Return the weights for noise of `variance` times `profile`, or None if none are needed."""
    local = variance[..., None] * profile
    used = np.asarray(valid.any(axis=-1))
    varies = profile.shape[-1] > 1
    if not varies and not (variance > POOR_CELL * _better_neighbours(variance, used))[used].any():
        return None

    by_cell = _variability(y, local, valid)
    variability = float(np.percentile(by_cell[used], BETTER_PERCENTILE))
    common = np.ones(1, local.dtype)
    level = variance
    has_precise = False
    if varies:
        common = _common_profile(local, valid, by_cell)
        # A few precise samples count as ordinary ones, until `refine` gives them their due.
        least = np.minimum(_better_samples(local / common, valid) * common, variability)
        has_precise = bool((valid & (TOLERATED * local < least)).any())
        local = np.maximum(local, least)
        level = _harmonic_mean(local / common, valid)
    cell_limit = POOR_CELL * _better_neighbours(level, used)[..., None] * common
    cell_limit = np.maximum(cell_limit, PILOT_ERROR * variability)
    sample_limit = TOLERATED * level[..., None] * common
    limit = np.minimum(sample_limit, cell_limit)
    if not (has_precise or (local > limit)[used].any()):
        return None

    weights = valid * np.minimum(limit / local, 1)
    if varies:
        # With more noise, a mean of the nearby samples is a worse pilot than none.
        weights *= _fade(y, weights, local, np.maximum(NEARBY_CELLS * variability, sample_limit))
    # What a pulled sample has from the pilot counts as a typical good sample, as in a gap.
    own_part = weights * np.minimum(local, limit)
    total = np.maximum(weights.sum(axis=-1), np.finfo(local.dtype).tiny)
    typical = np.where(used, (own_part / common).sum(axis=-1) / total, variance)
    pulled = own_part + (1 - weights) * typical[..., None] * common
    variance = pulled.mean(axis=-1)
    return Weighted(weights, variance, pulled / variance[..., None])


def _fade(y: Array, weights: Array, variance: Array, bar: Array) -> Array:
    """Return factors that fall fast above a variance of `bar`, unless the signal grows too."""
    total = np.maximum(weights.sum(axis=-1), np.finfo(variance.dtype).tiny)
    mean = np.vecdot(weights, y) / total
    above = ((variance > bar) & (weights > 0)).astype(variance.dtype)
    signal_share = _misfit_gain(np.square(y - mean[..., None]) / variance, above)
    return np.asarray(np.maximum(np.square(np.minimum(bar / variance, 1)), signal_share))


def pull(y: Array, weights: Array, pilot: Array) -> Array:
    """Return the samples, each moved towards the pilot by what its weight lacks of 1."""
    if weights.dtype == bool:
        return np.where(weights, y, pilot)
    return np.asarray(weights * y + (1 - weights) * pilot)


def refine(
    y: Array, variance: Array, weighted: Weighted, values: Array, slopes: Array
) -> tuple[Array, Array]:
    """Turn the estimate and slopes of the pulled samples into those of `y`, of this `variance`."""
    weights = weighted.weights
    assumed = weighted.variance[..., None] * weighted.profile
    # The transforms cannot follow a short dip in the noise.
    assumed = np.maximum(assumed, ndimage.convolve1d(assumed, np.ones(SPELL_STEPS) / SPELL_STEPS))

    # A poor sample's error grows where few good samples are near, up to the cell's variability.
    support = _nearby(weights) / np.maximum(_nearby((weights > 0).astype(y.dtype)), 1e-30)
    error = slopes * assumed
    spread = values.var(axis=-1, keepdims=True)
    error += (1 - weights) * np.minimum(error * (1 / np.maximum(support, 1e-30) - 1), spread)
    # A cell with only poor samples may have a signal of its own that is too weak for them to show.
    hidden = np.minimum(variance * np.sqrt(2 / y.shape[-1]), _nearby(_unshared_variance(values)))
    error += (1 - weights.max(axis=-1, keepdims=True)) * hidden
    error = np.minimum(error, np.maximum(variance, assumed))

    # A sample that is more precise than was assumed has more to say: Bayes' rule adds that.
    unused = error * np.maximum(1 / variance - 1 / assumed, 0)
    gain = unused / (1 + unused)
    # So have poor samples that the estimate misses, as where the noise grows with the signal.
    residual = y - values
    gain = np.maximum(gain, _misfit_gain(residual**2 / variance, (1 - weights) * (weights > 0)))
    slopes = np.where(unused > 0, error / (1 + unused), error + gain * (variance - error))
    return values + gain * residual, slopes / variance


def _unshared_variance(values: Array) -> Array:
    """Return the variance of each cell's difference from the mean of the adjacent ones."""
    shape = values.shape[:-1]
    others = np.maximum(1 - patches.own_weight(shape, ADJACENT_CELLS), 1e-3).astype(values.dtype)
    difference = (values - patches.blur(values, shape, ADJACENT_CELLS)) / others[..., None]
    return np.asarray(difference.var(axis=-1, keepdims=True))


def _misfit_gain(squares: Array, poor: Array) -> Array:
    """Return the share of the poor samples' squared residuals that their noise cannot explain."""

    def total(x: Array) -> Array:
        mean = ndimage.convolve1d(_nearby(x), np.ones(NEARBY_STEPS))
        return np.asarray(mean * NEARBY_CELLS)

    # Laurent and Massart's bound on a sum of chi-squares.
    count = total(poor)
    bound = count + 2 * np.sqrt(RARITY * count) + 2 * RARITY
    return np.asarray((poor > 0) * (1 - bound / np.maximum(total(poor * squares), bound)))


def _nearby(x: Array) -> Array:
    return patches.blur(x, x.shape[:-1], NEARBY_CELLS)


def _harmonic_mean(variance: Array, valid: Array) -> Array:
    """Return the harmonic mean of each cell's valid variances, or 1 if it has none."""
    count = valid.sum(axis=-1, dtype=variance.dtype)
    total = (valid / variance).sum(axis=-1)
    return np.divide(count, total, out=np.ones_like(total), where=count > 0)


def _variability(y: Array, variance: Array, valid: Array) -> Array:
    """Return the variance of each cell's samples, each counted by its precision."""
    weights = np.divide(valid, variance, dtype=float)
    weights /= np.maximum(weights.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    squares = np.square(y - np.vecdot(weights, y)[..., None])
    # Bessel's correction, which is large where one sample rules the mean.
    freedom = np.maximum(np.vecdot(weights, 1 - weights), 1e-15)
    return np.asarray(np.vecdot(weights, squares) / freedom)


def _better_samples(variance: Array, valid: Array) -> Array:
    """Return the variance of each cell's better samples, or 0 if it has none."""
    ordered = np.sort(np.where(valid, variance, np.inf), axis=-1)
    count = valid.sum(axis=-1, keepdims=True)
    better = np.take_along_axis(ordered, count * BETTER_PERCENTILE // 100, axis=-1)
    return np.where(count > 0, better, 0)


def _common_profile(variance: Array, valid: Array, variability: Array) -> Array:
    """Return the harmonic mean over all cells, relative to each cell's own, in long spells.

    It stops where the noise passes the variability of the good samples: a pilot does better there.
    """
    cells = tuple(range(valid.ndim - 1))
    level = _harmonic_mean(variance, valid)[..., None]
    weights = valid * level / variance  # their mean is 1 in each cell
    common = valid.sum(axis=cells) / weights.sum(axis=cells, dtype=float)
    common = ndimage.median_filter(common, 2 * SPELL_STEPS - 1, mode="mirror")
    most = np.average(variability / level[..., 0], weights=valid.sum(axis=-1))
    common = np.minimum(ndimage.grey_opening(common, SPELL_STEPS), max(most, 1))
    return np.asarray(common, variance.dtype)


def _better_neighbours(level: Array, used: Array) -> Array:
    """Return the variance of the better cells around each, or infinity where few are in use."""
    size = [side | 1 for side in patches.sides(level.shape, NEARBY_CELLS)]  # odd, to be centred
    levels = np.where(used, level, np.inf)
    return np.asarray(ndimage.percentile_filter(levels, BETTER_PERCENTILE, size, mode="mirror"))
