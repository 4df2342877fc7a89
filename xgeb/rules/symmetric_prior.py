"""Posterior means under symmetric maximum-likelihood priors, for many blocks at once.

Each block is split in two, as (2.3) allows: values with quiet neighbours and values with loud
ones. The neighbours' noise is independent of the value's, so the split does not bias its rule.
Membership is graded, which keeps the result continuous in the data.
"""

import functools
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import ZERO, helper, inlined, kernel
from xgeb.rules.base import Blocks, Branch
from xgeb.rules.common import slopes_of, tally

# All in noise levels. Finer grids lower the error by less than 0.5%.
BINS, STEP = 16, 0.5  # |x| is binned at 0, 0.5, ... 7.5
KNOTS = (1.2, 2.0, 2.8, 3.6, 4.6, 6.0, 7.5)  # the rule is linear between these
ATOMS = 8  # the prior lives on 0, +-1, ... +-7
QUIET, LOUD = 1.0, 8.0  # the neighbours' mean square at which membership is complete
ZEROS = (10.0, 4.0)  # pseudo-counts at zero, for the quiet and the loud prior
EM_STEPS = 14  # with momentum, as good as 100 plain steps
FITTED = 1.0  # the degrees of freedom that fitting its priors gives a block, as measured
LANES = 32  # priors fitted side by side, in vector registers
BATCH = 512  # values binned at a time
ENOUGH = 256  # with this many values to learn from, the dependent ones between add nothing


