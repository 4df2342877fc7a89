import dataclasses
import functools

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from signals import SHAPES, signal

import xgeb
from tests import reference
from tests.helpers import rows

RNG = np.random.default_rng(0)
SAMPLES = {
    "noise": RNG.normal(size=700),
    "dense": RNG.normal(0, 5, 1500),
    "clusters": RNG.normal(size=900) + RNG.choice([-40, 0, 3, 500], 900),
    "wide": RNG.normal(0, 2000, 1200),
    "heavy tails": 5 * RNG.standard_cauchy(1200),
    "far outliers": np.r_[RNG.normal(0, 6, 800), 60, -900, 1e4, 1e4 + 0.3, 1e6, -1e8],
    "ties": np.round(RNG.normal(0, 8, 600)),
    "one value": np.r_[np.full(2000, 4.321), 5.07],
}


@pytest.mark.parametrize("name", SAMPLES)
def test_blocks_equal_the_direct_sum(name):
    x = SAMPLES[name]
    assert_allclose(xgeb.shrink(x, method="zhang2005"), reference.hybrid(x), rtol=0, atol=2e-7)
    plain = xgeb.shrink(x, method=xgeb.Zhang2005(hybrid=False))
    assert_allclose(plain, reference.plain_geb(x), rtol=0, atol=2e-7)


def dense_signal(n):
    """Return a series whose middle levels are full of signal, with far outliers among it."""
    rng = np.random.default_rng(1)
    levels = [np.zeros(1)] + [
        rng.normal(0, 9 * (2**j < n // 2), 2**j) for j in range(n.bit_length() - 1)
    ]
    levels[-2][[3, 50]] = 3e3, -1e6
    return pywt.waverec(levels, "sym8", "periodization") + rng.normal(size=n)


@pytest.mark.parametrize("constants", [{}, {"rho0": 0.6, "eta": 0.2, "b0": 0.5, "A0": 1.0}])
@pytest.mark.parametrize("j_star", [4, 6])
def test_both_branches_equal_pywavelets_and_the_direct_sum(constants, j_star):
    y = dense_signal(2048)
    method = xgeb.Zhang2005(j_star=j_star, **constants)
    result = rows(y).geb.analyze("time", method=method, boundary="periodic")
    expected = reference.decimated(y, functools.partial(reference.hybrid, **constants), 11 - j_star)
    assert set(result.branch.values.ravel()) == {1, 2}
    assert_allclose(result.denoised[0], expected, rtol=0, atol=1e-6)


def test_float32_reaches_the_same_result():
    y = np.random.default_rng(2).normal(size=4096).cumsum() * 3 + RNG.normal(size=4096)
    single, double = (rows(y.astype(t)).geb.denoise("time", method="zhang2005") for t in "fd")
    assert_allclose(single, double, atol=2e-3)


@pytest.mark.parametrize("name", SHAPES)
def test_the_papers_signals_take_the_threshold_branch(name):
    y = signal(name, 2048) + np.random.default_rng(3).normal(size=2048)
    result = rows(y).geb.analyze("time", method="zhang2005", boundary="periodic")
    details = pywt.wavedec(y, "sym8", "periodization", level=5)[:0:-1]
    sigma = reference.mad(details[0])
    assert (result.branch == 1).all()
    assert_allclose(result.sigma, sigma, rtol=1e-9)
    assert_allclose(result.kappa[0, 0], [reference.kappa(d / sigma) for d in details], atol=1e-7)
    assert_allclose(result.denoised[0], reference.decimated(y, reference.hybrid, 5), atol=1e-6)


def test_small_blocks_are_left_or_get_james_stein():
    x = RNG.normal(0, 2, 40)
    assert_allclose(xgeb.shrink(x, method="zhang2005"), x, rtol=0)
    assert_allclose(
        xgeb.shrink(x, method=xgeb.Zhang2005(james_stein=True)), reference.james_stein(x)
    )


def test_coarse_levels_get_james_stein():
    y = signal("HeaviSine", 1024, 1) + RNG.normal(size=1024)
    result = rows(y).geb.denoise(
        "time", method=xgeb.Zhang2005(james_stein=True), boundary="periodic"
    )
    expected = reference.decimated(
        y, lambda x: reference.hybrid(x) if x.size >= 64 else reference.james_stein(x), 8
    )
    assert_allclose(result[0], expected, atol=1e-6)


@pytest.mark.slow
def test_a_large_wide_block_needs_no_n_by_n_work():
    x = np.random.default_rng(4).normal(0, 1e5, 200_000)  # 4e10 pairs
    assert np.abs(xgeb.shrink(x, method="zhang2005") - x).max() < 0.05


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("j_star", 0),
        ("j_star", 2.5),
        ("rho0", 0),
        ("eta", -1),
        ("b0", -1),
        ("A0", np.nan),
        ("hybrid", "no"),
    ],
)
def test_bad_constants_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        xgeb.Zhang2005(**{name: value})


def test_it_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        xgeb.Zhang2005().b0 = 1
