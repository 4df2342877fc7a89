import numpy as np
import pytest
from numpy.testing import assert_allclose

from xgeb.grids.solving import ridge


@pytest.mark.parametrize(("rank", "steps"), [(1, 1), (5, 16), (24, 37)])
def test_ridge_equals_least_squares_on_the_seen_rows(rank, steps):
    rng = np.random.default_rng(rank)
    loadings = rng.normal(size=(60, rank)) * np.geomspace(1e3, 0.1, rank)
    x = rng.normal(size=(60, steps)).astype(np.float32)
    seen = rng.random(x.shape) < np.linspace(1, 0, steps)
    found = ridge(loadings, x, seen)
    for step, there in enumerate(seen.T):
        design = np.vstack([loadings[there], np.eye(rank)])
        expected = np.linalg.lstsq(design, np.r_[x[there, step], np.zeros(rank)])[0]
        assert_allclose(found[:, step], expected, atol=1e-8)
