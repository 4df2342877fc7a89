"""The discrete wavelet transform (DWT) of a tile, stationary or decimated, and its inverse."""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import pywt

from xgeb.arrays import Array
from xgeb.compiled import workspace
from xgeb.compiled.jit import kernel
from xgeb.rules.base import SPAN, Blocks
from xgeb.wavelets import dwt, swt


@functools.cache
def filter_shape(wavelet: str) -> Array:
    """Return the filters' length, their two centres, and the widest stride that is kept."""
    low, high = np.array(pywt.Wavelet(wavelet).filter_bank[:2])
    taps = np.arange(low.size)
    # Short filters leave rough approximations, which need more samples to be interpolated.
    if low.size <= 4:
        widest = 8
    elif low.size < 16:
        widest = 4
    else:
        widest = 2
    return np.array([low.size, taps @ low**2, taps @ high**2, widest]).round(6)


@functools.cache
def _taps(wavelet: str, kernels: ModuleType, dtype: np.dtype[Any], power: int) -> list[Array]:
    """Return the forward and the inverse taps, each as [filter, tap], raised to a power."""
    low, high = np.array(pywt.Wavelet(wavelet).filter_bank[:2]) ** power
    return [np.array(taps, dtype) for taps in kernels.arrange(low, high)]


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
        *,
        invariant: bool = True,
        periodic: bool = False,
    ) -> None:
        self.wavelet = wavelet
        self.variances: Array | None = None  # of each coefficient, once they are equalised
        self._equalised = np.zeros(len(x), bool)
        self._kernels = swt if invariant else dwt
        self._periodic = periodic
        self._shape = x.shape
        self._dtype = x.dtype
        self._levels = np.zeros((len(depths), depths.max()), dwt.LEVEL)
        self.spans: Array = np.zeros(self._levels.shape, SPAN)
        self.spans["spacing"] = 1
        self._size, scratch_size = self._kernels.lay_out(
            lengths, depths, filter_shape(wavelet), periodic, self._levels, self.spans
        )
        self._scratch = workspace.empty((scratch_size,), x.dtype)
        # A quarter of the scratch holds any one level.
        slopes = workspace.empty((min(scratch_size // 4, self._size),), x.dtype)
        self.blocks = Blocks(self._forward(x, 1), slopes, self.spans.ravel(), scratch=self._scratch)

    def _forward(self, x: Array, power: int) -> Array:
        taps, _ = _taps(self.wavelet, self._kernels, self._dtype, power)
        out = workspace.empty((self._size,), self._dtype)
        self._kernels.forward(x, self._levels, self.spans, taps, self._periodic, out, self._scratch)
        return out

    def _inverse(self, values: Array, power: int, out: Array) -> Array:
        _, taps = _taps(self.wavelet, self._kernels, self._dtype, power)
        layout = self._levels, self.spans
        self._kernels.inverse(values, *layout, taps, self._periodic, out, self._scratch)
        return out

    def inverse(self) -> Array:
        """Return the series that have these details and nothing coarser; junk past their ends.

        This uses the coefficients up, so that the next transform gets their memory.
        """
        if self.variances is not None:
            _rescale(self.blocks.values, self.variances, self.spans, self._equalised, False)
        series = self._inverse(self.blocks.values, 1, workspace.empty(self._shape, self._dtype))
        del self.blocks, self.variances, self._scratch
        return series

    def is_plain(self, wavelet: str) -> bool:
        """Return whether this is that wavelet's stationary transform, with reflected ends."""
        return self.wavelet == wavelet and self._kernels is swt and not self._periodic

    def keep_slopes(self) -> None:
        """Have the rule leave every coefficient's slope, and not only each level's sum."""
        self.blocks.slopes = workspace.empty((self._size,), self._dtype)

    def finest(self) -> tuple[Array, Array]:
        """Return the coefficients, and each series' span of the finest, which are mostly noise."""
        return self.blocks.values, self.spans[:, 0]

    def collect_variance(self, per_sample: Array) -> Array:
        """Return the variance that each coefficient's squared filter collects."""
        return self._forward(per_sample, 2)

    def spread_variance(self, per_coefficient: Array) -> Array:
        """Return the variance that independent errors in the coefficients give each sample."""
        return self._inverse(per_coefficient, 2, np.zeros(self._shape, self._dtype))

    def equalise(self, per_sample: Array, rows: Array) -> None:
        """Divide the coefficients of the marked series by the roots of their variances."""
        self.variances = self.collect_variance(per_sample)
        self._equalised = rows
        _rescale(self.blocks.values, self.variances, self.spans, rows, True)

    def divergence(self) -> Array:
        """Return the covariance of the noise with the residual, summed along each series."""
        spans = self.spans
        if self.variances is not None:
            spans = spans.copy()
            _weigh_residual_dof(self.blocks.slopes, self.variances, spans.ravel())
        by_level = spans["residual_dof"] * spans["sigma"] ** 2
        return np.asarray(sum(by_level.T))  # in order, whatever the tile's depth


@kernel
def _weigh_residual_dof(slopes: Array, variances: Array, spans: Array) -> None:
    """Weight each coefficient's part in `residual_dof` by its variance."""
    for span in spans:
        if span.sigma > 0:
            slope = slopes[span.first : span.last]
            variance = variances[span.first : span.last]
            weighted = plain = collected = 0.0
            for i in range(slope.size):
                weighted += (1.0 - slope[i]) * variance[i]
                plain += 1.0 - slope[i]
                collected += variance[i]
            fitted = (
                plain / span.spacing - span.residual_dof
            )  # what the rule counted beyond its slopes
            span.residual_dof = weighted / span.spacing - fitted * collected / slope.size


@kernel
def _rescale(values: Array, variances: Array, spans: Array, rows: Array, divide: bool) -> None:
    for r in range(rows.size):
        if not rows[r]:
            continue
        for span in spans[r]:
            x = values[span.start : span.stop]
            variance = variances[span.start : span.stop]
            for i in range(x.size):
                x[i] = x[i] / np.sqrt(variance[i]) if divide else x[i] * np.sqrt(variance[i])
