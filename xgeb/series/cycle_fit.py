"""What the fit of the cycles means for an estimate: its error, and a better fit after denoising."""

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.cycles import detect
from xgeb.cycles.detect import Cycles
from xgeb.cycles.segments import times_of
from xgeb.noise.model import Noise, Samples
from xgeb.series.estimate import Estimate


def add_error(estimate: Estimate, rest: Samples, cycles: Cycles, noise: Noise) -> None:
    """Add the error of the fit: each fitted number keeps the noise at its cycle's frequency."""
    lengths = np.maximum(rest.lengths, 1)
    rows = np.flatnonzero(cycles.weighted)
    weights = cycles.weights[rows]
    # The variance of a weighted mean, over that of a plain one.
    gain = np.ones(lengths.size)
    if rows.size:
        profile = noise.relative_variance(rest.x)[rows]
        gain[rows] = (
            np.einsum("ij,ij,ij->i", weights, weights, profile, dtype=float) / lengths[rows]
        )
    quick = noise.sigma**2
    slow = noise.long_run_sigma**2
    lowest = gain * np.minimum(quick, slow)
    highest = gain * np.maximum(quick, slow)
    kept = cycles.dof * np.clip(cycles.floor, lowest, highest)

    estimate.divergence = estimate.divergence - kept / gain
    estimate.mean_variance = estimate.mean_variance + kept / lengths
    if estimate.variance is not None:
        mean = (kept / (lengths * np.where(noise.sigma > 0, quick, 1)))[:, None]
        estimate.variance += mean
        if rows.size:
            times = np.broadcast_to(times_of(rest), rest.x.shape)[rows]
            estimate.variance[rows] += mean[rows] * _extrapolation(times, weights, lengths[rows])
            if rest.known is None:
                # The noise may follow the cycle, as by day and night. The noisy half of each
                # period then rests on its own samples alone.
                estimate.variance[rows] += (2 * cycles.dof / lengths)[rows, None] * profile


def refit(estimate: Estimate, rest: Samples, cycles: Cycles) -> None:
    """Fit the cycles again to the residual, and keep the estimate's risk as it was."""
    refitted = detect.refit(estimate.residual, rest, cycles)
    weighted = ~np.isnan(estimate.mean_variance)
    refitted[weighted] = estimate.residual[weighted]  # a refit would move the most precise samples
    estimate.replace_residual(refitted)


def _extrapolation(times: Array, weights: Array, lengths: Array) -> Array:
    """Return the further error far from the samples that have weight, over the fit's mean error.

    A third of the fitted numbers are frequencies, and their error grows with the distance in time.
    """
    times = np.where(valid_mask(lengths, times.shape[1]), times, 0)
    centre = np.vecdot(weights, times) / lengths
    distance = (times - centre[:, None]) ** 2
    spread = np.maximum(np.vecdot(weights, distance) / lengths, 1)
    return np.asarray(np.maximum(distance / spread[:, None] - 1, 0) / 3)