def buffers(blocks: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """Return empty histograms for `count`, as [group, bin, lane], and its scratch."""
    return np.zeros((-(-2 * blocks // LANES), BINS, LANES), dtype), np.empty(BATCH, dtype)


def shrink(blocks: Blocks, counts: Array, fitted: int) -> None:
    """Fit two priors to each of the GEB blocks' histograms, and apply their posterior means."""
    values, slopes, spans = blocks.values, blocks.slopes, blocks.spans
    counts = counts[: -(-2 * fitted // LANES)]
    heights = np.empty((len(counts), len(KNOTS), LANES), values.dtype)
    _fit(
        counts,
        *_likelihoods(values.dtype),
        np.empty((3 * ATOMS + BINS) * LANES, values.dtype),
        heights,
    )
    _apply(values, slopes, spans, heights, np.empty((2, len(KNOTS)), values.dtype))


@functools.cache
def _likelihoods(dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    """Return, for each atom: each bin's chance, and f and -f' at each knot."""

    def offsets(x: Array) -> Array:
        atoms = np.arange(ATOMS)
        return np.stack([x[:, None] - atoms, x[:, None] + atoms])

    blurred = 1 + STEP**2 / 6  # linear binning adds to the variance
    binned = np.exp(-(offsets(STEP * np.arange(BINS)) ** 2) / (2 * blurred)).sum(axis=0)
    z = offsets(np.array(KNOTS))
    density, removed = np.exp(-(z**2) / 2).sum(axis=0), (z * np.exp(-(z**2) / 2)).sum(axis=0)
    removed[-1] = 0  # the rule joins t(x) = x at the last knot
    return binned.astype(dtype), density.astype(dtype), removed.astype(dtype)


@inlined
def sample(span: Any, values: Array, slopes: Array) -> tuple[Array, int]:
    """Return the |x| that a block's rule is learned from, and the spacing of independent ones."""
    x, per_sigma = values[span.first : span.last], values.dtype.type(1 / span.sigma)
    stride = 1
    while not span.cyclic and stride < span.spacing and x.size >= 2 * stride * ENOUGH:
        stride *= 2
    sizes = slopes_of(span, values, slopes)[: x.size // stride]  # free until the rule is applied
    if stride == 1:
        for i in range(sizes.size):
            sizes[i] = abs(x[i]) * per_sigma
    elif stride == 2:  # as a constant it vectorises
        for i in range(sizes.size):
            sizes[i] = abs(x[2 * i]) * per_sigma
    else:
        for i in range(sizes.size):
            sizes[i] = abs(x[np.uint64(i * stride)]) * per_sigma
    return sizes, span.spacing // stride


@helper
def _grade(x: Array, per_sigma: Any, gap: int, cyclic: bool, start: int, loudness: Array) -> None:
    """Grade x[start:]: 0 for quiet neighbours, 1 for loud ones, and a straight line between."""
    real, gap = x.dtype.type, min(gap, x.size // 2)
    stop = start + loudness.size
    # At an open end, the one neighbour counts twice.
    for low, high, before, after in (
        (start, min(gap, stop), x.size - gap if cyclic else gap, gap),
        (max(start, gap), min(x.size - gap, stop), -gap, gap),
        (max(start, x.size - gap), stop, -gap, gap - x.size if cyclic else -gap),
    ):
        left, right, grades = x[low + before :], x[low + after :], loudness[low - start :]
        for i in range(high - low):
            a, b = left[i] * per_sigma, right[i] * per_sigma
            grade = (a * a + b * b - real(2 * QUIET)) * real(0.5 / (LOUD - QUIET))
            grades[i] = min(max(grade, real(0)), real(1))


@inlined
def count(span: Any, sizes: Array, gap: int, batch: Array, counts: Array, index: Any) -> None:
    """Bin a block's sample with linear weights, scaled to the number of independent values.

    Each bin is one sum over the values. That vectorises, and beats adding values to their bins.
    """
    real = sizes.dtype.type
    weight = real((span.last - span.first) / (span.spacing * sizes.size))
    bins, lane = counts[2 * index // LANES], 2 * index % LANES
    for start in range(0, sizes.size, BATCH):
        size = sizes[start : start + BATCH]
        loudness = batch[: size.size]
        _grade(sizes, real(1), gap, span.cyclic, start, loudness)
        every_before = loud_before = real(0)
        for k in range(-1, BINS):  # the weight past the last bin, less that past this one
            every = loud = real(0)
            for i in range(size.size if k < BINS - 1 else 0):
                past = min(max(size[i] * real(1 / STEP) - real(k), real(0)), real(1))
                every += past
                loud += past * loudness[i]
            if k >= 0:
                in_loud = max(loud_before - loud, real(0))
                bins[k, lane] += weight * max(every_before - every - in_loud, real(0))
                bins[k, lane + 1] += weight * in_loud
            if every == 0:
                break
            every_before, loud_before = every, loud


@kernel
def _fit(
    counts: Array, binned: Array, density: Array, removed: Array, scratch: Array, heights: Array
) -> None:
    """Run EM for the priors, and write x - t(x) = -f'/f, (2.6), at the knots."""
    real, cells = counts.dtype.type, ATOMS * LANES
    # Weights are left as expected counts: neither EM nor the rule depends on their sum.
    prior, ahead, added, ratio = (
        scratch,
        scratch[cells:],
        scratch[2 * cells :],
        scratch[3 * cells :],
    )
    for i in range(cells):
        added[i] = ZEROS[i % 2] if i < LANES else 1e-9  # the floor keeps denormals away
    for group in range(len(counts)):
        for i in range(cells):
            prior[i] = ahead[i] = ATOMS if i < LANES else 1
        for _ in range(EM_STEPS):
            for k in range(BINS):
                for lane in range(LANES):
                    f = real(0)
                    for a in range(ATOMS):
                        f += binned[k, a] * ahead[a * LANES + lane]
                    ratio[k * LANES + lane] = counts[group, k, lane] / f
            for a in range(ATOMS):
                for lane in range(LANES):
                    gain, i = real(0), a * LANES + lane
                    for k in range(BINS):
                        gain += binned[k, a] * ratio[k * LANES + lane]
                    old, new = prior[i], ahead[i] * gain + added[i]
                    # Momentum: about (new / old)^(3/4), and never more than sevenfold.
                    prior[i], ahead[i] = new, new * (old + real(7) * new) / (real(7) * old + new)
        for k in range(len(KNOTS)):
            for lane in range(LANES):
                f = descent = real(0)
                for a in range(ATOMS):
                    f += density[k, a] * prior[a * LANES + lane]
                    descent += removed[k, a] * prior[a * LANES + lane]
                heights[group, k, lane] = descent / f


@helper
def _as_ramps(heights: Array, ramps: Array) -> None:
    """Write a broken line from the origin as a sum of ramps, each of which ends at a knot."""
    knot = height = 0.0
    for k in range(ramps.size):
        ramps[k] = (heights[k] - height) / (KNOTS[k] - knot)
        knot, height = KNOTS[k], heights[k]
        if k:
            ramps[k - 1] -= ramps[k]


@kernel
def _apply(values: Array, slopes: Array, spans: Array, heights: Array, ramps: Array) -> None:
    """Sum each value's ramps: that vectorises, and takes a quarter of the time of a look-up."""
    real = values.dtype.type
    fit = 0
    for span in spans:
        if span.branch != Branch.GEB.value:
            continue
        x, slope = values[span.start : span.stop], slopes_of(span, values, slopes)
        quiet, louder = ramps[0], ramps[1]
        _as_ramps(heights[fit // LANES, :, fit % LANES], quiet)
        _as_ramps(heights[fit // LANES, :, fit % LANES + 1], louder)
        for k in range(len(KNOTS)):
            louder[k] -= quiet[k]
        fit += 2
        per_sigma, sigma = real(1 / span.sigma), real(span.sigma)
        _grade(x, per_sigma, span.spacing, span.cyclic, ZERO, slope)
        for i in range(x.size):
            size, loudness = min(abs(x[i]) * per_sigma, real(KNOTS[-1])), slope[i]
            rise = offset = real(0)
            for k in range(len(KNOTS)):
                ramp = quiet[k] + loudness * louder[k]
                ramp = ramp if size < real(KNOTS[k]) else real(0)
                rise += ramp
                offset += ramp * real(KNOTS[k])
            removed = sigma * (rise * size - offset)
            x[i] = removed if x[i] >= 0 else -removed
            slope[i] = real(1) - rise
        tally(span, slope)
        span.taken -= FITTED
