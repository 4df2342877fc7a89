import numpy as np
import pytest
from numpy.testing import assert_array_equal

from xgeb.compiled import planes


@pytest.mark.parametrize("size", [2, 4, 8])
def test_planes_hold_the_bytes_from_the_lowest(size):
    data = np.random.default_rng(0).integers(0, 256, (1001, size), np.uint8)
    values, parted = data.view(f"<u{size}").ravel(), np.empty((size, 1001), np.uint8)
    planes.split(values, parted)
    assert_array_equal(parted, data.T)
    joined = np.zeros_like(values)
    planes.join(parted, joined)
    assert_array_equal(joined, values)
