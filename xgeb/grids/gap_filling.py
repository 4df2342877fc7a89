"""Filling a window's gaps from its neighbours and from time, once its samples are denoised.

A few estimates are blended by their errors on hidden samples, which also give the standard error.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from xgeb.arrays import Array, rounded_inwards
from xgeb.grids import cross_validation, fillable, imputation, kriging, precision
from xgeb.grids.fillable import cell_median
from xgeb.grids.joint import FEWEST_STEPS
from xgeb.grids.per_series import Fields
from xgeb.series import circular
from xgeb.series.outputs import Status
from xgeb.series.results import residual
from xgeb.settings import Settings

# Of learning and solving, first without the hidden samples and then with them. In noisy data, more
# would mostly learn from the guesses.
ROUNDS = 2
MOST_ROUNDS = 8  # while each takes a worthwhile share off the hidden samples' error
WORTHWHILE = 0.1
ERROR_AS_NOISE = 0.5  # more would smooth the fill, and less may stall the solver
LEAST_NOISE = 0.01  # of a cell's scale; with less, the solver would need many more iterations
# Cells whose spread is within this factor of the usual one keep their unit. A sample's spread is
# uncertain, and to divide by it would roughen a smooth field.
ALIKE = 3.0


class Estimate(NamedTuple):
    """The estimates for the gaps and for the hidden samples, and the size of each cell's signal."""

    values: Array
    trial: Array
    scale: Array


def fill(fields: Fields, data: Array, settings: Settings, is_part: bool) -> None:
    """Put estimates of the gaps into a window's fields, and mark them in the field "filled".

    `is_part` says that the grid has other windows.
    """
    fields["filled"] = np.zeros_like(data)
    missing = np.isnan(fields["denoised"])  # also infinite values, and those never written
    if not missing.any():
        return
    data = np.where(missing, np.nan, data)
    valid, constant, abrupt = fillable.classify(fields, data, settings)
    left_empty = abrupt.any(axis=-1) & missing.any(axis=-1)
    fields["status"][left_empty] = Status.TOO_ABRUPT_TO_FILL
    gaps = missing & fillable.within_reach(valid | constant, is_part)
    fields["filled"][gaps] = 1

    sigma = cell_median(fields["local_sigma"], valid)
    values = np.broadcast_to(cell_median(fields["denoised"], constant), data.shape)
    stderr = np.zeros_like(sigma)
    estimated = valid.any(axis=-1, keepdims=True)
    if (gaps & estimated).any():
        estimate, stderr = _estimate_with_error(fields, data, valid, sigma, settings)
        values = np.where(estimated, estimate, values)
        stderr = np.where(estimated, stderr, 0)

    values = np.clip(values, *rounded_inwards(settings.bounds, data.dtype))
    np.copyto(fields["denoised"], values, where=gaps)
    if settings.noise == "counts":
        sigma = np.sqrt(np.maximum(values, 0))
    np.copyto(fields["local_sigma"], sigma, where=gaps & (sigma > 0))
    if "stderr" in fields:
        np.copyto(fields["stderr"], stderr, where=gaps)


def _estimate_with_error(
    fields: Fields, data: Array, valid: Array, sigma: Array, settings: Settings
) -> tuple[Array, Array]:
    """Return estimates for the gaps, and their standard errors if the fields have those."""
    samples = _evened_samples(fields, data, valid, sigma, settings)
    hidden = cross_validation.hide(valid)
    if settings.period is None:
        found = _estimate_numbers(samples, valid, hidden, sigma)
    else:
        found = _estimate_angles(samples, valid, hidden, sigma, settings.period)
        rows = (-1, data.shape[-1])
        turns = np.where(valid, data, np.nan).reshape(rows)
        every = np.ones(len(turns), bool)
        circular.wrap(found.values.reshape(rows), turns, every, settings.period, settings.bounds)
    if "stderr" not in fields:
        return found.values, np.zeros_like(sigma)

    # A posterior variance without a sample is that with it, plus the variance of what the sample
    # changes. To subtract the noise from the errors instead would leave little but its uncertainty.
    change = residual(found.trial, fields["denoised"][hidden], settings.period)
    change /= np.broadcast_to(found.scale, data.shape)[hidden]
    added = found.scale * np.sqrt(cross_validation.error_variance(valid, hidden, change))
    return found.values, np.hypot(cell_median(fields["stderr"], valid), added)


def _evened_samples(
    fields: Fields, data: Array, valid: Array, sigma: Array, settings: Settings
) -> Array:
    """Return the samples, with the poor ones pulled towards their estimates, and 0 elsewhere."""
    samples = np.where(valid, data, 0)
    if settings.despike:
        np.copyto(samples, fields["denoised"], where=valid & (fields["spike"] > 0))
    if settings.noise != "counts" and sigma.any():  # a large count is noisy, but not poor
        limit = precision.TOLERATED**0.5 * sigma
        if _is_map(data):  # noisier stations may merely have a larger signal
            limit = np.minimum(limit, precision.POOR_CELL**0.5 * np.median(sigma[sigma > 0]))
        poor = valid & (fields["local_sigma"] > limit)
        weights = np.square(np.broadcast_to(limit, data.shape)[poor] / fields["local_sigma"][poor])
        denoised = fields["denoised"][poor]
        samples[poor] = denoised + weights * residual(samples[poor], denoised, settings.period)
    return samples


