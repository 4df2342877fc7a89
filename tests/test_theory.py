import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.stats import norm

from xgeb.theory import besov_norm, ideal_risk, oracle_rule


@pytest.mark.parametrize("v", [0.1, 1, 9])
def test_a_normal_prior_has_the_linear_rule(v):
    theta = np.sqrt(v) * norm.ppf((np.arange(20000) + 0.5) / 20000)
    x = np.linspace(-3, 3, 13)
    assert_allclose(oracle_rule(x, theta), x * v / (1 + v), atol=2e-3)
    assert ideal_risk(theta) == pytest.approx(v / (1 + v), abs=1e-3)


@pytest.mark.parametrize("m", [0.5, 2, 4])
def test_two_points_have_the_tanh_rule(m):
    x = np.array([[-1e6, -2.0], [0.3, 50]])
    assert_allclose(oracle_rule(x + 7, [7 - m, 7 + m]), 7 + m * np.tanh(m * x))
    risk, _ = integrate.quad(lambda x: (m * np.tanh(m * x) - m) ** 2 * norm.pdf(x - m), -12, 12)
    assert ideal_risk([-m, m]) == pytest.approx(risk, rel=1e-6)


def test_far_clusters_do_not_interact():
    assert ideal_risk([-1, 1, 1e9, 1e9]) == pytest.approx(ideal_risk([-1, 1]) / 2)


def test_besov_norm_has_its_closed_forms():
    levels = [[3.0]] + [np.full(2**j, 2.0 ** (-1.5 * j)) for j in range(6)]
    for p in (0.5, 1, 2, np.inf):  # each level's term is 1, whatever p is
        assert besov_norm(levels, 1, p, 1) == pytest.approx(9)
        assert besov_norm(np.concatenate(levels), 1, p, np.inf) == pytest.approx(3)
    beta = np.random.default_rng(0).normal(size=64)
    assert besov_norm(beta, 0, 2, 2) == pytest.approx(np.linalg.norm(beta))


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"levels of \[1, 1, 2, 1\]"):
        besov_norm(np.ones(5), 1, 2, 2)
    with pytest.raises(ValueError, match="p=0"):
        besov_norm(np.ones(4), 1, 0, 2)
    with pytest.raises(ValueError, match="theta"):
        ideal_risk([])
