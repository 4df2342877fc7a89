import numpy as np
import pytest
from numpy.testing import assert_allclose
from signals import signal

import xgeb
from tests import reference
from tests.helpers import rows


@pytest.mark.parametrize("spread", [0, 0.5, 2, 30])
def test_blocks_equal_their_definitions(spread):
    x = np.random.default_rng(0).normal(0, np.hypot(1, spread), 500)
    assert_allclose(xgeb.shrink(x, method="sureshrink"), reference.sureshrink(x), atol=1e-12)
    expected = reference.soft(x, np.sqrt(2 * np.log(500)))
    assert_allclose(xgeb.shrink(x, method="universal"), expected, atol=1e-12)


def test_series_equal_the_textbook_recipes():
    y = signal("Bumps", 1024) + np.random.default_rng(1).normal(size=1024)
    rules = {
        "sureshrink": reference.sureshrink,
        "universal": lambda x: reference.soft(x, np.sqrt(2 * np.log(1024))),
    }
    for method, rule in rules.items():
        result = rows(y).geb.denoise("time", method=method, boundary="periodic")
        assert_allclose(result[0], reference.decimated(y, rule, 5), atol=1e-8)