def _estimate_angles(
    samples: Array, valid: Array, hidden: Array, sigma: Array, period: float
) -> Estimate:
    """Fill angles as unit vectors, whose two components share the noise."""
    radian = period / (2 * np.pi)
    sigma = sigma / radian / 2**0.5
    cos = _estimate_numbers(np.cos(samples / radian) * valid, valid, hidden, sigma)
    sin = _estimate_numbers(np.sin(samples / radian) * valid, valid, hidden, sigma)
    return Estimate(
        values=radian * np.arctan2(sin.values, cos.values),
        trial=radian * np.arctan2(sin.trial, cos.trial),
        scale=radian * np.hypot(sin.scale, cos.scale),
    )


def _estimate_numbers(samples: Array, valid: Array, hidden: Array, sigma: Array) -> Estimate:
    """Fill the standardised anomalies, and keep the result within the range of the samples."""
    lowest = samples.min(where=valid, initial=np.inf)
    highest = samples.max(where=valid, initial=-np.inf)
    unit = max(abs(lowest), abs(highest), np.finfo(samples.dtype).tiny)  # so that no sum overflows
    x = samples / unit
    count = valid.sum(axis=-1, keepdims=True)
    mean = (x.sum(axis=-1, keepdims=True, dtype=float) / np.maximum(count, 1)).astype(x.dtype)
    x -= mean * valid
    scale = _scales(x, count)
    x /= scale
    noise = np.maximum(sigma / unit / scale, LEAST_NOISE)

    values = _krige(x.astype(np.float32), valid, hidden, noise.astype(np.float32))
    values = unit * np.clip(mean + scale * values, lowest / unit, highest / unit)
    np.clip(values, lowest, highest, out=values)  # again, for the round-off
    return Estimate(values, values[hidden], unit * scale)


def _scales(anomalies: Array, count: Array) -> Array:
    """Return a scale for each cell: the usual spread, unless its own is very different."""
    squares = np.square(anomalies, dtype=float).sum(axis=-1, keepdims=True)
    spread = np.sqrt(squares / np.maximum(count - 1, 1))
    if not spread.any():
        return np.full(spread.shape, np.finfo(anomalies.dtype).eps, anomalies.dtype)
    usual = np.median(spread[spread > 0])
    spread = np.where((count >= FEWEST_STEPS) & (spread > 0), spread, usual)
    nearest = np.clip(usual, spread / ALIKE, spread * ALIKE)
    if _is_map(anomalies):  # its scale must not jump from one cell to the next
        return np.asarray(nearest, anomalies.dtype)
    return np.asarray(np.where(nearest == usual, usual, spread), anomalies.dtype)


def _krige(x: Array, valid: Array, hidden: Array, noise: Array) -> Array:
    """Return estimates at the gaps, and at the hidden samples those that were made without them."""
    steps = x.shape[-1]
    # More steps, all of them gaps, give the transforms a length that is quick.
    padding = [(0, 0)] * (x.ndim - 1) + [(0, scipy.fft.next_fast_len(steps, real=True) - steps)]
    x, valid, hidden = (np.pad(each, padding) for each in (x, valid, hidden))

    # The many neighbours of a map's cells leave less to gain, and take most of the time.
    is_map = _is_map(x)
    methods = [kriging.by_spectrum]
    if steps >= FEWEST_STEPS:  # to learn how the cells go together
        if not is_map:
            methods += [kriging.by_factors, kriging.by_regression]
        methods.append(kriging.by_components)

    shown = valid & ~hidden
    guess = imputation.from_neighbours(x * shown, shown)
    trials = []
    estimates = []
    for method in methods:  # each starts from the guess of the last
        guess, assumed_noise = _try_out(method, guess, ~shown, noise, hidden, x[hidden])
        trials.append(guess[hidden])
        estimate = np.where(valid, x, guess)
        for _ in range(1 if is_map else ROUNDS):
            estimate = method(estimate, ~valid, assumed_noise)
        estimates.append(estimate)

    weights = cross_validation.blend_weights([trial - x[hidden] for trial in trials])
    blend = np.zeros_like(x)
    for weight, estimate, trial in zip(weights.tolist(), estimates, trials, strict=True):
        estimate[hidden] = trial
        blend += weight * estimate
    return blend[..., :steps]


def _try_out(
    method: kriging.Method, guess: Array, gaps: Array, noise: Array, hidden: Array, answers: Array
) -> tuple[Array, Array]:
    """Refine a guess while the hidden samples gain. Return it, and the noise that it assumed.

    With little noise, the solver would only smooth a poor guess and leave its large errors. So the
    assumed noise starts near the size of those errors, and falls with them.
    """

    def rms_error(estimate: Array) -> float:
        return float(np.linalg.norm(estimate[hidden] - answers)) / max(answers.size, 1) ** 0.5

    error = rms_error(guess)
    for done in range(1, MOST_ROUNDS + 1):
        assumed_noise = np.maximum(noise, ERROR_AS_NOISE * error)
        guess = method(guess, gaps, assumed_noise)
        previous = error
        error = rms_error(guess)
        if done >= ROUNDS and error >= (1 - WORTHWHILE) * previous:
            break
    return guess, assumed_noise


def _is_map(window: Array) -> bool:
    return sum(n > 1 for n in window.shape[:-1]) > 1
