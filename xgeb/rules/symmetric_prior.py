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
from xgeb.compiled.simd import (
    UNROLLED,
    VECTOR,
    broadcast,
    interleave,
    load,
    load_unrolled,
    load_upto,
    prefetch,
    store,
    store_upto,
    unrolled_length,
    where,
    zero_unrolled,
)
from xgeb.compiled.workspace import aligned
from xgeb.rules.base import Blocks, Branch
from xgeb.rules.common import slopes_start, tally
from xgeb.rules.histograms import BINS, STEP, loudness, measure

KNOTS = (1.2, 2.0, 2.8, 3.6, 4.6, 6.0, 7.5)  # in noise levels; the rule is linear between these
ATOMS = 8  # the prior lives on 0, +-1, ... +-7
ZEROS = (10.0, 4.0)  # pseudo-counts at zero, for the quiet and the loud prior
EM_STEPS = 14  # with momentum, as good as 100 plain steps
FITTED = 1.0  # the degrees of freedom that fitting its priors gives a block, as measured


def shrink(blocks: Blocks, counts: Array, fitted: int, sizes: Array) -> None:
    """Fit two priors to each of the GEB blocks' histograms, and apply their posterior means."""
    values = blocks.values
    counts = counts[: -(-2 * fitted // UNROLLED)]
    ramps = np.empty((len(counts), len(KNOTS) * UNROLLED), values.dtype)
    prior, ahead, ratio = aligned(3 * BINS * UNROLLED, values.dtype).reshape(3, -1)
    _fit(counts, 2 * fitted, *_likelihoods(values.dtype), prior, ahead, ratio, ramps)
    _apply(values, blocks.slopes, blocks.spans, ramps, sizes)


@functools.cache
def _likelihoods(dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    """Return, for each atom: each bin's chance, and f and -f' at each knot."""

    def offsets(x: Array) -> Array:
        atoms = np.arange(ATOMS)
        return np.stack([x[:, None] - atoms, x[:, None] + atoms])

    blurred = 1 + STEP**2 / 6  # linear binning adds to the variance
    binned = np.exp(-(offsets(STEP * np.arange(BINS)) ** 2) / (2 * blurred)).sum(axis=0)
    z = offsets(np.array(KNOTS))
    density = np.exp(-(z**2) / 2).sum(axis=0)
    removed = (z * np.exp(-(z**2) / 2)).sum(axis=0)
    removed[-1] = 0  # the rule joins t(x) = x at the last knot
    return binned.astype(dtype), density.astype(dtype), removed.astype(dtype)


@kernel
def _fit(
    counts: Array,
    priors: int,
    binned: Array,
    density: Array,
    removed: Array,
    prior: Array,
    ahead: Array,
    ratio: Array,
    ramps: Array,
) -> None:
    """Run EM for a strip of priors at a time, and write their rules."""
    zero = zero_unrolled(counts)
    at_zero = interleave(zero + ZEROS[0], zero + ZEROS[1])[0]
    for first in range(0, priors, unrolled_length(counts)):
        group = first // UNROLLED
        lane = first % UNROLLED
        own = counts[group, lane:]
        # Weights are left as expected counts: neither EM nor the rule depends on their sum.
        for a in range(ATOMS):
            store(prior, a * UNROLLED, zero + (1 if a else ATOMS))
            store(ahead, a * UNROLLED, zero + (1 if a else ATOMS))
        for _ in range(EM_STEPS):
            for k in range(BINS):
                store(
                    ratio, k * UNROLLED, load_unrolled(own, k * UNROLLED) / _mixed(binned, k, ahead)
                )
            for a in range(ATOMS):
                gain = zero
                for k in range(BINS):
                    gain += binned[k, a] * load_unrolled(ratio, k * UNROLLED)
                added = zero + 1e-9 if a else at_zero  # the floor keeps denormals away
                old = load_unrolled(prior, a * UNROLLED)
                new = load_unrolled(ahead, a * UNROLLED) * gain + added
                store(prior, a * UNROLLED, new)
                # Momentum: about (new / old)^(3/4), and never more than sevenfold.
                store(ahead, a * UNROLLED, new * (old + 7 * new) / (7 * old + new))
        _write_ramps(density, removed, prior, ramps[group, lane:])


@helper
def _mixed(table: Array, k: int, weights: Array) -> Any:
    mixed = zero_unrolled(table)
    for a in range(ATOMS):
        mixed += table[np.uint64(k), a] * load_unrolled(weights, a * UNROLLED)
    return mixed


@inlined
def _write_ramps(density: Array, removed: Array, prior: Array, ramps: Array) -> None:
    """Write x - t(x) = -f'/f, (2.6), as a sum of ramps from the origin. Each ends at a knot."""
    knot = 0.0
    height = zero_unrolled(prior)
    for k in range(len(KNOTS)):
        reached = _mixed(removed, k, prior) / _mixed(density, k, prior)
        slope = (reached - height) / (KNOTS[k] - knot)
        store(ramps, k * UNROLLED, slope)
        if k:
            store(ramps, (k - 1) * UNROLLED, load_unrolled(ramps, (k - 1) * UNROLLED) - slope)
        knot = KNOTS[k]
        height = reached


@kernel
def _apply(values: Array, slopes: Array, spans: Array, ramps: Array, sizes: Array) -> None:
    """Sum each value's ramps: that vectorises, and takes a quarter of the time of a look-up."""
    fit = 0
    for span in spans:
        if span.branch != Branch.GEB.value:
            continue
        own = ramps[fit // UNROLLED, fit % UNROLLED :]
        fit = fit + 2
        for k in range(len(KNOTS)):
            own[k * UNROLLED + 1] -= own[
                k * UNROLLED
            ]  # the loud rule, as what it adds to the quiet one
        start = span.start
        stop = span.stop
        sigma = span.sigma
        at, n, gap = measure(span, values, start, stop, ZERO + 1, sizes)
        first = slopes_start(span, values, slopes)
        for i in range(0, n, VECTOR):
            prefetch(values, stop + i)  # the next block
            size = load(sizes, at + i)
            loud = loudness(sizes, at + i, gap)
            rise = offset = broadcast(values.dtype.type(0))
            for k in range(len(KNOTS)):
                ramp = own[k * UNROLLED] + loud * own[k * UNROLLED + 1]
                rising = size < KNOTS[k]
                rise = where(rising, rise + ramp, rise)
                offset = where(rising, offset + ramp * KNOTS[k], offset)
            removed = sigma * (rise * size - offset)
            negative = load_upto(values, start + i, stop, 0) < 0
            store_upto(values, start + i, stop, where(negative, -removed, removed))
            store_upto(slopes, first + i, first + n, 1 - rise)
        tally(span, slopes, first)
        span.taken -= FITTED
