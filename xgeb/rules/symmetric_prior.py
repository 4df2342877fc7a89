"""Posterior means under symmetric maximum-likelihood priors, for many blocks at once.

Each block is split in two, as (2.3) allows: values with quiet neighbours and values with loud
ones. The neighbours' noise is independent of the value's, so the split does not bias its rule.
Membership is graded, which keeps the result continuous in the data.

Each prior is the nonparametric maximum-likelihood estimate (NPMLE) on a fixed grid, fitted by EM
to one of `histograms`. Every table here has their layout: one prior in each SIMD lane.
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
from xgeb.rules.common import record_dof, slopes_start
from xgeb.rules.histograms import (
    BIN_WIDTH,
    BINS,
    KINDS,
    LOUD,
    QUIET,
    loudness,
    of_block,
    rows_for,
    write_magnitudes,
)

KNOTS = (1.2, 2.0, 2.8, 3.6, 4.6, 6.0, 7.5)  # in sigmas; the rule is linear between these
ATOMS = 8  # the prior lives on 0, +-1, ... +-7 sigmas
# Pseudo-counts at zero. More of them remove more noise from a small block, and more signal.
QUIET_ZEROS = 10.0
LOUD_ZEROS = 4.0
SMALLEST_WEIGHT = 1e-9  # of any other atom; keeps denormals away, which are slow
EM_STEPS = 14  # with momentum, as good as 100 plain steps
# Momentum multiplies a weight by (1 + 7 r) / (7 + r), where r is its growth in the last step. That
# is about r^(3/4), and never more than this.
MOMENTUM = 7
PRIOR_DOF = 1.0  # the degrees of freedom that fitting its priors gives a block, as measured


def shrink(blocks: Blocks, counts: Array, binned: int, magnitudes: Array) -> None:
    """Fit two priors to each of the `binned` blocks, and apply their posterior means."""
    dtype = blocks.values.dtype
    counts = counts[: rows_for(binned)]
    ramps = np.empty((len(counts), len(KNOTS) * UNROLLED), dtype)
    at_bins, density, derivative = _likelihoods(dtype)
    prior, extrapolated, ratio = aligned(3 * BINS * UNROLLED, dtype).reshape(3, -1)
    _fit(counts, KINDS * binned, at_bins, density, derivative, prior, extrapolated, ratio, ramps)
    _apply(blocks.values, blocks.slopes, blocks.spans, ramps, magnitudes)


@functools.cache
def _likelihoods(dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    """Return each atom's likelihood at each bin, and its density f and -f' at each knot."""

    def offsets(x: Array) -> Array:
        atoms = np.arange(ATOMS)
        return np.stack([x[:, None] - atoms, x[:, None] + atoms])

    binned_variance = 1 + BIN_WIDTH**2 / 6  # linear binning adds to it
    z = offsets(BIN_WIDTH * np.arange(BINS))
    at_bins = np.exp(-(z**2) / (2 * binned_variance)).sum(axis=0)
    z = offsets(np.array(KNOTS))
    density = np.exp(-(z**2) / 2).sum(axis=0)
    derivative = (z * np.exp(-(z**2) / 2)).sum(axis=0)
    derivative[-1] = 0  # the rule joins t(x) = x at the last knot
    return at_bins.astype(dtype), density.astype(dtype), derivative.astype(dtype)


@kernel
def _fit(
    counts: Array,
    priors: int,
    at_bins: Array,
    density: Array,
    derivative: Array,
    prior: Array,
    extrapolated: Array,
    ratio: Array,
    ramps: Array,
) -> None:
    """Run EM for one unrolled SIMD vector of priors at a time, and write their rules."""
    zero = zero_unrolled(counts)
    pseudo_counts, _ = interleave(zero + QUIET_ZEROS, zero + LOUD_ZEROS)
    for first in range(0, priors, unrolled_length(counts)):
        row = first // UNROLLED
        lane = first % UNROLLED
        histogram = counts[row, lane:]
        # Weights are left as expected counts: neither EM nor the rule depends on their sum.
        for atom in range(ATOMS):
            initial = zero + (ATOMS if atom == 0 else 1)
            store(prior, atom * UNROLLED, initial)
            store(extrapolated, atom * UNROLLED, initial)
        for _step in range(EM_STEPS):
            for k in range(BINS):
                observed = load_unrolled(histogram, k * UNROLLED)
                store(ratio, k * UNROLLED, observed / _mixture(at_bins, k, extrapolated))
            for atom in range(ATOMS):
                gain = zero
                for k in range(BINS):
                    gain += at_bins[k, atom] * load_unrolled(ratio, k * UNROLLED)
                added = pseudo_counts if atom == 0 else zero + SMALLEST_WEIGHT
                old = load_unrolled(prior, atom * UNROLLED)
                new = load_unrolled(extrapolated, atom * UNROLLED) * gain + added
                ahead = new * (old + MOMENTUM * new) / (MOMENTUM * old + new)
                store(prior, atom * UNROLLED, new)
                store(extrapolated, atom * UNROLLED, ahead)
        _write_ramps(density, derivative, prior, ramps[row, lane:])


@helper
def _mixture(table: Array, k: int, weights: Array) -> Any:
    """Return the sum over the atoms of table[k, atom] times the atom's weight."""
    total = zero_unrolled(table)
    for atom in range(ATOMS):
        total += table[np.uint64(k), atom] * load_unrolled(weights, atom * UNROLLED)
    return total


