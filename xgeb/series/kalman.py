"""A smooth curve through samples at any times, by a Kalman filter and a disturbance smoother.

The state is the curve's value and its slope. Either the slope is a random walk, which gives a cubic
smoothing spline, or the value is. That choice and the variance of the walk are fitted by maximum
likelihood. The value starts afresh after a break. All variances are in units of the noise's.
"""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import row_sums
from xgeb.noise.model import Noise, Samples
from xgeb.series.estimate import Estimate, Extras

# The candidate models. Their bandwidths rise geometrically, from under a step to the whole series.
SPLINES = 10
WALKS = 6
CANDIDATES = SPLINES + WALKS
NARROWEST_SPLINE = 0.8  # steps
NARROWEST_WALK = 0.5

# The candidates' filters run side by side in SIMD registers. Each quantity takes one stretch of a
# single array: constant offsets tell the compiler that they do not overlap.
VALUE = 0 * CANDIDATES
SLOPE = 1 * CANDIDATES
VALUE_VARIANCE = 2 * CANDIDATES
COVARIANCE = 3 * CANDIDATES
SLOPE_VARIANCE = 4 * CANDIDATES
VALUE_DIFFUSION = 5 * CANDIDATES
SLOPE_DIFFUSION = 6 * CANDIDATES
DEVIANCE = 7 * CANDIDATES  # -2 log(likelihood)
PRECISION_PRODUCT = 8 * CANDIDATES  # whose logarithm has not been taken into the deviance yet
BANK_SIZE = 9 * CANDIDATES

# A logarithm for each sample would be slow, so one is taken only before a product would underflow.
CHECK_EVERY = 8  # samples
SMALL_PRODUCT = 1e-100
SMALLEST_PRODUCT = 1e-300

DIFFUSE_VALUE = 1e14  # prior variances that stand for knowing nothing
DIFFUSE_SLOPE = 1e6
SMALLEST_VARIANCE = 1e-8  # of a sample; the gains are divided by it
LONGEST_INTERVAL = 1e4  # steps; across more, a curve has forgotten all that it can

# The value, the slope, and their covariance matrix: p00, p01, p11.
State = tuple[float, float, float, float, float]


def smooth(samples: Samples, noise: Noise, breaks: Array, errors: bool) -> Estimate:
    """Return the curve as an estimate. `breaks` marks the first sample after each break."""
    assert samples.times is not None
    # Correlated noise looks like a curve, so it is taken for white noise that is as strong.
    white_sigma = np.maximum(noise.long_run_sigma, noise.sigma)
    x = samples.x
    relative_variance = noise.relative_variance(x)
    residual = np.zeros_like(x)
    leverage = np.zeros_like(x)
    _smooth(
        x,
        samples.times,
        samples.lengths,
        breaks,
        relative_variance,
        white_sigma,
        tuple(np.empty((3, x.shape[1]))),
        tuple(np.empty((4, x.shape[1]))),
        np.empty(BANK_SIZE),
        residual,
        leverage,
    )
    # The posterior variance over sigma^2 is the leverage times the sample's own variance.
    inflation = (white_sigma / np.where(white_sigma > 0, noise.sigma, 1)) ** 2
    variance = leverage
    variance *= relative_variance
    variance *= inflation[:, None].astype(variance.dtype)
    divergence = noise.sigma**2 * (samples.lengths - row_sums(variance, samples.lengths))
    estimate = Estimate.of(residual, divergence, noise, Extras())
    estimate.variance = variance if errors else None
    return estimate


