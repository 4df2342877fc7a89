"""Scatter that lies all on one side of a limit, as rain does above zero, is signal.

Noise leaves hardly a sample within a small part of its own sigma of the series' lowest value. Rain,
snow and sunshine keep coming back to it, whether a dry day is zero or merely tiny; and cloud cover
comes back to its highest. Each sample counts by the variance of the noise that was fitted there, so
a quiet stretch beside a loud one, which is low only by comparison, does not count.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    reduce_add,
    reduce_max,
    reduce_min,
    where,
)
from xgeb.noise.model import Noise, Samples

PARTS = 5  # the limit is the median of so many parts' extremes, which two bad samples cannot move
# Exponential noise, as skewed as any that is common, has a share of TOLERANCE at its limit.
TOLERANCE = 0.04  # local sigmas
AT_LIMIT = 0.1  # of the samples, at least,
STANDARD_ERRORS = 2.0  # and this many of that noise's standard errors more
# The limit must be reached again and again. A night, or clear air after a cloud, reaches it once.
RETURNS = 0.05  # of the samples, at least
FEWEST_RETURNS = 6  # each part's own extreme may be one


def is_one_sided(samples: Samples, noise: Noise) -> Array:
    """Return the series whose fitted noise is scatter on one side of a limit."""
    found = np.zeros(len(samples.x), bool)
    tolerance = TOLERANCE * noise.sigma
    # Coarser steps pile any noise up on its lowest value. `quantisation` has judged those series.
    rows = np.flatnonzero(tolerance > samples.rounding.step)
    profile = samples.x if noise.profile is None else noise.profile  # unread where none varies
    ones = np.ones(samples.x.shape[1], profile.dtype)
    extremes = np.empty((2, PARTS), samples.x.dtype)
    _examine(
        samples.x, samples.lengths, rows, tolerance, noise.varies, profile, ones, extremes, found
    )
    return found


@kernel
def _examine(
    x: Array,
    lengths: Array,
    rows: Array,
    tolerance: Array,
    varies: Array,
    profile: Array,
    ones: Array,
    extremes: Array,
    found: Array,
) -> None:
    for r in rows:
        n = lengths[r]
        row = x[r, :n]
        for k in range(PARTS):
            part = row[k * n // PARTS : (k + 1) * n // PARTS]
            low = broadcast(part[0])
            high = broadcast(part[0])
            for i in range(0, part.size, VECTOR):
                values = load_upto(part, i, part.size, part[0])
                low = minimum(low, values)
                high = maximum(high, values)
            extremes[0, k] = reduce_min(low)
            extremes[1, k] = reduce_max(high)
        variances = profile[r] if varies[r] else ones
        for side in range(2):
            found[r] |= _rests_on(row, _median(extremes[side]), tolerance[r], variances)


@inlined
def _median(values: Array) -> float:
    """Return the median of a few values: the least that most of them do not exceed."""
    median = np.inf
    for value in values:
        below = 0
        for other in values:
            below += other <= value
        if 2 * below > values.size:
            median = minimum(median, value)
    return median


@inlined
def _rests_on(row: Array, limit: float, tolerance: float, variances: Array) -> bool:
    """Return whether a series lies at the limit often, and keeps returning to it."""
    n = row.size
    per_tolerance = 1 / tolerance
    at_limit = returns = squares = count = broadcast(row.dtype.type(0))
    for i in range(1, n, VECTOR):
        weights = load_upto(variances, i, n, 0)
        now = (load_upto(row, i, n, 0) - limit) * per_tolerance
        before = (load_upto(row, i - 1, n - 1, 0) - limit) * per_tolerance
        there = where(now * now < weights, weights, 0)
        returned = where(before * before >= weights, there, 0)
        at_limit += there
        returns += returned
        squares += weights * weights
        count = where(returned > 0, count + 1, count)
    least = AT_LIMIT * n + STANDARD_ERRORS * np.sqrt(TOLERANCE * reduce_add(squares))
    is_common = reduce_add(at_limit) >= least and reduce_add(returns) >= RETURNS * n
    return bool(is_common and reduce_add(count) >= FEWEST_RETURNS)
