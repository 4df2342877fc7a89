import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import reference
from xgeb.rules import METHODS
from xgeb.rules.base import SPAN, Blocks, Branch


def apply(x, method="geb", learn_from=None):
    """Return t(x), t'(x) and the span, for one cyclic block of a signal."""
    spans = np.zeros(1, SPAN)
    spans["stop"] = x.size
    spans["last"] = learn_from or x.size
    spans["total"] = x.size
    spans["spacing"] = spans["cyclic"] = spans["sigma"] = 1
    blocks = Blocks(x.copy(), np.empty_like(x), spans)
    METHODS[method].shrink(blocks)
    return x - blocks.values, blocks.slopes, spans[0]


@pytest.mark.parametrize(("share", "spread"), [(0.05, 2.0), (0.3, 1.5), (1.0, 1.2)])
def test_it_is_near_the_unbinned_converged_posterior_mean(share, spread):
    rng = np.random.default_rng(0)
    x = rng.normal(0, spread, 4000) * (np.arange(4000) < share * 4000) + rng.normal(size=4000)
    shrunk, _, span = apply(x)
    assert span["branch"] == Branch.GEB
    assert np.mean((shrunk - reference.neighbour_split_posterior(x)) ** 2) < 0.004


def test_noise_takes_the_threshold_unless_a_value_stands_out():
    x = np.random.default_rng(1).normal(size=2000)
    shrunk, _, span = apply(x)
    assert span["branch"] == Branch.THRESHOLD
    assert_allclose(span["kappa"], reference.kappa(x), atol=1e-7)
    assert_allclose(shrunk, reference.soft(x, np.sqrt(2 * np.log(2000))), atol=1e-12)
    x[7] = 9
    shrunk, _, span = apply(x)
    assert (span["branch"], shrunk[7]) == (Branch.GEB, 9)


@pytest.mark.parametrize("method", ["geb", "zhang2005"])
def test_slopes_are_the_rules_derivative(method):
    learned = np.random.default_rng(2).normal(0, 4, 3000)
    probes = np.zeros((200, 3))
    probes[:, 1] = np.linspace(-9, 9, 200)
    step = np.zeros_like(probes)
    step[:, 1] = 1e-6
    (low, slopes, _), (high, _, _) = (
        apply(np.r_[learned, (probes + s).ravel()], method, 3000) for s in (0, step)
    )
    assert_allclose(((high - low) / 1e-6)[3001::3], slopes[3001::3], atol=1e-3)
    if method == "geb":
        assert (np.diff(low[3001::3]) >= 0).all()
