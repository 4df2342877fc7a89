"""A variance that changes along a series, as the state of a hidden Markov model.

The state is the logarithm of the variance, on a grid. It takes Laplace steps and rare jumps, and
the local energy is a chi-squared observation of it. The forward algorithm picks the most likely of
several timescales. Under that one, forward-backward gives the posterior mean of sigma.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.rows import row_sums
from xgeb.compiled.simd import INTERLEAVED, WIDE, convolve, load_wide, reduce_add, store
from xgeb.noise.local_energy import WINDOW, Windows

STATES = WIDE  # the probabilities of all states fill one wide SIMD vector, in the order INTERLEAVED
SPACING = 1 / 3  # in log variance, so that the states' sigmas span 36,000 to 1
HEADROOM = 14.0  # the most by which the top state lies above the reference, in log variance
LONGEST_MOVE = 6  # states that one Laplace step can cross
JUMP = 1e-3  # the probability of going to any state at all
ROWS_PER_STATE = 4  # of the table of emissions, between which it is interpolated
SMALLEST_EMISSION = 1e-18  # keeps denormals away, which are slow
SMALLEST_ENERGY = 1e-30  # has a logarithm in float32
SMALLEST_PRODUCT = 1e-200  # one more factor cannot make it underflow
DOF_STEP = 1 / 8  # degrees of freedom are rounded to this, so that few tables need to be kept
SEGMENT = 1024  # steps solved at a time, so that their forward probabilities stay in cache
BURN_IN = 48  # steps run on either side of a segment, to forget the flat start


class Timescale(NamedTuple):
    """How quickly the variance changes."""

    windows: int  # merged into one step of the chain
    mean_move: float  # in one step, in log variance


SLOW_TIMESCALES = (Timescale(8, 0.2), Timescale(32, 0.15))
ALL_TIMESCALES = (Timescale(1, 0.85), Timescale(2, 0.3), *SLOW_TIMESCALES)


def fit_variances(
    windows: Windows,
    selected: Array,
    lengths: Array,
    like: Array,
    timescales: tuple[Timescale, ...],
) -> Array:
    """Return each sample's variance over `windows.reference`^2 in the selected series; else 0."""
    variances = np.zeros_like(like)
    largest = np.maximum(windows.energy.max(axis=1), SMALLEST_ENERGY)
    top_state = np.minimum(np.log(largest), HEADROOM)
    bottom_state = top_state - (STATES - 1) * SPACING
    dofs = np.round(windows.dof / DOF_STEP) * DOF_STEP
    for dof in np.unique(dofs[selected]):
        rows = np.flatnonzero(selected & (dofs == dof))
        chains = [_Chain(windows, rows, bottom_state[rows], dof, scale) for scale in timescales]
        best = np.argmax([chain.log_likelihood() for chain in chains], axis=0)
        for k, chain in enumerate(chains):
            chain.write_variances(best == k, lengths, variances)
    return variances


