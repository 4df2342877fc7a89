"""Poor samples among good ones."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from tests.grids.fields import GRID, analyze_across, coverage, denoise_across, weather, with_noise
from tests.helpers import mse

SHAPE = (96, 14, 14)


def poor_samples(kind):
    white = np.random.default_rng(5).normal(size=SHAPE)
    field = {
        "scattered": white,
        "clouds": gaussian_filter(white, (0.5, 2, 2)),
        "steps": white[:, :1, :1],
        "cells": white[:1],
    }[kind]
    return np.broadcast_to(field > np.quantile(field, 0.75), SHAPE)


@pytest.mark.parametrize("kind", ["scattered", "clouds", "steps", "cells"])
@pytest.mark.parametrize(("level", "dtype"), [(30, "f4"), (1e6, "f8")])
def test_a_huge_sigma_does_nearly_what_a_gap_does(kind, level, dtype):
    truth = weather(SHAPE)
    poor = poor_samples(kind)
    sigma = xr.DataArray(np.where(poor, level, 1), dims=GRID)
    noisy = with_noise(truth, sigma.values).astype(dtype)
    result = analyze_across(noisy, sigma=sigma)
    with_gaps = denoise_across(noisy.where(~poor), sigma=1)
    assert mse(result.denoised.values[~poor], truth[~poor]) < 1.3 * mse(with_gaps, truth)
    assert coverage(result, truth, ~poor) > 0.9
    assert coverage(result, truth, poor) > 0.9
    assert result.stderr.values[poor].mean() > result.stderr.values[~poor].mean()


def test_a_useless_sample_spoils_nothing_in_float32():
    truth = weather(SHAPE)
    poor = poor_samples("scattered")
    sigma = xr.DataArray(np.where(poor, 1e12, 1), dims=GRID)
    result = denoise_across(with_noise(truth, sigma.values).astype("f4"), sigma=sigma)
    assert np.isfinite(result).all()
    assert mse(result.values[~poor], truth[~poor]) < 0.1


def test_a_quiet_stretch_stays_near_its_data():
    truth = weather(SHAPE)
    sigma = xr.DataArray(np.repeat([1e-3, 1.0], 48), dims="time")
    result = analyze_across(with_noise(truth, sigma.values[:, None, None]), sigma=sigma)
    assert abs(result.residual[:48]).max() <= 4e-3
    assert coverage(result, truth, np.s_[:48]) > 0.9
    assert mse(result.denoised[48:], truth[48:]) < 0.12


def test_peaks_whose_noise_grows_with_them_are_not_pulled_down():
    truth = np.exp(weather(SHAPE, size=1.2))
    sigma = xr.DataArray(0.1 * truth, dims=GRID)
    noisy = with_noise(truth, sigma.values)
    result = denoise_across(noisy, sigma=sigma).values
    peaks = truth > np.quantile(truth, 0.95)
    assert np.mean(result[peaks] / truth[peaks]) == pytest.approx(1, abs=0.03)
    assert mse(result, truth) < mse(noisy, truth)


def test_cells_that_are_found_to_be_poor_spoil_no_others():
    truth = weather(SHAPE)
    poor = poor_samples("cells")
    noisy = with_noise(truth, np.where(poor, 30, 1))
    with_gaps = denoise_across(noisy.where(~poor))
    assert mse(denoise_across(noisy).values[~poor], truth[~poor]) < 1.3 * mse(with_gaps, truth)


@pytest.mark.parametrize(("kind", "most"), [("cells", 0.017), ("samples", 0.1), ("steps", 0.1)])
def test_ordinary_samples_keep_their_say_beside_precise_ones(kind, most):
    rng = np.random.default_rng(1)
    truth = lfilter([1], [1, -0.9], gaussian_filter(rng.normal(size=(400, 32)), (0, 3)), axis=0)
    levels = {
        "cells": np.where(np.arange(32) % 2, 0.1, 1),
        "samples": np.where(rng.random(truth.shape) < 0.05, 0.02, 1),
        "steps": np.where(rng.random((400, 1)) < 0.05, 0.02, 1),
    }[kind]
    sigma = xr.DataArray(np.broadcast_to(levels, truth.shape), dims=("time", "z"))
    result = analyze_across(with_noise(truth, sigma.values, 2, sigma.dims), sigma=sigma)
    precise = sigma.values < 1
    assert mse(result.denoised, truth) < most
    assert mse(result.denoised.values[precise], truth[precise]) < 1.2 * levels.min() ** 2
    assert coverage(result, truth, precise) > 0.9
    assert coverage(result, truth, ~precise) > 0.9


def test_a_majority_of_poor_samples_does_not_drown_the_rest():
    truth = weather(SHAPE)
    poor = np.random.default_rng(0).random(SHAPE) < 0.8
    sigma = xr.DataArray(np.where(poor, 30.0, 1.0), dims=GRID)
    result = denoise_across(with_noise(truth, sigma.values), sigma=sigma).values
    assert mse(result, truth) < 0.6 * truth.var()
    assert mse(result[~poor], truth[~poor]) < 0.8
