"""The steady part of a series: a line and its cycles, and how far they can be trusted in a gap.

Each function takes the times of the samples and of the gaps together, from 0. A gap has no weight.
"""

import dataclasses
import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel

LINE = 2  # coefficients
LEAST_RIDGE = 1e-12  # of the samples' total weight; it keeps the equations solvable

# A phase of a cycle is unseen if the samples near it are this rare, beside the mean.
UNSEEN = 0.2
PHASES = 32  # each counts with its two neighbours, so that twelve months leave none empty
HARMONIC = 1.5  # times the fundamental frequency; a nearer one is its sideband
# One hump in each summer fits a half-year cycle as well as a yearly one. So where the gaps recur at
# a multiple of the strongest period, that is the fundamental, unless the cycle is seen to repeat.
MULTIPLES = (2, 3)
REPEATS = 1.5  # periods between two such gaps
FEWEST_RECURRENCES = 3  # of those gaps

# A hole of this share of the record leaves in doubt how many periods it held.
LONG_HOLE = 0.25
FEWEST_PERIODS = 4  # outside the hole; with fewer, a periodogram's peak is biased
MISCOUNT = 3  # periods, the most that is tried either way
TRIALS_PER_PERIOD = 32
PARTS = 128  # of the record; within one, the trials' phases hardly drift


@dataclasses.dataclass(frozen=True)
class Steady:
    """A line and cycles at every time."""

    curve: Array
    variance: Array  # for a miscounted hole, and for phases that no sample shows
    unseen: Array  # the times at such phases
    frequencies: Array


def fit(times: Array, values: Array, weights: Array, frequencies: Array) -> Steady:
    """Fit cycles, given strongest first, to values with a variance near 1."""
    if not frequencies.size:
        line = _least_squares(times, values, weights, frequencies).sum(axis=0)
        return Steady(line, np.zeros(times.size), np.zeros(times.size, bool), frequencies)
    frequencies, variance = _count_periods(times, values, weights, frequencies)
    parts = _least_squares(times, values, weights, frequencies)
    curve = parts.sum(axis=0)
    fundamental, unseen = _unseen_phases(times, weights, frequencies[0])
    if unseen.any():
        # If every winter is missing, the harmonics that shape the summers would draw waves there.
        is_harmonic = np.repeat(frequencies > HARMONIC * fundamental, 2)
        harmonics = parts[LINE:][is_harmonic].sum(axis=0)
        bridge = np.interp(times[unseen], times[~unseen], harmonics[~unseen])
        curve[unseen] += bridge - harmonics[unseen]
        # Nor is the fundamental known to go on as a sinusoid.
        edges = np.interp(times[unseen], times[~unseen], curve[~unseen])
        variance[unseen] += (curve[unseen] - edges) ** 2 + (bridge - harmonics[unseen]) ** 2
    return Steady(curve, variance, unseen, frequencies)


def _least_squares(times: Array, values: Array, weights: Array, frequencies: Array) -> Array:
    """Return the fitted constant, the slope's part, and each cycle's cosine and sine, in rows."""
    basis = np.empty((LINE + 2 * frequencies.size, times.size))
    basis[0] = 1
    basis[1] = times / times[-1]
    _write_sinusoids(times, frequencies, basis[LINE:])
    gram = np.empty((len(basis), len(basis)))
    projections = np.empty(len(basis))
    _normal_equations(basis, values, weights, gram, projections)

    # Gaps can make sinusoids look alike at the samples. Their coefficients would then be huge, and
    # cancel only there. A prior with the variance of the values keeps them small.
    total = gram[0, 0]
    identity = np.eye(len(basis))
    coefficients = np.linalg.solve(gram + LEAST_RIDGE * total * identity, projections)
    unexplained = (weights * values * values).sum() - (coefficients * projections).sum()
    ridge = max(unexplained / total, LEAST_RIDGE * total)
    basis *= np.linalg.solve(gram + ridge * identity, projections)[:, None]
    return basis


def _unseen_phases(times: Array, weights: Array, strongest: float) -> tuple[float, Array]:
    """Return the fundamental frequency, and the times at whose phase there is hardly a sample."""
    phase = np.empty(times.size, np.uint8)
    is_unseen = np.empty(PHASES, bool)
    own_share = _survey_phases(times, weights, strongest, phase, is_unseen)
    unseen = is_unseen[phase]
    for multiple in MULTIPLES:
        frequency = strongest / multiple
        if frequency * times[-1] >= FEWEST_RECURRENCES:
            share = _survey_phases(times, weights, frequency, phase, is_unseen)
            # Gaps that recur in every period also recur at its multiples, and hide no more there.
            if multiple * share < REPEATS * own_share:
                return frequency, is_unseen[phase]
    return strongest, unseen


