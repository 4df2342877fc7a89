"""A smooth curve through samples at any times: a Kalman smoother, with its stiffness fitted.

The curve is a cubic smoothing spline or a random walk, whichever is more likely. Its level starts
afresh after a break.
"""

import math

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import row_sums
from xgeb.noise.model import Noise, Samples
from xgeb.series.estimate import Estimate

SPLINES = 10
WALKS = 6  # stiffnesses of each kind that are tried, side by side in vector registers
LANES = SPLINES + WALKS
UNKNOWN_LEVEL = 1e14
UNKNOWN_SLOPE = 1e6  # variances, in those of the noise
LONGEST = 1e4  # steps; across more, a curve has forgotten all that it can


def smooth(samples: Samples, noise: Noise, breaks: Array, errors: bool) -> Estimate:
    """Return the curve as an estimate. `breaks` marks the first sample after each break."""
    assert samples.times is not None
    # Correlated noise looks like a curve, so it is taken for white noise that is as strong.
    slow = np.maximum(noise.long_run_sigma, noise.sigma)
    x = samples.x
    relative_variance = noise.relative_variance(samples.x)
    residual = np.zeros_like(x)
    leverage = np.zeros_like(x)
    scratch = np.empty((7, x.shape[1]))
    lanes = np.empty(9 * LANES)
    _smooth(
        x,
        samples.times,
        samples.lengths,
        breaks,
        relative_variance,
        slow,
        scratch,
        lanes,
        residual,
        leverage,
    )
    leverage *= relative_variance * ((slow / np.where(slow > 0, noise.sigma, 1)) ** 2)[:, None]
    divergence = noise.sigma**2 * (samples.lengths - row_sums(leverage, samples.lengths))
    return Estimate(residual, divergence, noise, leverage if errors else None)


@kernel
def _smooth(
    x: Array,
    times: Array,
    lengths: Array,
    breaks: Array,
    relative_variance: Array,
    sigma: Array,
    scratch: Array,
    lanes: Array,
    residual: Array,
    leverage: Array,
) -> None:
    y = scratch[0]
    noise = scratch[1]
    interval = scratch[2]
    for r in range(lengths.size):
        n = lengths[r]
        if not sigma[r] > 0:
            continue
        for i in range(n):
            y[i] = (x[r, i] - x[r, 0]) / sigma[r]
            noise[i] = max(relative_variance[r, i], 1e-8)
            interval[i] = min(times[r, i] - times[r, max(i - 1, 0)], LONGEST)
        walk, spline = _most_likely(y, noise, interval, breaks[r], n, lanes)
        _filter(y, noise, interval, breaks[r], n, walk, spline, scratch)
        _backwards(noise, interval, breaks[r], n, scratch, sigma[r], residual[r], leverage[r])


@inlined
def _roughness(lane: float, n: int) -> tuple[float, float]:
    """Return the variance a step adds to the level, and to the slope. A lane may be fractional."""
    if lane < SPLINES - 0.5:
        return 0.0, (0.8 * n ** (lane / (SPLINES - 1))) ** -4.0
    return (0.5 * (n / 2) ** ((lane - SPLINES) / (WALKS - 1))) ** -2.0, 0.0


@inlined
def _advance(
    state: tuple[float, ...],
    y: float,
    noise: float,
    dt: float,
    fresh: bool,
    walk: float,
    spline: float,
) -> tuple[tuple[float, ...], float, float]:
    """Return the state after one more sample, that sample's surprise, and its precision."""
    level, slope, p00, p01, p11 = state
    carried = 0.0 if fresh else dt
    level += carried * slope
    p00 += carried * (2 * p01 + carried * p11 + walk + spline * carried * carried * (1 / 3))
    p00 += UNKNOWN_LEVEL if fresh else 0.0
    p01 += carried * (p11 + spline * carried * 0.5)
    p11 += spline * dt
    surprise = y - level
    precision = 1 / (p00 + noise)
    kept = noise * precision
    step = surprise * precision
    after = y - noise * step, slope + p01 * step, p00 * kept, p01 * kept
    return (*after, max(p11 - p01 * p01 * precision, 0.0)), surprise, precision


