"""SIMD vectors against NumPy, and above all at the ends of arrays."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xgeb.compiled import simd
from xgeb.compiled.jit import kernel
from xgeb.compiled.simd import VECTOR, load, load_upto, store, store_upto

FLOATS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@kernel
def move(source, start, stop, fill, padded, cut):
    store(padded, 0, load_upto(source, start, stop, fill))
    store_upto(cut, start, stop, load(source, start))


@kernel
def calculate(a, b, out):
    x, y = load(a, 0), load(b, 0)
    store(out[0], 0, (2 - x) * y / (abs(-x) + 0.5))
    store(out[1], 0, simd.where(x < y, simd.maximum(x, 0), simd.minimum(1, y)))
    store(out[2], 0, simd.reverse(x) + simd.shift_down(y) * simd.iota(a))
    even, odd = simd.deinterleave(x, y)
    store(out[3], 0, simd.nearest_whole(even) - odd)
    out[4, 0], out[4, 1], out[4, 2] = simd.reduce_add(x), simd.reduce_min(x), simd.reduce_max(x)


@kernel
def blur(taps, values):
    store(values, 0, simd.convolve(taps, simd.load_wide(values, 0)))


@kernel
def logarithms(x, logs, back):
    for i in range(0, x.size, VECTOR):
        store(logs, i, simd.rough_log(load(x, i)))
        store(back, i, simd.rough_exp(load(logs, i)))


@FLOATS
def test_nothing_past_a_stop_is_read_or_written(dtype):
    source, indices = np.arange(1, 65, dtype=dtype), np.arange(64)
    for stop in range(64):
        padded, cut = np.empty(VECTOR, dtype), np.zeros(64, dtype)
        move(source, 21, stop, -1.0, padded, cut)
        inside = (indices >= 21) & (indices < min(stop, 21 + VECTOR))
        assert_array_equal(padded, np.where(inside, source, -1)[21 : 21 + VECTOR])
        assert_array_equal(cut, source * inside)


@FLOATS
def test_arithmetic_is_numpys(dtype):
    x, y = np.random.default_rng(0).normal(0, 3, (2, VECTOR)).astype(dtype)
    out, both = np.zeros((5, VECTOR), dtype), np.r_[x, y]
    calculate(x, y, out)
    expected = [
        (2 - x) * y / (abs(x) + 0.5),
        np.where(x < y, np.maximum(x, 0), np.minimum(1, y)),
        x[::-1] + np.r_[y[1:], 0] * np.arange(VECTOR),
        np.rint(both[::2]) - both[1::2],
        np.r_[x.sum(), x.min(), x.max(), np.zeros(VECTOR - 3)],
    ]
    assert_allclose(out, expected, atol=200 * np.finfo(dtype).eps)


def test_a_blur_is_a_convolution_in_the_interleaved_order():
    values, taps = np.split(np.random.default_rng(0).random(simd.WIDE + 7), [simd.WIDE])
    interleaved = values[simd.INTERLEAVED]
    blur(tuple(taps), interleaved)
    assert_allclose(
        interleaved, np.convolve(values, np.r_[taps[:0:-1], taps], "same")[simd.INTERLEAVED]
    )


def test_the_rough_logarithm_is_close_and_unbiased():
    x = np.geomspace(1e-30, 1e30, 1 << 16).astype(np.float32)
    logs, back = np.empty((2, x.size), np.float32)
    logarithms(x, logs, back)
    assert abs(logs - np.log(x)).max() < 0.04
    assert abs(np.mean(logs - np.log(x))) < 1e-3
    assert_allclose(back, x, rtol=1e-4)


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert kernel(lambda x: x + 1)(1) == 2
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