def _count_periods(
    times: Array, values: Array, weights: Array, frequencies: Array
) -> tuple[Array, Array]:
    """Return the frequencies that best cross a long hole, and the variance that doubt adds.

    With a period more or less in the hole, a cycle fits both sides nearly as well, and has the
    opposite sign in the middle. Each count is weighed by its likelihood.
    """
    span = times[-1]
    hole = np.diff(times[np.flatnonzero(weights > 0)]).max(initial=0)
    if hole < LONG_HOLE * span:
        return frequencies, np.zeros(times.size)
    part = np.minimum(times * (PARTS / span), PARTS - 1).astype(np.int64)
    middles = (np.arange(PARTS) + 0.5) * (span / PARTS)
    trials = np.linspace(-MISCOUNT, MISCOUNT, 2 * MISCOUNT * TRIALS_PER_PERIOD + 1)
    drifts = np.exp(2j * np.pi * trials[:, None] * (middles / span))

    def amplitudes(rest: Array, frequency: float) -> Array:
        """Return the complex amplitude of a sinusoid at each trial around a frequency."""
        turned = weights * rest * np.exp(-2j * np.pi * frequency * times)
        sums = np.bincount(part, turned.real, PARTS) + 1j * np.bincount(part, turned.imag, PARTS)
        return np.asarray(2 * (sums * drifts.conj()).sum(axis=1) / weights.sum())

    frequencies = frequencies.copy()
    variance = np.zeros(PARTS)
    rest = values - _least_squares(times, values, weights, frequencies[:0]).sum(axis=0)
    for k, frequency in enumerate(frequencies):
        amplitude = amplitudes(rest, frequency)
        power = abs(amplitude) ** 2
        best = power.argmax()
        is_countable = frequency * (span - hole) >= FEWEST_PERIODS
        if is_countable and abs(trials[best]) > 0.5:
            frequencies[k] += trials[best] / span
        rest -= _least_squares(times, rest, weights, frequencies[k : k + 1]).sum(axis=0)
        floor = np.mean(abs(amplitudes(rest, frequency)) ** 2)
        if is_countable and floor > 0:
            likelihood = np.exp((power - power[best]) / floor)
            envelopes = amplitude[:, None] * drifts
            squares = abs(envelopes - envelopes[best]) ** 2 / 2
            variance += (likelihood[:, None] * squares).sum(axis=0) / likelihood.sum()
    return frequencies, np.interp(times, middles, variance)


@kernel
def _write_sinusoids(times: Array, frequencies: Array, out: Array) -> None:
    """Write a cosine and a sine for each frequency, by turning them from one time to the next."""
    for k in range(frequencies.size):
        phasor = 1 + 0j
        rotation = 1 + 0j
        interval = 0.0
        for i in range(times.size):
            if i > 0 and times[i] - times[i - 1] != interval:
                interval = times[i] - times[i - 1]
                angle = 2 * math.pi * frequencies[k] * interval
                rotation = complex(math.cos(angle), math.sin(angle))
            phasor *= rotation
            out[2 * k, i] = phasor.real
            out[2 * k + 1, i] = phasor.imag


@kernel
def _normal_equations(
    basis: Array, values: Array, weights: Array, gram: Array, projections: Array
) -> None:
    for j in range(len(basis)):
        total = 0.0
        for i in range(values.size):
            total += weights[i] * basis[j, i] * values[i]
        projections[j] = total
        for k in range(j + 1):
            total = 0.0
            for i in range(values.size):
                total += weights[i] * basis[j, i] * basis[k, i]
            gram[j, k] = total
            gram[k, j] = total


@kernel
def _survey_phases(
    times: Array, weights: Array, frequency: float, phase: Array, is_unseen: Array
) -> float:
    """Write each time's phase, and which phases are unseen. Return the share of the others."""
    counts = np.zeros(PHASES)
    total = 0.0
    for i in range(times.size):
        phase[i] = int(times[i] * frequency * PHASES) % PHASES
        counts[phase[i]] += weights[i]
        total += weights[i]
    seen = 0
    for k in range(PHASES):
        near = (counts[k - 1] + counts[k] + counts[(k + 1) % PHASES]) / 3
        is_unseen[k] = near < UNSEEN * total / PHASES
        seen += not is_unseen[k]
    return seen / PHASES
