"""What repeated values say about a series: that it is quantised noise, or that it has no noise.

Noise makes a quantised reading flicker between neighbouring steps. A set point, a switch and a held
sample change seldom, and stay; rain rests on a floor. The thresholds that tell them apart are
empirical: they trade quantised noise that is left in against exact values that are smoothed.

The kernels count in int32, and with `&` for `and`, so that their loops vectorise.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel

FEWEST_REPEATS = 0.04  # of the samples; with fewer, the step is too fine to matter
COARSE_REPEATS = 0.35  # of the samples repeat where the step is 1.7 sigmas

# The smallest change is the step, if enough changes are that size and few are off its multiples.
STEP_CANDIDATES = 12  # a few odd samples, as from interpolation, leave changes of smaller sizes
DISTINCT = 1.01  # times the last candidate, which the next must exceed
STEP_TOLERANCE = 0.3  # steps, by which a change may miss a multiple
LARGEST_MULTIPLE = 8.5  # steps; the candidate is too inexact to check larger changes
FEWEST_SINGLE_STEPS = 4
SINGLE_STEP_SHARE = 0.05  # of the changes, at least
OFF_GRID_SHARE = 0.03  # of the checked changes, at most
NO_CHANGE = 1e30  # larger than any change, and fits in float32

FLICKER_SHARE = 0.1  # of the changes, at least, are undone at the very next sample
FEWEST_FLICKERS = 2

# Rain in a wet place lies on its floor often, in many spells, and goes far beyond a flicker.
DRY_SHARE = 0.25  # of the samples
SAMPLES_PER_DRY_SPELL = 20  # at most
RAIN_RANGE = 12  # steps


@dataclasses.dataclass
class Rounding:
    """The quantisation of each series."""

    held: Array  # whether half of the samples, or more, repeat the one before
    noisy: Array  # whether it can hold noise: a set point, a held sample and rain cannot
    step: Array  # between the values that the series takes, in the tile's units; else 0
    coarse: Array  # whether that step is larger than the noise


def survey(x: Array, lengths: Array, repeats: Array, closely: bool) -> Rounding:
    """Judge each series by its number of repeats and, if `closely`, by its values too."""
    held = 2 * repeats >= lengths
    noisy = ~held
    step = np.zeros(held.size)
    rows = np.flatnonzero(repeats > FEWEST_REPEATS * lengths)
    if closely and rows.size:
        flickers = np.zeros(held.size, bool)
        rests = np.zeros(held.size, bool)
        _examine(x, lengths, rows, np.empty(x.shape[1], x.dtype), step, flickers, rests)
        noisy = (noisy | flickers) & ~rests
        step[~noisy] = 0
    coarse = (step > 0) & (repeats > COARSE_REPEATS * lengths)
    return Rounding(held, noisy, step, coarse)


def bias_and_variance(residual: Array, step: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the mean quantisation error at each sample, and the variance that it leaves open.

    `residual` is each sample less the signal, and `sigma` is of noise and quantisation together.
    Far from the edge of a step the reading hardly responds to the signal, so less is known there.
    The variance is over sigma^2.
    """
    step = step[:, None]
    sigma = sigma[:, None]
    analogue_sigma = np.sqrt(np.pi) * (sigma / step) ** 2  # of the noise alone, in steps
    # The error is a sawtooth in the signal. Noise damps its harmonics, and two are kept.
    first = np.exp(-2 * (np.pi * analogue_sigma) ** 2) * step / np.pi
    second = np.exp(-2 * (2 * np.pi * analogue_sigma) ** 2) * step / (2 * np.pi)
    phase = (2 * np.pi / step).astype(residual.dtype) * residual
    sin = np.sin(phase)
    cos = np.cos(phase)
    bias = sin * (first.astype(sin.dtype) - 2 * second.astype(sin.dtype) * cos)
    variance = (first / sigma * (1 + cos) / 2) ** 2 / 2
    return bias, variance