@kernel
def _smooth(
    x: Array,
    times: Array,
    lengths: Array,
    breaks: Array,
    relative_variance: Array,
    sigma: Array,
    observed: tuple[Array, ...],
    filtered: tuple[Array, ...],
    bank: Array,
    residual: Array,
    leverage: Array,
) -> None:
    """Smooth each series. `observed`, `filtered` and `bank` are scratch for one at a time."""
    y, variance, interval = observed
    for r in range(lengths.size):
        n = lengths[r]
        if not sigma[r] > 0:
            continue
        for i in range(n):
            y[i] = (x[r, i] - x[r, 0]) / sigma[r]
            variance[i] = max(relative_variance[r, i], SMALLEST_VARIANCE)
            interval[i] = min(times[r, i] - times[r, max(i - 1, 0)], LONGEST_INTERVAL)
        best = _most_likely(observed, breaks[r], n, bank)
        _filter(observed, breaks[r], n, _diffusion(best, n), filtered)
        _smooth_disturbances(observed, breaks[r], n, filtered, sigma[r], residual[r], leverage[r])


@inlined
def _diffusion(candidate: float, n: int) -> tuple[float, float]:
    """Return the variances that a step adds to the value and to the slope.

    A fractional candidate lies between two others.
    """
    if candidate < SPLINES - 0.5:
        bandwidth = NARROWEST_SPLINE * n ** (candidate / (SPLINES - 1))
        return 0.0, bandwidth**-4.0
    bandwidth = NARROWEST_WALK * (n / 2) ** ((candidate - SPLINES) / (WALKS - 1))
    return bandwidth**-2.0, 0.0


@inlined
def _step(
    state: State,
    y: float,
    variance: float,
    dt: float,
    restart: bool,
    diffusion: tuple[float, float],
) -> tuple[State, float, float]:
    """Return the state after one more sample, that sample's innovation, and its precision."""
    value, slope, p00, p01, p11 = state
    q_value, q_slope = diffusion

    # Predict.
    lead = 0.0 if restart else dt
    value += lead * slope
    p00 += lead * (2 * p01 + lead * p11 + q_value + q_slope * lead * lead * (1 / 3))
    p00 += DIFFUSE_VALUE if restart else 0.0
    p01 += lead * (p11 + q_slope * lead * 0.5)
    p11 += q_slope * dt

    # Update, in a form that does not cancel where p00 is diffuse.
    innovation = y - value
    precision = 1 / (p00 + variance)
    weighted = innovation * precision
    remaining = variance * precision  # one less the gain
    value = y - variance * weighted
    slope += p01 * weighted
    p11 = max(p11 - p01 * p01 * precision, 0.0)
    return (value, slope, p00 * remaining, p01 * remaining, p11), innovation, precision


@inlined
def _most_likely(observed: tuple[Array, ...], breaks: Array, n: int, bank: Array) -> float:
    """Run every candidate's filter; return the candidate at the top of the likelihood."""
    ys, variances, intervals = observed
    for k in range(bank.size):
        bank[k] = 0
    for k in range(CANDIDATES):
        bank[VALUE_DIFFUSION + k], bank[SLOPE_DIFFUSION + k] = _diffusion(k, n)
        bank[SLOPE_VARIANCE + k] = DIFFUSE_SLOPE
        bank[PRECISION_PRODUCT + k] = 1
    for i in range(n):
        y = ys[i]
        variance = variances[i]
        dt = intervals[i]
        restart = breaks[i] | (i == 0)
        weight = 0.0 if restart else 1.0  # nothing predicts the first sample after a break
        for k in range(CANDIDATES):
            state = (
                bank[VALUE + k],
                bank[SLOPE + k],
                bank[VALUE_VARIANCE + k],
                bank[COVARIANCE + k],
                bank[SLOPE_VARIANCE + k],
            )
            diffusion = (bank[VALUE_DIFFUSION + k], bank[SLOPE_DIFFUSION + k])
            updated, innovation, precision = _step(state, y, variance, dt, restart, diffusion)
            value, slope, p00, p01, p11 = updated
            bank[VALUE + k] = value
            bank[SLOPE + k] = slope
            bank[VALUE_VARIANCE + k] = p00
            bank[COVARIANCE + k] = p01
            bank[SLOPE_VARIANCE + k] = p11
            bank[DEVIANCE + k] += weight * innovation * innovation * precision
            bank[PRECISION_PRODUCT + k] *= 1.0 if restart else precision * variance
        is_last = i == n - 1
        if is_last or (i + 1) % CHECK_EVERY == 0:
            smallest = 1.0
            for k in range(CANDIDATES):
                smallest = min(smallest, bank[PRECISION_PRODUCT + k])
            if is_last or smallest < SMALL_PRODUCT:
                for k in range(CANDIDATES):
                    product = max(bank[PRECISION_PRODUCT + k], SMALLEST_PRODUCT)
                    bank[DEVIANCE + k] -= math.log(product)
                    bank[PRECISION_PRODUCT + k] = 1
    return _parabolic_argmin(bank[DEVIANCE:])


