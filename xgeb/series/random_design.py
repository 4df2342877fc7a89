"""The paper's estimator for samples at arbitrary positions: section 4.2."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.noise import scale
from xgeb.noise.model import Noise, Samples
from xgeb.rules.base import SPAN, Blocks
from xgeb.series import stderr
from xgeb.series.core import wavelet_shrinkage
from xgeb.series.estimate import Estimate, Extras
from xgeb.settings import Settings, cutoff_cells


@dataclasses.dataclass
class _Level:
    """One level of (4.6), times sqrt(N), so that its noise is that of a sample."""

    occupied: Array  # delta: both halves of the cell hold samples
    statistics: Array
    leverage: Array  # how much of its own noise an unshrunk statistic returns to the samples


def denoise(samples: Samples, positions: Array, settings: Settings, extras: Extras) -> Estimate:
    """Form the Haar statistics of each series, shrink them level by level, and sum them again."""
    depths = settings.depth(samples.lengths)
    usable = depths > 0
    for r in np.flatnonzero(usable):
        usable[r] = positions[r, samples.lengths[r] - 1] > positions[r, 0]
    noise = _fit_noise(samples, usable).only(usable, samples.x.dtype)
    estimate = Estimate.unchanged(samples.x, noise, extras, wavelets=1)
    spans = np.zeros((len(depths), depths.max(initial=0)), SPAN)
    for r in np.flatnonzero(noise.sigma):
        n = samples.lengths[r]
        y = samples.x[r, :n]
        cell = _finest_cells(positions[r, :n])
        levels = haar_statistics(y, cell)
        blocks = _blocks(levels[: depths[r]], spans[r, : depths[r]], noise.sigma[r], y)
        if extras.watcher is not None:
            extras.watcher("haar", blocks.values, blocks.spans[None])
        settings.method.shrink(blocks)
        signal, dof = _synthesise(levels, blocks, y)
        estimate.residual[r, :n] = y - signal[cell]
        estimate.divergence[r] = (n - dof) * noise.sigma[r] ** 2
    estimate.note_levels(spans)
    if extras.variance and noise.sigma.any():
        judge = wavelet_shrinkage(samples, noise, stderr.reference(settings), Extras(variance=True))
        stderr.judge_by(estimate, judge)
    return estimate


def _fit_noise(samples: Samples, usable: Array) -> Noise:
    """Return the MAD of the differences between neighbouring samples, which are mostly noise."""
    if not usable.any():
        return Noise.none(usable.size, correlated=False)
    if samples.known is not None:
        return samples.known
    rows, width = samples.x.shape
    x = np.where(valid_mask(samples.lengths, width), samples.x, 0)
    differences = np.diff(x).ravel() * x.dtype.type(np.sqrt(0.5))
    first = np.arange(rows) * (width - 1)
    last = first + np.where(usable, samples.lengths - 1, 0)
    sigma = scale.above_round_off(scale.mad(differences, first, last), samples.x, samples.lengths)
    return Noise.constant(np.where(samples.rounding.held, 0, sigma))


def _finest_cells(positions: Array) -> Array:
    """Return each sample's cell among the 2^(J+1) finest, which are open on the left."""
    cells = int(cutoff_cells(np.array(positions.size)))
    share = (positions - positions[0]) / (positions[-1] - positions[0])
    return np.maximum(np.ceil(share * cells).astype(int) - 1, 0)


def haar_statistics(y: Array, cell: Array) -> list[_Level]:
    """Return (4.6) for the levels J down to 0. The last sample lies in the last cell."""
    counts = np.bincount(cell)
    sums = np.bincount(cell, y)
    levels = []
    while counts.size > 1:
        occupied = (counts[::2] > 0) & (counts[1::2] > 0)
        left = counts[::2][occupied]
        right = counts[1::2][occupied]
        spread = np.sqrt(1 / left + 1 / right)
        statistics = (sums[::2][occupied] / left - sums[1::2][occupied] / right) / spread
        levels.append(_Level(occupied, statistics, 2 * np.sqrt(occupied.size / y.size) / spread))
        counts = counts[::2] + counts[1::2]
        sums = sums[::2] + sums[1::2]
    return levels


def _blocks(levels: list[_Level], spans: Array, sigma: float, y: Array) -> Blocks:
    """Lay the levels end to end for the rule, and describe each in `spans`."""
    sizes = np.array([level.statistics.size for level in levels])
    spans["stop"] = spans["last"] = np.cumsum(sizes)
    spans["start"] = spans["first"] = spans["stop"] - sizes
    spans["spacing"] = 1
    spans["total"] = y.size
    spans["sigma"] = np.where(sizes > 0, sigma, 0)
    values = np.concatenate([level.statistics for level in levels]).astype(y.dtype)
    return Blocks(values, np.ones_like(values), spans)


def _synthesise(levels: list[_Level], shrunk: Blocks, y: Array) -> tuple[Array, float]:
    """Return (1.7) in each finest cell, with the coefficients (4.8), and its degrees of freedom."""
    signal = np.array([y.mean(dtype=float)])
    dof = 1.0
    for j, level in reversed(list(enumerate(levels))):
        kept = level.statistics
        leverage = level.leverage
        if j < shrunk.spans.size:
            where = slice(shrunk.spans[j]["start"], shrunk.spans[j]["stop"])
            kept = kept - shrunk.values[where]
            leverage = leverage * shrunk.slopes[where]
        step = np.zeros(signal.size)
        step[level.occupied] = kept * np.sqrt(signal.size / y.size)
        signal = np.stack([signal + step, signal - step], axis=1).ravel()
        dof += leverage.sum()
    return signal, dof
