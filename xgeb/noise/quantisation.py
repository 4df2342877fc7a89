"""What repeated values say about a series: that it is rounded noise, or that it has no noise.

Noise makes a rounded reading flicker between neighbouring steps. A set point, a switch and a held
sample change seldom, and stay; rain rests on a floor.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel

FEWEST_REPEATS = 0.04  # of the samples; with fewer, the step is too fine to matter
COARSE = 0.35  # of the samples repeat where the step is 1.7 times the noise
FLICKER = 0.1  # of the changes, at least, are undone at the very next sample
FARTHEST = 8.5  # steps; larger changes are not checked against the grid


@dataclasses.dataclass
class Rounding:
    """One value for each series."""

    held: Array  # whether half of the samples, or more, repeat the one before
    noisy: Array  # whether it can hold noise: a set point, a held sample and rain cannot
    step: Array  # between the values that the series takes, in the tile's units; else 0
    coarse: Array  # whether that step is larger than the noise


def survey(x: Array, lengths: Array, repeats: Array, closely: bool) -> Rounding:
    """Judge each series by its number of repeats and, if `closely`, by its values too."""
    held = 2 * repeats >= lengths
    found = Rounding(held, ~held, np.zeros(held.size), np.zeros(held.size, bool))
    rows = np.flatnonzero(closely & (repeats > FEWEST_REPEATS * lengths))
    if rows.size:
        tallies = np.zeros((rows.size, 3))
        _tally(x, lengths, rows, np.empty(x.shape[1], x.dtype), tallies)
        step, flickers, rests = tallies.T
        found.noisy[rows] = (rests == 0) & (~held[rows] | (flickers > 0))
        found.step[rows] = step * found.noisy[rows]
        found.coarse = (found.step > 0) & (repeats > COARSE * lengths)
    return found


def bias_and_doubt(removed: Array, step: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the mean error of rounding at each sample, and the variance that it leaves open.

    `removed` is each sample less the signal, and `sigma` the level of noise and rounding together.
    Far from the edge of a step the reading hardly responds to the signal, so less is known there.
    The variance is over sigma^2.
    """
    step = step[:, None]
    sigma = sigma[:, None]
    before = np.sqrt(np.pi) * (sigma / step) ** 2  # the noise alone, in steps
    angle = (2 * np.pi / step).astype(removed.dtype) * removed
    first, second = (np.exp(-2 * (np.pi * k * before) ** 2) * step / (np.pi * k) for k in (1, 2))
    sin = np.sin(angle)
    cos = np.cos(angle)
    bias = sin * (
        first.astype(sin.dtype) - 2 * second.astype(sin.dtype) * cos
    )  # its Fourier series
    return bias, (first / sigma * (1 + cos) / 2) ** 2 / 2


@kernel
def _tally(x: Array, lengths: Array, rows: Array, scratch: Array, tallies: Array) -> None:
    """Write each series' step, whether it flickers, and whether it rests on a floor or ceiling."""
    for k in range(rows.size):
        row = x[rows[k], : lengths[rows[k]]]
        changes = scratch[: row.size - 1]
        following = row[1:]
        for i in range(changes.size):
            changes[i] = following[i] - row[i]
        step = _step(changes)
        tallies[k, 0] = step
        tallies[k, 1] = step > 0 and _flickers(changes, step)
        tallies[k, 2] = _rests(row, step)


@inlined
def _step(changes: Array) -> float:
    """Return the size that the changes are multiples of, or 0."""
    real = changes.dtype.type
    floor = real(0)
    for _ in range(3):  # an odd sample or two may have left smaller changes
        least = real(1e30)
        for i in range(changes.size):
            least = min(least, abs(changes[i]) if abs(changes[i]) > floor else real(1e30))
        moved = single = near = off = np.int32(0)
        total = 0.0
        per_step = real(1) / least
        for i in range(changes.size):
            steps = abs(changes[i]) * per_step
            checked = (steps > 0) & (steps < real(FARTHEST))
            is_single = abs(steps - real(1)) < real(0.3)
            moved = np.int32(moved + np.int32(steps > 0))
            single = np.int32(single + np.int32(is_single))
            near = np.int32(near + np.int32(checked))
            off = np.int32(off + np.int32(checked & (abs(steps - np.rint(steps)) > real(0.3))))
            total += steps if is_single else real(0)
        if single >= 4 and single >= 0.05 * moved and off <= 0.03 * near:
            return float(least * total / single)
        floor = least * real(1.01)
    return 0.0


@inlined
def _flickers(changes: Array, step: float) -> bool:
    """Return whether most changes are one step, and enough of them are undone at once."""
    real = changes.dtype.type
    following = changes[1:]
    one = real(1.5 * step)
    moved = np.int32(0)
    single = np.int32(0)
    undone = np.int32(0)
    for i in range(following.size):
        is_single = (changes[i] != 0) & (abs(changes[i]) < one)
        back = (following[i] != 0) & ((following[i] > 0) != (changes[i] > 0))
        moved = np.int32(moved + np.int32(changes[i] != 0))
        single = np.int32(single + np.int32(is_single))
        undone = np.int32(undone + np.int32(is_single & back))
    return bool(2 * single > moved and undone >= max(FLICKER * moved, 2))


@inlined
def _rests(row: Array, step: float) -> bool:
    """Return whether a series lies at one end of its range half the time, or keeps falling back.

    The second is rain in a wet place: a quarter of the samples or more, in many separate spells,
    with amounts that go far beyond a flicker.
    """
    low = high = row[0]
    for i in range(row.size):
        low = min(low, row[i])
        high = max(high, row[i])
    lows = highs = spells = np.int32(0)
    following = row[1:]
    for i in range(following.size):
        lows = np.int32(lows + np.int32(following[i] == low))
        highs = np.int32(highs + np.int32(following[i] == high))
        spells = np.int32(spells + np.int32((following[i] == low) & (row[i] != low)))
    intermittent = 4 * lows >= row.size and 20 * spells >= row.size and high - low > 12 * step
    return bool(2 * max(lows, highs) >= row.size - 1 or intermittent)
