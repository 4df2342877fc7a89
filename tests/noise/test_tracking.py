import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import normal
from xgeb.noise import local_energy, variance_hmm


def posterior_levels(energy, dof, step):
    """The forward-backward algorithm with full matrices."""
    grid = np.log(energy.max()) - variance_hmm.SPACING * np.arange(variance_hmm.STATES)[::-1]
    distance = abs(grid[:, None] - grid)
    moves = np.exp(-distance / step) * (
        distance < variance_hmm.SPACING * (variance_hmm.REACH + 0.5)
    )
    moves = moves / moves[32].sum() * (1 - variance_hmm.JUMP) + variance_hmm.JUMP / grid.size
    ratio = energy[:, None] / np.exp(grid)
    likelihood = (ratio * np.exp(1 - ratio)) ** (dof / 2)
    before, after = np.ones((2, *likelihood.shape))
    for i in range(1, energy.size):
        for known, here, last in ((before, i, i - 1), (after, -1 - i, -i)):
            known[here] = (known[last] * likelihood[last]) @ moves
            known[here] /= known[here].sum()
    weights = before * likelihood * after
    return weights @ np.exp(grid / 2) / weights.sum(axis=1)


def test_the_level_is_the_posterior_mean_across_stretches_too():
    n = 4 * (variance_hmm.STRETCH + 300)
    x, lengths, one = np.exp(np.sin(np.arange(n) / 25)) * normal(1, n), np.array([n]), np.ones(1)
    seen = local_energy.measure(
        lengths, local_energy.Differences(x[0], np.zeros(1, int), one), one, 0 * one
    )
    assert_allclose(seen.energy, (x**2).reshape(1, -1, 4).mean(axis=2), rtol=1e-5)
    variances = variance_hmm.follow(seen, one > 0, lengths, x, ((1, 0.5),))[0]
    levels = posterior_levels(seen.energy[0].astype(float), 4, 0.5)
    assert_allclose(variances, np.interp(np.arange(n), 1.5 + np.arange(0, n, 4), levels**2), 0.01)


def test_differences_in_true_time_ignore_cubics_and_keep_the_level():
    t = np.cumsum(np.random.default_rng(0).exponential(size=(1, 5000)) + 0.01, axis=1)
    lengths, cubic = np.array([5000]), (t - 2000) ** 3 / 1e4
    assert abs(local_energy.in_true_time(cubic, lengths, t).values).max() < 1e-6
    assert (
        abs(local_energy.in_true_time(cubic + normal(1, 5000), lengths, t).values.std() - 1) < 0.04
    )