@inlined
def _write_ramps(density: Array, derivative: Array, prior: Array, ramps: Array) -> None:
    """Write the residual x - t(x) = -f'/f, (2.6), as a sum of ramps[k] min(|x| - KNOTS[k], 0)."""
    previous_knot = 0.0
    previous_residual = zero_unrolled(prior)
    for k in range(len(KNOTS)):
        residual = _mixture(derivative, k, prior) / _mixture(density, k, prior)
        slope = (residual - previous_residual) / (KNOTS[k] - previous_knot)
        store(ramps, k * UNROLLED, slope)
        if k > 0:  # a ramp is the drop in slope at its knot
            store(ramps, (k - 1) * UNROLLED, load_unrolled(ramps, (k - 1) * UNROLLED) - slope)
        previous_knot = KNOTS[k]
        previous_residual = residual


@kernel
def _apply(values: Array, slopes: Array, spans: Array, ramps: Array, magnitudes: Array) -> None:
    """Sum each value's ramps: that vectorises, and takes a quarter of the time of a look-up."""
    block = 0
    for span in spans:
        if span.branch != Branch.GEB.value:
            continue
        rule = of_block(ramps, block)
        block += 1
        for k in range(len(KNOTS)):  # keep only what the loud rule adds to the quiet one
            rule[k * UNROLLED + LOUD] -= rule[k * UNROLLED + QUIET]
        start = span.start
        stop = span.stop
        sigma = span.sigma
        at, n, gap = write_magnitudes(span, values, start, stop, ZERO + 1, magnitudes)
        first = slopes_start(span, values, slopes)
        for i in range(0, n, VECTOR):
            prefetch(values, stop + i)  # the next block
            magnitude = load(magnitudes, at + i)
            grade = loudness(magnitudes, at + i, gap)
            slope = offset = broadcast(values.dtype.type(0))
            for k in range(len(KNOTS)):
                ramp = rule[k * UNROLLED + QUIET] + grade * rule[k * UNROLLED + LOUD]
                below_knot = magnitude < KNOTS[k]
                slope = where(below_knot, slope + ramp, slope)
                offset = where(below_knot, offset + ramp * KNOTS[k], offset)
            residual = sigma * (slope * magnitude - offset)
            negative = load_upto(values, start + i, stop, 0) < 0
            store_upto(values, start + i, stop, where(negative, -residual, residual))
            store_upto(slopes, first + i, first + n, 1 - slope)
        record_dof(span, slopes, first)
        span.residual_dof -= PRIOR_DOF
