"""The degrees of freedom that the blend relies on, against numerical derivatives."""

import numpy as np
import pytest
import scipy.fft
from scipy.optimize import minimize

from tests.grids.fields import weather
from xgeb.grids import dct, local_pca, local_weights

ONES = np.ones((14, 14))


@pytest.mark.parametrize(
    "estimate",
    [
        lambda x: dct.shrink_spectra(scipy.fft.dct(x, norm="ortho"), ONES, 25),
        lambda x: local_pca.shrink_spectra(scipy.fft.dct(x, norm="ortho"), ONES, ONES > 0, 16),
        lambda x: local_pca.shrink_spectra(scipy.fft.dct(x, norm="ortho"), ONES, ONES > 0, 196),
    ],
)
def test_degrees_of_freedom_are_the_divergence(estimate):
    rng = np.random.default_rng(0)
    x = np.moveaxis(weather((120, 14, 14)), 0, -1) + rng.normal(size=(14, 14, 120))
    found, probes = estimate(x), rng.choice([-1.0, 1], (6, *x.shape))
    changes = [estimate(x + 1e-3 * probe).values - found.values for probe in probes]
    divergence = np.vdot(changes, scipy.fft.dct(probes, norm="ortho")) / 6e-3
    assert found.dof.sum() == pytest.approx(divergence, rel=0.06)


def test_the_slopes_of_the_block_dct_are_near_their_divergence():
    rng = np.random.default_rng(0)
    x = np.moveaxis(weather((120, 14, 14)), 0, -1) + rng.normal(size=(14, 14, 120))
    found, probe = dct.shrink_blocks(x, np.ones(1)), rng.choice([-1.0, 1], x.shape)
    change = dct.shrink_blocks(x + 0.1 * probe, np.ones(1)).values - found.values
    assert found.dof.sum() == pytest.approx(np.vdot(change, probe) / 0.1, rel=0.15)


def test_the_blend_is_the_optimum_on_the_simplex():
    rng = np.random.default_rng(0)
    residuals, penalty = rng.normal(size=(4, 50)), np.array([3.0, 60, 0, 8])

    def risk(w):
        return np.sum((w @ residuals) ** 2) + 2 * w @ penalty

    adds_up = {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = minimize(risk, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=adds_up).x
    assert local_weights.minimise_sure(residuals[None], penalty[None], np.ones(1))[
        0
    ] == pytest.approx(best, abs=0.01)
