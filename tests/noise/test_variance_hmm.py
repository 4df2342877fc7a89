import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import normal
from xgeb.noise import local_energy
from xgeb.noise.variance_hmm import (
    JUMP,
    LONGEST_MOVE,
    SEGMENT,
    SPACING,
    STATES,
    Timescale,
    fit_variances,
)


def posterior_sigmas(energy, dof, mean_move):
    """The forward-backward algorithm with full matrices."""
    grid = np.log(energy.max()) - SPACING * np.arange(STATES)[::-1]
    distance = abs(grid[:, None] - grid)
    transitions = np.exp(-distance / mean_move)
    transitions[distance > SPACING * (LONGEST_MOVE + 0.5)] = 0
    transitions = transitions / transitions[STATES // 2].sum() * (1 - JUMP) + JUMP / STATES
    ratio = energy[:, None] / np.exp(grid)
    likelihood = (ratio * np.exp(1 - ratio)) ** (dof / 2)

    def predictions(likelihood):
        beliefs = np.ones_like(likelihood)
        for i in range(1, len(beliefs)):
            beliefs[i] = (beliefs[i - 1] * likelihood[i - 1]) @ transitions
            beliefs[i] /= beliefs[i].sum()
        return beliefs

    posterior = predictions(likelihood) * likelihood * predictions(likelihood[::-1])[::-1]
    return posterior @ np.exp(grid / 2) / posterior.sum(axis=1)


def test_sigma_is_the_posterior_mean_across_segments_too():
    n = 4 * (SEGMENT + 300)
    x = np.exp(np.sin(np.arange(n) / 25)) * normal(1, n)
    lengths = np.array([n])
    differences = local_energy.Differences(x[0], first=np.zeros(1, int), dof=np.ones(1))
    windows = local_energy.measure(lengths, differences, reference=np.ones(1), step=np.zeros(1))
    assert_allclose(windows.energy, (x**2).reshape(1, -1, 4).mean(axis=2), rtol=1e-5)
    variances = fit_variances(windows, np.array([True]), lengths, x, (Timescale(1, 0.5),))[0]
    sigmas = posterior_sigmas(windows.energy[0].astype(float), 4, 0.5)
    assert_allclose(variances, np.interp(np.arange(n), 1.5 + np.arange(0, n, 4), sigmas**2), 0.01)