@inlined
def _parabolic_argmin(deviances: Array) -> float:
    """Return the best candidate, refined by a parabola through its neighbours of the same kind."""
    best = 0
    for k in range(CANDIDATES):
        if deviances[k] < deviances[best]:
            best = k
    if best in (0, SPLINES - 1, SPLINES, CANDIDATES - 1):
        return float(best)
    left = deviances[best - 1] - deviances[best]
    right = deviances[best + 1] - deviances[best]
    curvature = left + right + 1e-9  # above 0 even if the three are equal
    return float(best + 0.5 * (left - right) / curvature)


@inlined
def _filter(
    observed: tuple[Array, ...],
    breaks: Array,
    n: int,
    diffusion: tuple[float, float],
    filtered: tuple[Array, ...],
) -> None:
    """Run the Kalman filter, and keep what the smoother needs."""
    y, variance, interval = observed
    innovation, precision, value_gain, slope_gain = filtered
    state = (0.0, 0.0, 0.0, 0.0, DIFFUSE_SLOPE)
    for i in range(n):
        restart = breaks[i] | (i == 0)
        state, innovation[i], precision[i] = _step(
            state, y[i], variance[i], interval[i], restart, diffusion
        )
        _, _, p00, p01, _ = state
        value_gain[i] = p00 / variance[i]
        slope_gain[i] = p01 / variance[i]


@inlined
def _smooth_disturbances(
    observed: tuple[Array, ...],
    breaks: Array,
    n: int,
    filtered: tuple[Array, ...],
    sigma: float,
    residual: Array,
    leverage: Array,
) -> None:
    """Run the disturbance smoother backwards, which gives the residuals and their leverage.

    The symbols are the usual ones. The vector r is a weighted sum of the later innovations, and
    the matrix N its variance. The smoothing error is u, and d its variance.
    """
    _, variance, interval = observed
    innovation, precision, value_gain, slope_gain = filtered
    r0 = r1 = 0.0
    n00 = n01 = n11 = 0.0
    for i in range(n - 1, -1, -1):
        k0 = value_gain[i]
        k1 = slope_gain[i]
        u = innovation[i] * precision[i] - k0 * r0 - k1 * r1
        nk0 = k0 * n00 + k1 * n01
        nk1 = k0 * n01 + k1 * n11
        d = precision[i] + k0 * nk0 + k1 * nk1
        residual[i] = sigma * variance[i] * u
        leverage[i] = min(max(1 - variance[i] * d, 0.0), 1.0)
        # Take this sample in, in a form that does not cancel where the gain is nearly 1.
        rest = variance[i] * precision[i]  # 1 - k0
        r0 = innovation[i] * precision[i] + rest * r0 - k1 * r1
        n00 = precision[i] + rest * (rest * n00 - 2 * k1 * n01) + k1 * k1 * n11
        n01 = rest * n01 - k1 * n11
        # Step back to the one before.
        dt = 0.0 if breaks[i] else interval[i]
        r1 += dt * r0
        n11 += dt * (2 * n01 + dt * n00)
        n01 += dt * n00
