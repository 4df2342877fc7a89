"""The steady part of a series: a line and sinusoids of known frequencies, in true time."""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel

LINE = 2  # coefficients
LEAST_RIDGE = 1e-12  # of the samples' total weight; it keeps the equations solvable


def fit_line_and_cycles(times: Array, values: Array, weights: Array, frequencies: Array) -> Array:
    """Return the weighted least-squares fit at every time. The values have a variance near 1."""
    basis = np.empty((LINE + 2 * frequencies.size, times.size))
    basis[0] = 1
    basis[1] = times / (times[-1] - times[0])
    _write_sinusoids(times, frequencies, basis[LINE:])
    gram = np.empty((len(basis), len(basis)))
    projections = np.empty(len(basis))
    _normal_equations(basis, values, weights, gram, projections)

    # Gaps can make sinusoids look alike at the samples. Their coefficients would then be huge, and
    # cancel only there. A prior with the variance of the values keeps them small.
    total = gram[0, 0]
    identity = np.eye(len(basis))
    coefficients = np.linalg.solve(gram + LEAST_RIDGE * total * identity, projections)
    unexplained = np.sum(weights * values * values) - np.sum(coefficients * projections)
    ridge = max(unexplained / total, LEAST_RIDGE * total)
    coefficients = np.linalg.solve(gram + ridge * identity, projections)
    basis *= coefficients[:, None]
    return np.asarray(basis.sum(axis=0))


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
