"""Follow a noise level along a series, as the hidden state of a Markov chain.

The state is the logarithm of the variance, on a grid. It takes Laplace steps and rare jumps, and
each window's energy is a chi-squared observation of it. Of several paces the most likely is taken,
and the posterior mean of the level under it.
"""

import functools
import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.rows import row_sums
from xgeb.compiled.simd import INTERLEAVED, WIDE, convolve, load_wide, reduce_add, store
from xgeb.noise.local_energy import WINDOW, Windows

STATES = WIDE
SPACING = 1 / 3  # in log variance, so the levels span 36,000 to 1
PHASES = 4  # rows of the table of likelihoods to a state
REACH = 6  # states that one step can cross
JUMP = 1e-3  # the chance of going anywhere
HEADROOM = 14.0  # the most by which the grid's top lies above the reference, in log variance
STRETCH = 1024
LEAD = 48  # steps solved at a time, and those run on either side to settle in
UNLIKELIEST = 1e-18  # keeps denormals away

# Windows merged into one step of the chain, and the mean size of a step in log variance.
SLOW_TIMESCALES = ((8, 0.2), (32, 0.15))
ALL_TIMESCALES = ((1, 0.85), (2, 0.3), *SLOW_TIMESCALES)


def follow(
    seen: Windows, rows: Array, lengths: Array, like: Array, paces: tuple[tuple[int, float], ...]
) -> Array:
    """Return each sample's variance over `seen.reference`^2, for the chosen rows; else 0."""
    variances = np.zeros_like(like)
    top = np.minimum(np.log(np.maximum(seen.energy.max(axis=1), 1e-30)), HEADROOM)
    lowest = top - (STATES - 1) * SPACING
    dofs = np.round(seen.dof * 8) / 8  # few values, so that their tables can be kept
    for dof in np.unique(dofs[rows]):
        alike = np.flatnonzero(rows & (dofs == dof))
        chains = [_Chain(seen, alike, lowest[alike], dof, *pace) for pace in paces]
        best = np.argmax([chain.likelihood() for chain in chains], axis=0)
        for k, chain in enumerate(chains):
            chain.write_variances(best == k, lengths, variances)
    return variances


