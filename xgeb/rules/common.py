"""What the rules share: the signal measure kappa (6.23) and the soft threshold (6.18)."""

import math
from typing import Any

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    reduce_add,
    store_upto,
    where,
)
from xgeb.rules.base import Branch

ROOT_TWO = math.sqrt(2)


@inlined
def slopes_start(span: Any, values: Array, slopes: Array) -> Any:
    """Return where a block's slopes go: its own place, or a scratch that stays in cache."""
    return span.start if slopes.size >= values.size else 0


@helper
def tally(span: Any, slopes: Array, at: int) -> None:
    """Record how many degrees of freedom the rule took from the block whose slopes start `at`."""
    kept = 0.0
    last = at + span.last - span.start
    for start in range(at + span.first - span.start, last, SUM_LENGTH):
        subtotal = broadcast(slopes.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, last), VECTOR):
            subtotal += load_upto(slopes, i, last, 0)
        kept += reduce_add(subtotal)
    span.taken = (span.last - span.first - kept) / span.spacing


@helper
def kappa(x: Array, per_sigma: float) -> float:
    """Return (6.23): 0 for pure noise, and near 1 where most means are large."""
    n = x.size
    summed = 1.0 * (n % -VECTOR)  # the zeros that fill the last line count as 1 each
    for start in range(0, n, SUM_LENGTH):
        subtotal = broadcast(x.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            # exp(-z^2 / 2) within 1e-7, as the 16th power of a series: np.exp does not vectorise.
            z = load_upto(x, i, n, 0) * per_sigma
            u = minimum(z * z, 40) * (-1 / 32)
            y = 1 / 24 + u * (1 / 120 + u * (1 / 720))
            y = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * y)))
            y *= y
            y *= y
            y *= y
            subtotal += y * y
        summed += reduce_add(subtotal)
    return 1 - ROOT_TWO * summed / n


@kernel
def estimate_kappa(values: Array, spans: Array) -> None:
    for span in spans:
        if span.sigma > 0:
            span.kappa = kappa(values[span.first : span.last], 1 / span.sigma)


@helper
def threshold_block(span: Any, values: Array, slopes: Array, threshold: float) -> None:
    """Apply (6.18) to one block."""
    limit = threshold * span.sigma
    one = broadcast(values.dtype.type(1))
    at = slopes_start(span, values, slopes)
    size = span.stop - span.start
    for i in range(0, size, VECTOR):
        x = load_upto(values, span.start + i, span.stop, 0)
        store_upto(slopes, at + i, at + size, where(abs(x) > limit, one, 0))
        store_upto(values, span.start + i, span.stop, minimum(maximum(x, -limit), limit))
    tally(span, slopes, at)


@kernel
def soft_threshold(values: Array, slopes: Array, spans: Array, thresholds: Array) -> None:
    """Apply (6.18) to the blocks that took the threshold branch."""
    for b in range(spans.size):
        if spans[b].sigma > 0 and spans[b].branch == Branch.THRESHOLD.value:
            threshold_block(spans[b], values, slopes, thresholds[b])
