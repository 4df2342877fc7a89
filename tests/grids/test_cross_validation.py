"""Hidden samples, and what is learned from their errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xgeb.grids import cross_validation


@pytest.mark.parametrize("missing", [0.001, 0.25, 0.9])
def test_some_samples_are_hidden_however_many_are_missing(missing):
    valid = np.random.default_rng(1).random((30, 500)) > missing
    hidden = cross_validation.hide(valid)
    assert not (hidden & ~valid).any()
    assert 0.01 < hidden.sum() / valid.sum() < 0.25
    assert (valid & ~hidden).any(axis=-1).all()


def test_independent_estimates_are_weighted_by_their_precision():
    errors = np.random.default_rng(0).standard_normal((2, 20_000)) * [[1], [2]]
    assert_allclose(cross_validation.blend_weights(list(errors)), [0.8, 0.2], atol=0.02)
    assert_array_equal(cross_validation.blend_weights([errors[0], 2 * errors[0]]), [1, 0])


def test_the_variance_follows_the_distance_to_the_samples():
    rng = np.random.default_rng(0)
    valid = np.broadcast_to(np.arange(2000) % 100 >= 21, (40, 2000))
    hidden = cross_validation.hide(valid)

    def true_variance(known):
        before, after = np.maximum(cross_validation.distances_to_samples(known), 1)
        return 0.1 / (0.1 + before**-1.5 + after**-1.5)

    errors = (np.sqrt(true_variance(valid & ~hidden)) * rng.standard_normal(valid.shape))[hidden]
    found = cross_validation.error_variance(valid, hidden, errors).mean(axis=0)
    assert_allclose(found[100:121], true_variance(valid)[0, 100:121], rtol=0.25)


def test_the_variance_stays_bounded_where_nothing_is_known():
    rng = np.random.default_rng(0)
    valid = rng.random((12, 12, 40)) > 0.3
    valid[..., 25:] = False
    hidden = valid & (rng.random(valid.shape) < 0.05)
    variance = cross_validation.error_variance(
        valid, hidden, 0.1 * rng.standard_normal(hidden.sum())
    )
    assert variance.max() < 2 * cross_validation.MOST_VARIANCE
