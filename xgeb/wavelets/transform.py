"""The wavelet coefficients of a tile, and the way back."""

import functools
from typing import Any

import numpy as np
import pywt

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.compiled.workspace import Workspace
from xgeb.rules.base import SPAN, Blocks
from xgeb.wavelets import decimated, stationary
from xgeb.wavelets.levels import LEVEL


@functools.cache
def filter_shape(wavelet: str) -> Array:
    """Return the filters' length, their two centres, and the widest stride that is kept."""
    low, high = np.array(pywt.Wavelet(wavelet).filter_bank[:2])
    taps = np.arange(low.size)
    # Short filters leave rough approximations, which need more samples to be interpolated.
    widest = 8 if low.size <= 4 else 4 if low.size < 16 else 2
    return np.array([low.size, taps @ low**2, taps @ high**2, widest]).round(6)


@functools.cache
def _taps(wavelet: str, kernels: Any, dtype: np.dtype[Any], power: int) -> tuple[Array, ...]:
    """Return the forward and inverse taps, each as [filter, tap]."""
    low, high = np.array(pywt.Wavelet(wavelet).filter_bank[:2]) ** power
    return tuple(np.array(way, dtype) for way in kernels.arrange(low, high))


class Transform:
    """One wavelet's detail coefficients of every series in a tile.

    `spans[r, j]` locates level j + 1 of series r in `blocks.values`.
    """

    def __init__(
        self,
        x: Array,
        lengths: Array,
        wavelet: str,
        depths: Array,
        space: Workspace,
        *,
        invariant: bool = True,
        periodic: bool = False,
        name: str = "",
    ) -> None:
        self.wavelet = wavelet
        self._kernels = stationary if invariant else decimated
        self._plain = _taps(wavelet, self._kernels, space.dtype, 1)
        self._squared = _taps(wavelet, self._kernels, space.dtype, 2)
        self._periodic = periodic
        self._space = space
        self._levels = np.zeros((len(depths), depths.max()), LEVEL)
        self.spans = np.zeros(self._levels.shape, SPAN)
        self.spans["spacing"] = 1
        size, scratch = self._kernels.lay_out(
            lengths, depths, filter_shape(wavelet), self._periodic, self._levels, self.spans
        )
        self._scratch = space.take("scratch", scratch)
        values = space.take(f"{name}values", size)
        slopes = space.take("slopes", min(scratch // 4, size))
        self.blocks = Blocks(values, slopes, self.spans.ravel(), scratch=self._scratch)
        self._run(self._kernels.forward, x, self._plain[0], values)

    def _run(self, function: Any, source: Array, taps: Any, target: Array) -> None:
        function(source, self._levels, self.spans, taps, self._periodic, target, self._scratch)

    def is_plain(self, wavelet: str) -> bool:
        """Return whether this is that wavelet's stationary transform, with reflected ends."""
        return self.wavelet == wavelet and self._kernels is stationary and not self._periodic

    def keep_slopes(self) -> None:
        """Have the rule leave every coefficient's slope, and not only each level's sum."""
        self.blocks.slopes = self._space.take("slopes", self.blocks.values.size)

    def finest(self) -> tuple[Array, Array]:
        """Return values that are mostly noise, and each series' span of them."""
        return self.blocks.values, self.spans[:, 0]

    def removed(self, out: Array) -> None:
        """Write what the rule took from each series."""
        self._run(self._kernels.inverse, self.blocks.values, self._plain[1], out)

    def collect_variance(self, per_sample: Array) -> Array:
        """Return the variance that each coefficient's squared filter collects."""
        collected = self._space.take("variances", self.blocks.values.size)
        self._run(self._kernels.forward, per_sample, self._squared[0], collected)
        return collected

    def divide_by(self, variances: Array, rows: Array) -> None:
        """Divide the coefficients of these series by the root of their variances."""
        _rescale(self.blocks.values, variances, self.spans, rows, True)

    def multiply_by(self, variances: Array, rows: Array) -> None:
        """Undo `divide_by`."""
        _rescale(self.blocks.values, variances, self.spans, rows, False)

    def spread_variance(self, per_coefficient: Array, out: Array) -> None:
        """Write the variance that independent errors in the coefficients give each sample."""
        self._run(self._kernels.inverse, per_coefficient, self._squared[1], out)

    def divergence(self, variances: Array | None) -> Array:
        """Return the covariance of the noise with what is removed, summed along each series."""
        if variances is not None:
            _weigh_taken(self.blocks.slopes, variances, self.blocks.spans)
        by_level = self.spans["taken"] * self.spans["sigma"] ** 2
        return np.asarray(sum(by_level.T))  # in order, whatever the tile's depth


@kernel
def _weigh_taken(slopes: Array, variances: Array, spans: Array) -> None:
    for span in spans:
        if span.sigma > 0:
            slope, variance = slopes[span.first : span.last], variances[span.first : span.last]
            weighted = plain = collected = 0.0
            for i in range(slope.size):
                weighted += (1.0 - slope[i]) * variance[i]
                plain += 1.0 - slope[i]
                collected += variance[i]
            fitted = plain / span.spacing - span.taken  # what the rule counted beyond its slopes
            span.taken = weighted / span.spacing - fitted * collected / slope.size


@kernel
def _rescale(values: Array, variances: Array, spans: Array, rows: Array, divide: bool) -> None:
    for r in range(rows.size):
        for j in range(spans.shape[1] if rows[r] else 0):
            start, stop = spans[r, j].start, spans[r, j].stop
            x, variance = values[start:stop], variances[start:stop]
            for i in range(x.size):
                x[i] = x[i] / np.sqrt(variance[i]) if divide else x[i] * np.sqrt(variance[i])