@inlined
def _most_likely(
    y: Array, noise: Array, interval: Array, breaks: Array, n: int, lanes: Array
) -> tuple[float, float]:
    """Run the filter for every lane; return the roughness at the top of the likelihood."""
    for k in range(lanes.size):
        lanes[k] = 0
    walks = 5 * LANES
    splines = 6 * LANES
    costs = 7 * LANES
    products = 8 * LANES
    for k in range(LANES):
        lanes[walks + k], lanes[splines + k] = _roughness(k, n)
        lanes[4 * LANES + k] = UNKNOWN_SLOPE
        lanes[products + k] = 1
    for i in range(n):
        value = y[i]
        own = noise[i]
        dt = interval[i]
        fresh = breaks[i] | (i == 0)
        counted = 0.0 if fresh else 1.0
        smallest = 1.0
        for k in range(LANES):
            state = (
                lanes[k],
                lanes[LANES + k],
                lanes[2 * LANES + k],
                lanes[3 * LANES + k],
                lanes[4 * LANES + k],
            )
            after, surprise, precision = _advance(
                state, value, own, dt, fresh, lanes[walks + k], lanes[splines + k]
            )
            lanes[k] = after[0]
            lanes[LANES + k] = after[1]
            lanes[2 * LANES + k] = after[2]
            lanes[3 * LANES + k] = after[3]
            lanes[4 * LANES + k] = after[4]
            lanes[costs + k] += counted * surprise * surprise * precision
            lanes[products + k] *= 1.0 if fresh else precision * own
        if i % 8 == 7 or i == n - 1:  # a logarithm is taken only before a product would underflow
            for k in range(LANES):
                smallest = min(smallest, lanes[products + k])
            for k in range(LANES if smallest < 1e-100 or i == n - 1 else 0):
                lanes[costs + k] -= math.log(max(lanes[products + k], 1e-300))
                lanes[products + k] = 1
    return _roughness(_lowest(lanes[costs:]), n)


@inlined
def _lowest(costs: Array) -> float:
    """Return the lane of the lowest cost, refined by a parabola among lanes of its kind."""
    best = 0
    for k in range(LANES):
        best = k if costs[k] < costs[best] else best
    if best in (0, SPLINES - 1, SPLINES, LANES - 1):
        return float(best)
    left = costs[best - 1] - costs[best]
    right = costs[best + 1] - costs[best]
    return float(best + 0.5 * (left - right) / (left + right + 1e-9))


@inlined
def _filter(
    y: Array,
    noise: Array,
    interval: Array,
    breaks: Array,
    n: int,
    walk: float,
    spline: float,
    kept: Array,
) -> None:
    state: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0, UNKNOWN_SLOPE)
    for i in range(n):
        fresh = breaks[i] | (i == 0)
        state, kept[3, i], kept[4, i] = _advance(
            state, y[i], noise[i], interval[i], fresh, walk, spline
        )
        kept[5, i] = state[2] / noise[i]
        kept[6, i] = state[3] / noise[i]  # the gains


@inlined
def _backwards(
    noise: Array,
    interval: Array,
    breaks: Array,
    n: int,
    kept: Array,
    sigma: float,
    residual: Array,
    leverage: Array,
) -> None:
    """Run the disturbance smoother, which gives the residuals and their leverage."""
    r0 = r1 = n00 = n01 = n11 = 0.0
    for i in range(n - 1, -1, -1):
        surprise = kept[3, i]
        precision = kept[4, i]
        k0 = kept[5, i]
        k1 = kept[6, i]
        u = surprise * precision - k0 * r0 - k1 * r1
        g0 = k0 * n00 + k1 * n01
        g1 = k0 * n01 + k1 * n11
        d = precision + k0 * g0 + k1 * g1
        residual[i] = sigma * noise[i] * u
        leverage[i] = min(max(1 - noise[i] * d, 0.0), 1.0)
        r0 = r0 + u
        n00 = n00 - 2 * g0 + d
        n01 = n01 - g1
        dt = 0.0 if breaks[i] else interval[i]
        r1 += dt * r0
        n11 += dt * (2 * n01 + dt * n00)
        n01 += dt * n00
