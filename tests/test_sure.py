import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from xgeb.sure import best_weights, mix


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_weights_minimise_steins_estimate(count, seed):
    rng = np.random.default_rng(seed)
    removed = rng.normal(size=200) + 0.3 * rng.normal(size=(count, 1, 200))
    divergence, parts = rng.uniform(180, 200, (1, count)), removed[:, 0].copy()
    (weights,) = best_weights(tuple(removed), divergence, np.array([200]), np.array([1.3]))
    mix(tuple(removed), np.array([200]), weights[None])
    best = minimize(
        lambda w: np.sum((w @ parts) ** 2) - 2 * w @ divergence[0],
        np.ones(count) / count,
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-9,
    )
    assert_allclose(weights, best.x, atol=1e-3)
    assert_allclose(removed[0, 0], weights @ parts, atol=1e-12)
