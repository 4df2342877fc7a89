import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests import reference
from xgeb.noise.scale import mad, weighted_sigma


def whole(x):
    return np.array([0]), np.array([x.size])


@given(arrays(np.float64, st.integers(1, 300), elements=st.floats(-1e300, 1e300)))
def test_the_median_is_exact_with_ties_and_any_range(x):
    assert mad(x, *whole(x))[0] == pytest.approx(reference.mad(x), rel=1e-14, abs=1e-320)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_median_is_exact_on_noise(dtype):
    x = np.random.default_rng(0).normal(size=5000).astype(dtype)
    first = np.arange(0, 4000, 37)
    expected = [reference.mad(x[start:].astype(float)) for start in first]
    assert mad(x, first, np.full(first.size, x.size)) == pytest.approx(expected, rel=1e-12)


def test_refining_is_unbiased_steadier_and_ignores_outliers():
    x = np.random.default_rng(1).normal(0, 3, 400 * 500)
    x[::50] = 1e6
    first = np.arange(0, x.size, 500)
    plain = mad(x, first, first + 500)
    better = weighted_sigma(x, first, first + 500, np.ones_like(first))
    assert better.mean() == pytest.approx(3, rel=0.005)
    assert better.std() < 0.75 * plain.std()
