import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.helpers import METHODS, mse


def risk(theta, draws):
    noise = np.random.default_rng(0).normal(size=(draws, theta.size))
    return np.mean([mse(xgeb.shrink(theta + z), theta) for z in noise])


@pytest.mark.parametrize("size", [3, 4, 5, 7])
@pytest.mark.parametrize("count", [5, 50, 500])
@pytest.mark.slow
def test_the_default_is_near_the_oracle(count, size):
    theta = size * (np.arange(1000) < count)
    assert risk(theta, 40) <= 1.15 * xgeb.theory.ideal_risk(theta) + 0.01


@pytest.mark.parametrize(
    "theta",
    [
        np.repeat([-20.3, 1e6], 500),
        np.full(1000, 0.3),
        np.linspace(-300, 900, 1000),
        np.zeros(1000),
    ],
    ids=["far clusters", "small shift", "wide", "zero"],
)
def test_the_prior_may_be_lopsided_or_wide(theta):
    assert risk(theta, 8) <= 1.05 * xgeb.theory.ideal_risk(theta) + 0.02


@pytest.mark.parametrize("method", METHODS)
def test_blocks_are_shrunk_apart_and_in_any_units(method):
    rng = np.random.default_rng(1)
    labels = rng.choice(["a", "b", "c"], (30, 40))
    x = rng.normal(size=labels.shape) * np.where(labels == "a", 8, 1)
    x[3, 4] = np.nan
    result = xgeb.shrink(1e-9 * x, 1e-9, method=method, blocks=labels)
    assert_array_equal(np.isnan(result), np.isnan(x))
    for label in "abc":
        assert_allclose(
            1e9 * result[labels == label], xgeb.shrink(x[labels == label], method=method), atol=1e-7
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x", [[], 3.0, [1, 2], [np.nan] * 3, [1e300, -1e300, 0, 1] * 50])
def test_odd_inputs_keep_their_shape_and_stay_finite(x, method):
    assert_array_equal(np.isfinite(xgeb.shrink(x, method=method)), np.isfinite(x))


def test_input_is_kept_and_masks_are_gaps():
    x = np.ma.masked_equal(np.r_[np.linspace(-1, 1, 99), -999].astype("f4"), -999)
    before = x.copy()
    result = xgeb.shrink(x)
    assert result.dtype == np.float32
    assert np.flatnonzero(np.isnan(result)).tolist() == [99]
    assert_array_equal(x.data, before.data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -1}, "sigma holds -1"),
        ({"sigma": [1, 2]}, "does not broadcast"),
        ({"blocks": [5, 5]}, "one label for each"),
        ({"method": "zhang2005-irregular"}, "design points"),
        ({"method": "best"}, "Unknown method 'best'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        xgeb.shrink(np.zeros(10), **options)
