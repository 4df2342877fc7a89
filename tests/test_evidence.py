"""Quick versions of the experiments in examples/evidence/."""

import numpy as np
import pytest
from accuracy import METHODS, errors, geometric_mean, standard_cases
from regret import MEANS, regret

# The least error of six peers on each case, on the same draws; see docs/evidence.md.
BEST_PEER = [0.03069, 0.0661, 0.14727, 0.14534, 0.14794, 0.26678]
BEST_PEER += [0.03271, 0.03872, 0.0484, 0.05617, 0.07922, 0.13527]


def test_the_default_is_the_most_accurate():
    found = np.array([errors(truth, seed) for seed, truth in enumerate(standard_cases().values())])
    assert (found.argmin(axis=1) == METHODS.index("geb")).all()
    ratios = found[:, 0] / BEST_PEER
    assert geometric_mean(ratios) <= 1
    assert ratios.max() <= 1.25
    assert found[0, -1] == pytest.approx(
        0.26459, rel=0.01
    )  # scikit-image: the draws are the peers'


@pytest.mark.parametrize("means", list(MEANS)[1:])
def test_regret_falls_as_n_grows(means):
    (_, small), (_, large) = regret(means, 256, 20), regret(means, 65536, 2)
    assert large["default"] < min(small["default"] / 3, 0.015)
    assert large["plain GEB (6.4)"] < small["plain GEB (6.4)"] / 2
    assert large["plain GEB (6.4)"] < large["soft threshold"]


def test_the_zero_signal_costs_a_bounded_total_risk():
    for n in (256, 16384):
        ideal, above = regret("zero", n, 20)
        assert ideal == 0
        assert n * above["zhang2005 (6.24)"] < 0.5  # Corollary 3.1
