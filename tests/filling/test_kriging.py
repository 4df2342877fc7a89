"""The parts of the estimator, against dense algebra and known processes."""

import numpy as np
import pytest
from scipy.signal import lfilter

from xgeb.filling import covariance, kalman
from xgeb.filling.covariance import Covariance


def evaluate(model, lags):
    h = abs(np.asarray(lags, float))[..., None]
    wave = np.cos(model.turn * h) + model.skew * np.sin(model.turn * h)
    return (model.variance * np.exp(-model.decay * h) * wave).sum(axis=-1)


@pytest.mark.parametrize("terms", [0, 1, 5, covariance.MOST_TERMS])
@pytest.mark.parametrize("even", [True, False])
def test_the_smoother_equals_dense_kriging(terms, even):
    rng = np.random.default_rng(terms)
    times = np.arange(150.0) if even else np.sort(rng.uniform(0, 150, 150).round(1))
    turn = rng.uniform(0, 2, terms) * (np.arange(terms) % 3 > 0)
    model = Covariance(rng.uniform(0.1, 2, terms), rng.uniform(0.01, 0.5, terms), turn, 0.0)
    seen = rng.random(150) < 0.6
    values = np.where(seen, rng.standard_normal(150), 0)
    noise = np.where(seen, rng.uniform(0.01, 3, 150), np.inf)

    prior = evaluate(model, times[:, None] - times)
    weights = np.linalg.solve(prior[seen][:, seen] + np.diag(noise[seen]), prior[seen])
    mean, variance = kalman.krige(times, values, noise, model, with_variance=True)
    np.testing.assert_allclose(mean, values[seen] @ weights, atol=1e-9)
    np.testing.assert_allclose(variance, np.diag(prior - prior[:, seen] @ weights), atol=1e-9)


def test_the_variogram_equals_that_of_all_pairs():
    rng = np.random.default_rng(0)
    times = np.flatnonzero(rng.random(400) < 0.6).astype(float)
    values = rng.standard_normal(times.size)
    weights = rng.uniform(0.5, 1, times.size)
    lags, semivariance, _ = covariance.variogram(times, values, weights, 1.0)
    assert lags.size > 20
    for lag, found in zip(lags, semivariance, strict=True):
        i, j = np.nonzero(times - times[:, None] == round(lag))
        squares = (values[i] - values[j]) ** 2
        assert found == pytest.approx(np.average(squares, weights=weights[i] * weights[j]) / 2)


def test_it_learns_red_signal_and_white_noise_through_gaps():
    rng = np.random.default_rng(0)
    values = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal(40_000))
    values += 0.5 * rng.standard_normal(values.size)
    at = np.flatnonzero(rng.random(values.size) < 0.5)
    model = covariance.learn(at.astype(float), values[at], np.ones(at.size), 1.0, np.zeros(0))
    lags = np.array([1, 3, 10, 30])
    learned = model.nugget + evaluate(model, 0) - evaluate(model, lags)
    np.testing.assert_allclose(learned, 0.25 + 1 - 0.9**lags, rtol=0.1)
