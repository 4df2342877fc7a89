"""A few maps lose only what levels off into a white floor."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tests.grids.fields import analyze_across, coverage, weather, with_noise
from tests.helpers import mse
from xgeb.grids import map_floor


def rough_maps(kind, steps=10):
    white = np.random.default_rng(3).normal(size=(steps, 36, 36))
    if kind == "small cells":
        maps = gaussian_filter(white, (0, 0.7, 0.7))
    else:
        k = np.hypot(*np.meshgrid(np.fft.fftfreq(36), np.fft.fftfreq(36)))
        k[0, 0] = 1
        maps = np.fft.ifft2(np.fft.fft2(white) * k ** (-4 / 3)).real
    return maps / maps.std()


@pytest.mark.parametrize("kind", ["turbulence", "small cells"])
@pytest.mark.parametrize("steps", [1, 10])
@pytest.mark.parametrize(("level", "most"), [(0.03, 1.3), (0.1, 1.3), (1, 1)])
def test_rough_maps_are_not_harmed(kind, steps, level, most):
    truth = rough_maps(kind, steps)
    result = analyze_across(with_noise(truth, level))
    assert mse(result.denoised, truth) < most * level**2


def test_land_gaps_and_a_fill_value_do_not_hide_the_roughness():
    truth = rough_maps("turbulence")
    noisy = with_noise(truth, 0.03).astype("f4")
    noisy = noisy.where(np.random.default_rng(0).random(truth.shape) > 0.1)
    noisy[:, :6, :9] = np.nan
    noisy[3, 20, 20] = -9999
    result = analyze_across(noisy)
    assert result.denoised[3, 20, 20] == -9999
    measured = noisy.values > -9999
    assert mse(result.denoised.values[measured], truth[measured]) < 1.5 * 0.03**2
    assert coverage(result, truth, measured) > 0.9


def test_despike_removes_a_spike_and_keeps_the_roughness_of_other_samples():
    truth = rough_maps("turbulence")
    noisy = with_noise(truth, 0.03)
    noisy[3, 20, 20] += 8
    result = analyze_across(noisy, despike=True)
    assert abs(result.denoised[3, 20, 20] - truth[3, 20, 20]) < 2
    kept = result.spike.values == 0
    assert kept.mean() > 0.99
    assert mse(result.denoised.values[kept], truth[kept]) < 1.3 * 0.03**2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("supposed", [1, 3])
def test_the_floor_under_smooth_maps_is_their_noise(seed, supposed):
    maps = with_noise(weather((6, 30, 30), seed), seed=seed + 10).values.T
    lowered = map_floor.lower(maps, np.full(maps.shape, float(supposed)), -1)
    if supposed == 1:
        assert lowered is None
    else:
        assert lowered.sigma == pytest.approx(1, rel=0.2)


def test_rough_ground_that_all_maps_share_is_no_reason_to_keep_noise():
    truth = np.repeat(rough_maps("small cells", 1), 10, axis=0)
    assert mse(analyze_across(with_noise(truth, 0.1)).denoised, truth) < 0.2 * 0.1**2
