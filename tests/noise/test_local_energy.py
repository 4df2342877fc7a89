import numpy as np
import pytest
import pywt

from tests.helpers import normal
from xgeb.noise import local_energy

SYM8 = pywt.Wavelet("sym8").dec_hi


def dof_per_value(taps):
    """The degrees of freedom that each value of filtered white noise adds to a sum of squares."""
    covariances = np.correlate(taps, taps, "full")
    return covariances.max() ** 2 / np.sum(covariances**2)


def test_the_degrees_of_freedom_are_just_below_those_of_the_filters():
    assert 0.93 < local_energy.SYM8_DOF / dof_per_value(SYM8) < 1
    assert 0.93 < local_energy.FIRST_DIFFERENCE_DOF / dof_per_value([1, -1]) < 1
    assert 0.93 < local_energy.FOURTH_DIFFERENCE_DOF / dof_per_value([1, -4, 6, -4, 1]) < 1


def test_divided_differences_ignore_cubics_and_keep_sigma():
    times = np.cumsum(np.random.default_rng(0).exponential(size=(1, 5000)) + 0.01, axis=1)
    lengths = np.array([5000])
    cubic = (times - 2000) ** 3 / 1e4
    assert abs(local_energy.divided_differences(cubic, lengths, times).values).max() < 1e-6
    noisy = local_energy.divided_differences(cubic + normal(1, 5000), lengths, times)
    assert abs(noisy.values.std() - 1) < 0.04


@pytest.mark.slow
def test_a_very_long_series_is_heteroscedastic_only_if_its_variance_changes():
    n = 12_000_000
    x = np.random.default_rng(0).standard_normal(n, dtype="f4")
    finest = np.convolve(x, np.float32(SYM8), "same")

    def is_heteroscedastic(values):
        dof = np.full(1, local_energy.SYM8_DOF)
        differences = local_energy.Differences(values, np.zeros(1, int), dof)
        windows = local_energy.measure(np.array([n]), differences, np.ones(1), np.zeros(1))
        return local_energy.is_heteroscedastic(windows).item()

    assert not is_heteroscedastic(finest)
    finest[n // 2 :] *= 1.02
    assert is_heteroscedastic(finest)
