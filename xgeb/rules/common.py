"""What the rules share: kappa (6.23), the soft threshold (6.18), and degrees of freedom."""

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
LARGEST_SQUARE = 40  # of z; beyond it exp(-z^2 / 2) is under 3e-9


@inlined
def slopes_start(span: Any, values: Array, slopes: Array) -> Any:
    """Return where a block's slopes go: its own place, or a scratch that stays in cache."""
    return span.start if slopes.size >= values.size else 0


@helper
def record_dof(span: Any, slopes: Array, at: int) -> None:
    """Record the residual's degrees of freedom, for the block whose slopes start `at`."""
    first = at + span.first - span.start
    last = at + span.last - span.start
    total = 0.0
    for start in range(first, last, SUM_LENGTH):
        subtotal = broadcast(slopes.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, last), VECTOR):
            subtotal += load_upto(slopes, i, last, 0)
        total += reduce_add(subtotal)
    span.residual_dof = (last - first - total) / span.spacing


@helper
def kappa(x: Array, per_sigma: float) -> float:
    """Return (6.23): 0 for pure noise, and near 1 where most means are large."""
    n = x.size
    padding = -n % VECTOR
    total = -1.0 * padding  # the zeros that fill the last SIMD vector will add 1 each
    for start in range(0, n, SUM_LENGTH):
        subtotal = broadcast(x.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            subtotal += _gaussian(load_upto(x, i, n, 0) * per_sigma)
        total += reduce_add(subtotal)
    return 1 - ROOT_TWO * total / n


@inlined
def _gaussian(z: Any) -> Any:
    """Return exp(-z^2 / 2) within 1e-7, for a SIMD vector: np.exp does not vectorise."""
    u = minimum(z * z, LARGEST_SQUARE) * (-1 / 32)
    # Taylor's series for exp(u), and then its 16th power.
    y = 1 / 24 + u * (1 / 120 + u * (1 / 720))
    y = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * y)))
    y *= y
    y *= y
    y *= y
    return y * y


@kernel
def estimate_kappa(values: Array, spans: Array) -> None:
    """Record the kappa of each block that has noise."""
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
    record_dof(span, slopes, at)


@kernel
def soft_threshold(values: Array, slopes: Array, spans: Array, thresholds: Array) -> None:
    """Apply (6.18) to the blocks that took the threshold branch."""
    for b in range(spans.size):
        if spans[b].sigma > 0 and spans[b].branch == Branch.THRESHOLD.value:
            threshold_block(spans[b], values, slopes, thresholds[b])
