"""What the rules share: the signal measure kappa (6.23) and the soft threshold (6.18)."""

from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.rules.base import Branch

RUN = 4096  # sums this short stay accurate in float32


@inlined
def slopes_of(span: Any, values: Array, slopes: Array) -> Array:
    """Return where a block's slopes go: its own place, or a scratch that stays in cache."""
    start = span.start if slopes.size >= values.size else 0
    return slopes[start : start + span.stop - span.start]


@helper
def tally(span: Any, slope: Array) -> None:
    """Record how many degrees of freedom the rule took from the block."""
    total, last = 0.0, span.last - span.start
    for start in range(span.first - span.start, last, RUN):
        run, subtotal = slope[start : min(start + RUN, last)], slope.dtype.type(0)
        for i in range(run.size):
            subtotal += run[i]
        total += subtotal
    span.taken = (span.last - span.first - total) / span.spacing


@inlined
def kappa(x: Array, per_sigma: Any) -> float:
    """Return (6.23): 0 for pure noise, and near 1 where most means are large."""
    real, total = x.dtype.type, 0.0
    for start in range(0, x.size, RUN):
        run, subtotal = x[start : start + RUN], real(0)
        for i in range(run.size):
            # exp(-z^2 / 2) within 1e-7, as the 16th power of a series: np.exp does not vectorise.
            z = run[i] * per_sigma
            u = min(z * z, real(40)) * real(-1 / 32)
            y = real(1 / 24) + u * (real(1 / 120) + u * real(1 / 720))
            y = real(1) + u * (real(1) + u * (real(1 / 2) + u * (real(1 / 6) + u * y)))
            y *= y
            y *= y
            y *= y
            subtotal += y * y
        total += subtotal
    return float(1 - np.sqrt(2) * total / x.size)


@kernel
def estimate_kappa(values: Array, spans: Array) -> None:
    for span in spans:
        if span.sigma > 0:
            span.kappa = kappa(values[span.first : span.last], values.dtype.type(1 / span.sigma))


@inlined
def threshold_block(span: Any, values: Array, slopes: Array, threshold: float) -> None:
    """Apply (6.18) to one block."""
    x, slope = values[span.start : span.stop], slopes_of(span, values, slopes)
    limit = x.dtype.type(threshold * span.sigma)
    for i in range(x.size):
        slope[i] = x.dtype.type(abs(x[i]) > limit)
        x[i] = min(max(x[i], -limit), limit)
    tally(span, slope)


@kernel
def soft_threshold(values: Array, slopes: Array, spans: Array, thresholds: Array) -> None:
    """Apply (6.18) to the blocks that took the threshold branch."""
    for b in range(spans.size):
        if spans[b].sigma > 0 and spans[b].branch == Branch.THRESHOLD.value:
            threshold_block(spans[b], values, slopes, thresholds[b])
