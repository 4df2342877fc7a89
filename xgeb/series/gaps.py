"""Series with gaps or uneven steps. Wavelets know only the order of the samples; this adds time."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.noise.model import Noise, Samples
from xgeb.series import trend
from xgeb.series.estimate import Estimate, Wanted

LONG = 32.0  # times the steps around it: such a gap is a break, which nothing leans across


def bridge(
    samples: Samples, noise: Noise, wanted: Wanted, shrink: Callable[[Samples], Estimate]
) -> Estimate:
    """Blend the wavelets' estimate with a smooth curve that is fitted in true time."""
    assert samples.times is not None
    breaks = np.zeros(samples.x.shape, bool)
    _find_breaks(samples.times, samples.lengths, breaks)
    curve = trend.smooth(samples, noise, breaks, wanted.errors)
    level = samples.x - curve.removed
    result = shrink(_joined(samples, level, breaks))
    if breaks.any():
        _charge_for_joins(result, curve, breaks)
    result.mix_in(curve, samples.lengths)
    return result


def _joined(samples: Samples, level: Array, breaks: Array) -> Samples:
    """Shift the stretches between breaks so that their ends meet."""
    if not breaks.any():
        return samples
    jumps = np.diff(level, prepend=level[:, :1]) * breaks
    return dataclasses.replace(samples, x=samples.x - np.cumsum(jumps, axis=1))


def _charge_for_joins(result: Estimate, curve: Estimate, breaks: Array) -> None:
    """Each jump was fitted, and its error stays in the samples near it."""
    noise = result.noise
    result.divergence = result.divergence - breaks.sum(axis=1) * noise.slow_sigma**2
    if result.variance is not None and curve.variance is not None:
        broken = breaks.any(axis=1, keepdims=True)
        result.variance = np.maximum(result.variance, curve.variance * broken)


@kernel
def _find_breaks(times: Array, lengths: Array, breaks: Array) -> None:
    """Mark the sample after each gap that is long beside most of the eight steps around it."""
    for r in range(lengths.size):
        t, n = times[r], lengths[r]
        for i in range(1, n):
            if t[i] - t[i - 1] >= LONG:
                first, last, short = max(i - 4, 1), min(i + 5, n), 0
                for k in range(first, last):
                    short += LONG * (t[k] - t[k - 1]) <= t[i] - t[i - 1]
                breaks[r, i] = 2 * short > last - first - 1
