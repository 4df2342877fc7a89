import numpy as np
import pytest
from numpy.testing import assert_allclose

from xgeb.grids.imputation import ridge


@pytest.mark.parametrize(("rank", "steps"), [(1, 1), (5, 16), (24, 37)])
def test_ridge_equals_least_squares_on_the_valid_rows(rank, steps):
    rng = np.random.default_rng(rank)
    loadings = rng.normal(size=(60, rank)) * np.geomspace(1e3, 0.1, rank)
    x = rng.normal(size=(60, steps)).astype(np.float32)
    valid = rng.random(x.shape) < np.linspace(1, 0, steps)
    found = ridge(loadings, x, valid)
    for step, there in enumerate(valid.T):
        design = np.vstack([loadings[there], np.eye(rank)])
        expected = np.linalg.lstsq(design, np.r_[x[there, step], np.zeros(rank)])[0]
        assert_allclose(found[:, step], expected, atol=1e-8)