class _Chain:
    """The model at one timescale, for series whose windows have the same degrees of freedom."""

    def __init__(
        self, windows: Windows, rows: Array, bottom_state: Array, dof: float, timescale: Timescale
    ) -> None:
        self.rows = rows
        self.bottom_state = bottom_state
        self.dither = windows.dither[rows]
        self.counts = windows.counts[rows]
        self.dof = dof
        self.emissions = _emissions(dof * timescale.windows)
        self.transitions = _transitions(timescale.mean_move)
        self.steps = np.maximum(self.counts // timescale.windows, 1)
        energy = np.ones((rows.size, self.steps.max()), np.float32)
        _merge_windows(windows.energy, rows, self.counts, self.steps, energy)
        log_energy = np.log(np.maximum(energy, SMALLEST_ENERGY))
        position = (log_energy - bottom_state[:, None].astype(np.float32)) / SPACING
        # Positions on the grid of states. Just below the top, each has a row of the table above it.
        self.observations = np.clip(position, 0, STATES - 1.001)

    def log_likelihood(self) -> Array:
        """Return each series' log likelihood, but for terms that all timescales share."""
        relative, _ = self._run(self.steps, smooth=False)
        # Emissions are relative to the variance that fits each step best. This is that fit's own.
        positions = row_sums(self.observations, self.steps)
        of_best_fits = -self.dof / 2 * self.counts * SPACING * positions / self.steps
        return np.asarray(relative + of_best_fits)

    def write_variances(self, chosen: Array, lengths: Array, variances: Array) -> None:
        """Write each sample's variance, for the chosen ones among this chain's series."""
        if not chosen.any():
            return
        steps = np.where(chosen, self.steps, 0)
        _, sigmas = self._run(steps, smooth=True)
        dither = self.dither[:, None]
        with np.errstate(all="ignore"):  # past a series' end the buffer is uninitialised
            by_step = sigmas**2 * np.exp(self.bottom_state)[:, None]
            by_step = np.maximum(by_step - dither, dither / 2)
        _interpolate(by_step, steps, self.counts, self.rows, lengths, variances)

    def _run(self, steps: Array, smooth: bool) -> tuple[Array, Array]:
        """Return the log likelihoods and, if `smooth`, each sigma over the bottom state's."""
        log_likelihoods = np.zeros(steps.size)
        sigmas = np.empty_like(self.observations)
        longest = min(steps.max(), SEGMENT + 2 * BURN_IN)
        history = np.empty((longest + 1) * STATES, np.float32)
        _forward_backward(
            self.observations,
            steps,
            self.emissions,
            self.transitions,
            smooth,
            _state_sigmas(),
            history,
            log_likelihoods,
            sigmas,
        )
        return log_likelihoods, sigmas


@functools.cache
def _emissions(dof: float) -> Array:
    """Return the chi-squared likelihood of each state, as a flat table of [observation, state]."""
    observations = np.arange((STATES - 1) * ROWS_PER_STATE + 1) / ROWS_PER_STATE
    log_ratio = SPACING * (observations[:, None] - INTERLEAVED)
    table = np.exp(dof / 2 * (log_ratio - np.expm1(log_ratio))) + SMALLEST_EMISSION
    return table.astype(np.float32).ravel()


@functools.cache
def _transitions(mean_move: float) -> tuple[np.float32, ...]:
    """Return the probabilities of moving 0, 1, 2, ... states in one direction."""
    moves = np.arange(-LONGEST_MOVE, LONGEST_MOVE + 1)
    laplace = np.exp(-SPACING * abs(moves) / mean_move)
    probabilities = laplace * (1 - JUMP) / laplace.sum()
    return tuple(probabilities.astype(np.float32)[LONGEST_MOVE:])


@functools.cache
def _state_sigmas() -> Array:
    return np.exp(SPACING * np.array(INTERLEAVED) / 2).astype(np.float32)


@kernel
def _merge_windows(energy: Array, rows: Array, counts: Array, steps: Array, merged: Array) -> None:
    """Write the mean energy in each step of the chain."""
    for k in range(rows.size):
        row = energy[rows[k]]
        start = 0
        windows_per_step = counts[k] / steps[k]
        for s in range(steps[k]):
            stop = int((s + 1) * windows_per_step + 0.5)
            total = np.float32(0)
            for w in range(start, stop):
                total += row[np.uint64(w)]
            merged[k, s] = total / np.float32(stop - start)
            start = stop


@helper
def _update(belief: Any, emissions: Array, observation: float, scale: Any) -> Any:
    """Return the states' probabilities, times the likelihood of an observation and `scale`."""
    row = int(observation * ROWS_PER_STATE)
    fraction = np.float32(observation * ROWS_PER_STATE - row)
    below = load_wide(emissions, row * STATES)
    above = load_wide(emissions, (row + 1) * STATES)
    return belief * (below * (scale - scale * fraction) + above * (scale * fraction))


@helper
def _predict(belief: Any, transitions: tuple[Any, ...], total: Any) -> Any:
    """Return the states' probabilities, which sum to `total`, one step later."""
    return convolve(transitions, belief) + total * np.float32(JUMP / STATES)


@kernel
def _forward_backward(
    observations: Array,
    steps: Array,
    emissions: Array,
    transitions: tuple[Any, ...],
    smooth: bool,
    state_sigmas: Array,
    history: Array,
    log_likelihoods: Array,
    sigmas: Array,
) -> None:
    """Run forwards for the likelihood and, if `smooth`, backwards for the posterior means."""
    one = np.float32(1)
    sigma = load_wide(state_sigmas, 0)
    uniform = 0 * sigma + 1 / STATES
    for r in range(steps.size):
        for first in range(0, steps[r], SEGMENT):
            last = min(first + SEGMENT, steps[r])
            start = max(first - BURN_IN, 0)
            stop = min(last + BURN_IN, steps[r]) if smooth else last

            belief = uniform
            total = one
            product = 1.0  # of the steps' likelihoods: a logarithm of each would be slow
            for s in range(start, stop):
                belief = _update(belief, emissions, observations[r, s], one / total)
                total = reduce_add(belief)
                if smooth:
                    store(history, (s - start) * STATES, belief)
                belief = _predict(belief, transitions, total)
                if s >= first:
                    product *= np.float64(total)
                if product < SMALLEST_PRODUCT or s == stop - 1:
                    log_likelihoods[r] += math.log(product)
                    product = 1.0
            if not smooth:
                continue

            belief = uniform
            total = one
            for s in range(stop - 1, first - 1, -1):
                forward = load_wide(history, (s - start) * STATES)
                posterior = forward * (belief * (one / total))
                if s < last:
                    sigmas[r, s] = reduce_add(posterior * sigma) / reduce_add(posterior)
                belief = _update(belief, emissions, observations[r, s], one / total)
                total = reduce_add(belief)
                belief = _predict(belief, transitions, total)


@kernel
def _interpolate(
    by_step: Array, steps: Array, counts: Array, rows: Array, lengths: Array, variances: Array
) -> None:
    """Interpolate linearly from the middle of one step to the middle of the next."""
    for k in range(rows.size):
        if steps[k] == 0:
            continue
        row = variances[rows[k]]
        knots = by_step[k]
        last = steps[k] - 1
        steps_per_sample = steps[k] / (WINDOW * counts[k])
        for i in range(lengths[rows[k]]):
            position = min(max((i + 0.5) * steps_per_sample - 0.5, 0.0), last)
            s = int(position)
            left = knots[np.uint64(s)]
            right = knots[np.uint64(min(s + 1, last))]
            row[i] = left + (position - s) * (right - left)