@kernel
def _examine(
    x: Array, lengths: Array, rows: Array, buffer: Array, step: Array, flickers: Array, rests: Array
) -> None:
    """Write each series' step, whether it flickers, and whether it rests on a floor or ceiling."""
    for r in rows:
        row = x[r, : lengths[r]]
        changes = buffer[: row.size - 1]
        following = row[1:]
        for i in range(changes.size):
            changes[i] = following[i] - row[i]
        step[r] = _find_step(changes)
        if step[r] > 0:
            flickers[r] = _flickers(changes, step[r])
        rests[r] = _rests(row, step[r])


@inlined
def _find_step(changes: Array) -> float:
    """Return the size that the changes are multiples of, or 0."""
    real = changes.dtype.type
    too_small = real(0)
    for _ in range(STEP_CANDIDATES):
        candidate = real(NO_CHANGE)
        for i in range(changes.size):
            size = abs(changes[i])
            candidate = min(candidate, size if size > too_small else real(NO_CHANGE))
        moves = np.int32(0)
        singles = np.int32(0)
        checked = np.int32(0)
        off_grid = np.int32(0)
        sum_of_singles = 0.0
        per_step = real(1) / candidate
        for i in range(changes.size):
            steps = abs(changes[i]) * per_step
            is_single = abs(steps - real(1)) < real(STEP_TOLERANCE)
            is_checked = (steps > 0) & (steps < real(LARGEST_MULTIPLE))
            is_off_grid = abs(steps - np.rint(steps)) > real(STEP_TOLERANCE)
            moves = np.int32(moves + np.int32(steps > 0))
            singles = np.int32(singles + np.int32(is_single))
            checked = np.int32(checked + np.int32(is_checked))
            off_grid = np.int32(off_grid + np.int32(is_checked & is_off_grid))
            sum_of_singles += steps if is_single else real(0)
        is_common = singles >= FEWEST_SINGLE_STEPS and singles >= SINGLE_STEP_SHARE * moves
        if is_common and off_grid <= OFF_GRID_SHARE * checked:
            return float(candidate * sum_of_singles / singles)
        too_small = candidate * real(DISTINCT)
    return 0.0


@inlined
def _flickers(changes: Array, step: float) -> bool:
    """Return whether most changes are one step, and enough of them are undone at once."""
    following = changes[1:]
    below_two_steps = changes.dtype.type(1.5 * step)
    moves = np.int32(0)
    singles = np.int32(0)
    undone = np.int32(0)
    for i in range(following.size):
        is_single = (changes[i] != 0) & (abs(changes[i]) < below_two_steps)
        turns_back = (following[i] != 0) & ((following[i] > 0) != (changes[i] > 0))
        moves = np.int32(moves + np.int32(changes[i] != 0))
        singles = np.int32(singles + np.int32(is_single))
        undone = np.int32(undone + np.int32(is_single & turns_back))
    return bool(2 * singles > moves and undone >= max(FLICKER_SHARE * moves, FEWEST_FLICKERS))


@inlined
def _rests(row: Array, step: float) -> bool:
    """Return whether a series lies at one end of its range half the time, or is like rain."""
    floor = row[0]
    ceiling = row[0]
    for i in range(row.size):
        floor = min(floor, row[i])
        ceiling = max(ceiling, row[i])
    on_floor = np.int32(0)
    on_ceiling = np.int32(0)
    dry_spells = np.int32(0)
    following = row[1:]
    for i in range(following.size):
        on_floor = np.int32(on_floor + np.int32(following[i] == floor))
        on_ceiling = np.int32(on_ceiling + np.int32(following[i] == ceiling))
        dry_spells = np.int32(dry_spells + np.int32((following[i] == floor) & (row[i] != floor)))
    is_like_rain = (
        on_floor >= DRY_SHARE * row.size
        and SAMPLES_PER_DRY_SPELL * dry_spells >= row.size
        and ceiling - floor > RAIN_RANGE * step
    )
    return bool(2 * max(on_floor, on_ceiling) >= following.size or is_like_rain)
