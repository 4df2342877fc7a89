"""The solver and the pooling, against their definitions."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from xgeb.grids import kriging


def test_the_most_probable_gaps_are_the_conditional_mean():
    lags = abs(np.subtract.outer(np.arange(30), np.arange(30)))
    covariance = 0.8**lags
    x = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance)
    gaps = np.isin(np.arange(30), [0, 7, 8, 9, 10, 20])
    found = kriging._most_probable(x, gaps, lambda v: np.linalg.solve(covariance, v))
    weights = np.linalg.solve(covariance[np.ix_(~gaps, ~gaps)], covariance[np.ix_(~gaps, gaps)])
    assert_allclose(found[gaps], x[~gaps] @ weights, atol=1e-4)
    assert_array_equal(found[~gaps], x[~gaps])


def test_a_regression_does_not_learn_from_the_step_that_it_fills():
    rng = np.random.default_rng(0)
    z = 5 * rng.standard_normal((6, 2)) @ rng.standard_normal((2, 400))
    gaps = np.zeros(z.shape, bool)
    gaps[0, 10] = True
    others = np.delete(z, 10, axis=1)
    covariance = others @ others.T + kriging.RIDGE * 400 * np.eye(6)
    expected = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], z[1:, 10])
    z[0, 10] += 30  # a poor guess
    assert_allclose(kriging._regression(z, gaps)[0, 10], expected, atol=0.1)


def test_pooling_steadies_a_spectrum_and_keeps_a_line():
    power = np.random.default_rng(0).chisquare(1, (4, 2000))
    power[:, 0] = 1e12  # the means
    power[:, 500] = 300
    pooled = kriging._pool_frequencies(power)
    assert_array_equal(pooled[:, 500], 300)
    assert_allclose(pooled[:, 1000], power[:, 799:1202].mean(axis=1))
    assert pooled[:, 1:10].max() < 10
