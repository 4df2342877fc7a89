"""Samples that are hidden as if they were gaps, and what their errors say about the real gaps.

Stein's estimate is silent where there is no sample. The hidden samples depend on the gaps and the
window's shape alone, and so not on the chunks.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize

from xgeb.arrays import Array
from xgeb.grids import patches

# Of the samples. More would steady the errors, but make the trial unlike the real task.
HIDDEN_SHARE = 0.1
SCATTERED_SHARE = 0.02
FEWEST_SCATTERED = 200  # which give a variance to a tenth, unless that is more than HIDDEN_SHARE
MOST_SHIFTS = 8
SPELLS = 16  # the record is cut into so many, of which some hide nothing if gaps are common
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and keep step with no cycle

# What a gap's precision may follow: powers of the distance to the series' next samples, and the
# share of samples among so many cells around it.
DISTANCE_POWERS = (0.5, 1.5, 3.0)
NEIGHBOURHOODS = (4, 25, 400)
MOST_FITTED = 5000  # hidden samples, which is ample for six weights
UPDATES = 300  # they converge slowly, as the supports are much alike
MOST_VARIANCE = 2.0  # times the signal's: that of a guess which knows nothing, but varies as much
CELL_PRIOR = 10  # hidden samples at which a cell's own errors count as much as the window's


def hide(valid: Array) -> Array:
    """Return samples to hide: under the gaps of other steps, and a few scattered ones."""
    steps = valid.shape[-1]
    gaps = ~valid & valid.any(axis=-1, keepdims=True)
    wanted = HIDDEN_SHARE * valid.sum()
    hidden = np.zeros_like(valid)
    for k in range(1, MOST_SHIFTS + 1):
        hidden |= valid & np.roll(gaps, round(k * GOLDEN % 1 * steps), axis=-1)
        if hidden.sum() > wanted / 2:
            break
    every = max(round(hidden.sum() / wanted), 1)
    spell = np.arange(steps) * min(SPELLS, steps) // steps
    hidden &= spell % every == every // 2
    chance = np.clip(FEWEST_SCATTERED / valid.sum(), SCATTERED_SHARE, HIDDEN_SHARE)
    hidden |= valid & (np.random.default_rng(0).random(valid.shape, np.float32) < chance)
    # A cell keeps half of its samples, as it has a real gap only if it has samples.
    return np.asarray(hidden & (2 * hidden.sum(axis=-1) <= valid.sum(axis=-1))[..., None])


def blend_weights(errors: list[Array]) -> Array:
    """Return the shares of some estimates that give the least squared error."""
    columns = np.stack(errors, axis=-1).astype(float)
    size = np.linalg.norm(columns)
    if size == 0:
        return np.full(len(errors), 1 / len(errors))
    # A row that asks for a sum of 1 changes only the length of the solution.
    equations = np.vstack([columns / size, np.ones(len(errors))])
    target = np.zeros(len(equations))
    target[-1] = 1
    weights, _ = optimize.nnls(equations, target)
    return np.asarray(weights / weights.sum())


def error_variance(valid: Array, hidden: Array, errors: Array) -> Array:
    """Return the variance to expect in the gaps, given the errors at the hidden samples.

    The unit is the signal's spread. Precisions add up: a gap's is a least one plus a weighted sum
    of its supports, so it falls into a gap.
    """
    squares = np.square(errors, dtype=float)
    if not squares.any():  # nothing could be hidden, so the gaps may hold anything of this scale
        return np.ones(valid.shape, np.float32)
    unit = squares.mean()
    squares = np.maximum(squares / unit, np.finfo(np.float32).eps)
    supports = np.stack([support[hidden] for support in _supports(valid & ~hidden)], axis=-1)
    some = slice(None, None, math.ceil(len(squares) / MOST_FITTED))
    least = unit / (MOST_VARIANCE * max(unit, 1))
    weights = _fit_precision(supports[some], squares[some], least)

    # Some cells are harder to tell from their neighbours than others.
    cell = np.flatnonzero(hidden) // hidden.shape[-1]
    cells = hidden[..., 0].size
    total = np.bincount(cell, squares * (least + supports @ weights), cells)
    factor = (total + CELL_PRIOR) / (np.bincount(cell, minlength=cells) + CELL_PRIOR)

    precision = np.full(valid.shape, least, np.float32)
    for weight, support in zip(weights.tolist(), _supports(valid), strict=True):
        precision += weight * support
    return np.asarray((unit * factor).reshape(*valid.shape[:-1], 1) / precision)


def distances_to_samples(valid: Array) -> tuple[Array, Array]:
    """Return the steps back to the last sample and on to the next, or infinity if there is none."""

    def since_sample(mask: Array) -> Array:
        step = np.arange(mask.shape[-1], dtype=np.int32)
        last = np.maximum.accumulate(np.where(mask, step, -1), axis=-1)
        return np.where(last < 0, np.inf, (step - last).astype(np.float32))

    return since_sample(valid), since_sample(valid[..., ::-1])[..., ::-1]


def _supports(valid: Array) -> Iterator[Array]:
    """Yield measures of how much is known around each gap."""
    before, after = (np.maximum(each, 1) for each in distances_to_samples(valid))
    for power in DISTANCE_POWERS:
        yield before**-power + after**-power
    for cells in NEIGHBOURHOODS:
        yield patches.blur(valid.astype(np.float32), valid.shape[:-1], cells)


def _fit_precision(supports: Array, squares: Array, least: float) -> Array:
    """Return the weights under which normal errors are likeliest, by multiplicative updates."""
    supports = supports.astype(float)
    weights = np.full(supports.shape[1], 1 / supports.shape[1])
    observed = squares @ supports
    for _ in range(UPDATES):
        expected = (1 / (least + supports @ weights)) @ supports
        weights *= np.divide(expected, observed, out=np.zeros_like(weights), where=observed > 0)
    return weights