class _Chain:
    """One pace, for some series."""

    def __init__(
        self, seen: Windows, rows: Array, lowest: Array, dof: float, merged: int, step: float
    ) -> None:
        self.rows = rows
        self.lowest = lowest
        self.merged = merged
        self.dither = seen.dither[rows]
        self.windows = seen.counts[rows]
        self.dof = dof
        self.table = _likelihoods(dof * merged)
        self.taps = _steps(step)
        self.steps = np.maximum(self.windows // merged, 1)
        energy = np.ones((rows.size, self.steps.max()), np.float32)
        _merge(seen.energy, rows, self.windows, self.steps, energy)
        place = (np.log(np.maximum(energy, 1e-30)) - lowest[:, None].astype(np.float32)) / SPACING
        self.place = np.clip(place, 0, STATES - 1.001)

    def _run(self, steps: Array, smooth: bool) -> tuple[Array, Array]:
        fits = np.zeros(steps.size)
        levels = np.empty_like(self.place)
        history = np.empty((min(steps.max(), STRETCH + 2 * LEAD) + 1) * STATES, np.float32)
        _solve(self.place, steps, self.table, self.taps, smooth, _levels(), history, fits, levels)
        return fits, levels

    def likelihood(self) -> Array:
        """Return the logarithm of the likelihood, but for terms that all paces share."""
        fits = row_sums(self.place, self.steps)  # the table is relative to each step's best fit
        best_fits = -self.dof / 2 * self.windows * SPACING * fits / self.steps
        return np.asarray(self._run(self.steps, smooth=False)[0] + best_fits)

    def write_variances(self, chosen: Array, lengths: Array, variances: Array) -> None:
        if chosen.any():
            steps = self.steps * chosen
            with np.errstate(all="ignore"):  # past a series' end the buffer holds junk
                levels = self._run(steps, smooth=True)[1] ** 2 * np.exp(self.lowest)[:, None]
                levels = np.maximum(levels - self.dither[:, None], self.dither[:, None] / 2)
            _interpolate(levels, steps, self.windows, self.rows, lengths, variances)


@functools.cache
def _likelihoods(dof: float) -> Array:
    """Return the likelihood of each state, for an energy at each of PHASES places to a state."""
    places = np.arange((STATES - 1) * PHASES + 1) / PHASES
    ratio = SPACING * (places[:, None] - INTERLEAVED)
    table = np.exp(dof / 2 * (ratio - np.expm1(ratio))) + UNLIKELIEST
    return table.astype(np.float32).ravel()


@functools.cache
def _steps(size: float) -> tuple[np.float32, ...]:
    chances = np.exp(-SPACING * abs(np.arange(-REACH, REACH + 1)) / size)
    return tuple((chances * (1 - JUMP) / chances.sum()).astype(np.float32)[REACH:])


@functools.cache
def _levels() -> Array:
    return np.exp(SPACING * np.array(INTERLEAVED) / 2).astype(np.float32)


@kernel
def _merge(energy: Array, rows: Array, windows: Array, steps: Array, merged: Array) -> None:
    for k in range(rows.size):
        row = energy[rows[k]]
        start = 0
        per_step = windows[k] / steps[k]
        for s in range(steps[k]):
            stop = int((s + 1) * per_step + 0.5)
            summed = np.float32(0)
            for w in range(start, stop):
                summed += row[np.uint64(w)]
            merged[k, s] = summed / np.float32(stop - start)
            start = stop


@helper
def _observe(state: Any, table: Array, place: float, scale: Any) -> Any:
    """Return the state, weighed by one observation and by `scale`."""
    row = int(place * PHASES)
    share = np.float32(place * PHASES - row)
    below = load_wide(table, row * STATES)
    above = load_wide(table, (row + 1) * STATES)
    return state * (below * (scale - scale * share) + above * (scale * share))


@helper
def _move(state: Any, taps: tuple[Any, ...], summed: Any) -> Any:
    """Let the level take one step."""
    return convolve(taps, state) + summed * np.float32(JUMP / STATES)


@kernel
def _solve(
    place: Array,
    steps: Array,
    table: Array,
    taps: tuple[Any, ...],
    smooth: bool,
    level_of: Array,
    history: Array,
    fits: Array,
    levels: Array,
) -> None:
    """Run forwards for the likelihood and, if `smooth`, backwards for the levels."""
    one = np.float32(1)
    level = load_wide(level_of, 0)
    anywhere = 0 * level + 1 / STATES
    for r in range(steps.size):
        for first in range(0, steps[r], STRETCH):
            last = min(first + STRETCH, steps[r])
            start = max(first - LEAD, 0)
            stop = min(last + LEAD * smooth, steps[r])
            state = anywhere
            summed = one
            product = 1.0
            for s in range(start, stop):
                state = _observe(state, table, place[r, s], one / summed)
                summed = reduce_add(state)
                if smooth:
                    store(history, (s - start) * STATES, state)
                state = _move(state, taps, summed)
                product *= np.float64(summed) if s >= first else 1.0
                if product < 1e-200 or s == stop - 1:
                    fits[r] = fits[r] + math.log(product)
                    product = 1.0
            state = anywhere
            summed = one
            for s in range(stop - 1, first - 1 if smooth else stop, -1):
                both = load_wide(history, (s - start) * STATES) * (state * (one / summed))
                if s < last:
                    levels[r, s] = reduce_add(both * level) / reduce_add(both)
                state = _observe(state, table, place[r, s], one / summed)
                summed = reduce_add(state)
                state = _move(state, taps, summed)


@kernel
def _interpolate(
    levels: Array, steps: Array, windows: Array, rows: Array, lengths: Array, variances: Array
) -> None:
    """Draw straight lines from the middle of one step to the middle of the next."""
    for k in range(rows.size):
        if steps[k]:
            row = variances[rows[k]]
            level = levels[k]
            last = steps[k] - 1
            per_sample = steps[k] / (WINDOW * windows[k])
            for i in range(lengths[rows[k]]):
                at = min(max((i + 0.5) * per_sample - 0.5, 0.0), last)
                s = int(at)
                here = level[np.uint64(s)]
                following = level[np.uint64(min(s + 1, last))]
                row[i] = here + (at - s) * (following - here)
