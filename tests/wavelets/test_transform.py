import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve1d

from tests import reference
from tests.helpers import noisy, rows
from xgeb.compiled.rows import copy_transposed
from xgeb.series.tile import Tile
from xgeb.wavelets.transform import Transform

WAVELETS = ["haar", "db2", "sym8"]


def transform(y, wavelet, depth, **options):
    tile = Tile.drop_gaps(y[None].copy())
    return tile, Transform(tile.x, tile.lengths, wavelet, np.array([depth]), **options)


@pytest.mark.parametrize("wavelet", WAVELETS)
@pytest.mark.parametrize(
    ("boundary", "mode"), [("reflect", "symmetric"), ("periodic", "periodization")]
)
@pytest.mark.parametrize("n", [16, 17, 100, 255, 1001])
def test_decimated_equals_pywavelets(n, boundary, mode, wavelet):
    y, threshold = noisy(n).values, np.sqrt(2 * np.log(n))
    expected = reference.decimated(y, lambda x: reference.soft(x, threshold), 4, wavelet, mode, 0.5)
    options = {"wavelet": wavelet, "levels": 4, "boundary": boundary, "sigma": 0.5}
    assert_allclose(
        rows(y).geb.denoise("time", method="universal", **options)[0], expected, atol=1e-9
    )


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_stationary_periodic_equals_pywavelets(wavelet):
    y, threshold = noisy(256).values, np.sqrt(2 * np.log(256))
    coarse, *details = pywt.swt(y, wavelet, 6, trim_approx=True)
    expected = pywt.iswt([coarse] + [reference.soft(d, threshold) for d in details], wavelet)
    options = {
        "wavelet": wavelet,
        "levels": 6,
        "boundary": "periodic",
        "sigma": 1,
        "invariant": True,
    }
    assert_allclose(
        rows(y).geb.denoise("time", method="universal", **options)[0], expected, atol=1e-9
    )


@pytest.mark.parametrize("wavelet", WAVELETS)
@pytest.mark.parametrize("n", [333, 1024])
def test_thinning_and_ends_stay_near_the_full_transform_of_the_mirrored_series(n, wavelet):
    y = noisy(n).values
    options = {"method": "universal", "wavelet": wavelet, "levels": 6, "invariant": True}
    same_threshold = np.sqrt(np.log(n) / np.log(2 * n))
    full = rows(np.r_[y, y[::-1]]).geb.denoise(
        "time", boundary="periodic", sigma=same_threshold, **options
    )
    difference = rows(y).geb.denoise("time", sigma=1, **options) - full[:, :n]
    assert (difference**2).mean() < 2e-3
    assert abs(difference).max() < 0.3


@pytest.mark.parametrize("wavelet", WAVELETS)
@pytest.mark.parametrize("n", [16, 51, 400])
def test_stationary_details_and_smooth_add_up_to_the_series_at_the_ends_too(n, wavelet):
    tile, coefficients = transform(noisy(n).values, wavelet, 1)
    details, low = coefficients.inverse(), pywt.Wavelet(wavelet).dec_lo
    smooth = convolve1d(tile.x, np.correlate(low, low, "full") / 2, mode="reflect")
    assert_allclose(details + smooth, tile.x, atol=1e-10)


@pytest.mark.parametrize("invariant", [True, False])
@pytest.mark.parametrize("wavelet", WAVELETS)
def test_a_level_learns_from_the_coefficients_over_the_series(wavelet, invariant):
    y = np.zeros(2048)
    y[1000] = 1
    _, coefficients = transform(y, wavelet, 6, invariant=invariant)
    for level, span in enumerate(coefficients.spans[0], start=1):
        energy = coefficients.blocks.values[span["first"] : span["last"]] ** 2
        assert energy.size / span["spacing"] == 2048 / 2**level
        centre = (np.arange(energy.size) + 0.5) @ energy / energy.sum() * 2048 / energy.size
        assert abs(centre - 1000) <= 1.5 * 2**level


@pytest.mark.parametrize("shape", [(16, 16), (17, 45), (100, 33), (5, 70), (1, 1)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_transposing_touches_nothing_else(shape, dtype):
    source = np.random.default_rng(0).random((shape[0], shape[1] + 3)).astype(dtype)[:, 3:]
    padded = np.zeros((shape[1] + 2, shape[0] + 2), dtype)
    copy_transposed(source, padded[1:-1, 1:-1])
    assert_array_equal(padded, np.pad(source.T, 1))
