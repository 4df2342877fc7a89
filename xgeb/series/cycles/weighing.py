"""Denoise what the cycles leave; and where they may do harm, weigh that against leaving them in."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, in_two_ways, take_rows
from xgeb.noise.model import Samples
from xgeb.series.cycles.finding import Cycles
from xgeb.series.cycles.sinusoids import project_out
from xgeb.series.cycles.stretches import SINUSOID
from xgeb.series.estimate import Estimate
from xgeb.series.removal import Remover

BELIEVED = 0.25  # the least share in the blend at which cycles are reported


@dataclasses.dataclass
class Weighed:
    estimate: Estimate
    cycles: Cycles


def remove_noise(rest: Samples, cycles: Cycles, remover: Remover) -> Weighed:
    return in_two_ways(
        cycles.doubtful,
        lambda rows: _trust(take_rows(rest, rows), take_rows(cycles, rows), remover),
        lambda rows: _weigh(take_rows(rest, rows), take_rows(cycles, rows), remover),
    )


def _trust(rest: Samples, cycles: Cycles, remover: Remover) -> Weighed:
    estimate = _charged(remover(rest), cycles, rest.lengths)
    if estimate.noise.colour is not None:  # such noise hides how much else there is
        estimate.replace_removed(_refitted(estimate.removed, rest, cycles))
    return Weighed(estimate, cycles)


def _weigh(rest: Samples, cycles: Cycles, remover: Remover) -> Weighed:
    assert rest.taken is not None
    whole = rest.less(-rest.taken)
    # Signal that the finest level cannot hold raises its estimate of the noise, in either one.
    noise = remover.fit(rest)[0].or_lower(remover.fit(whole)[0], rest.x)
    estimate = _charged(remover.remove(rest, noise), cycles, rest.lengths)
    estimate.replace_removed(_refitted(estimate.removed, rest, cycles))
    unwatched = dataclasses.replace(remover.wanted, watcher=None)
    plain = dataclasses.replace(remover, wanted=unwatched).remove(whole, noise)
    needless = 1 - estimate.mix_in(plain, rest.lengths) < BELIEVED
    cycles.period[needless] = cycles.amplitude[needless] = np.nan
    return Weighed(estimate, cycles)


def _refitted(removed: Array, rest: Samples, cycles: Cycles) -> Array:
    """Fit the cycles again, now that steps and other signal no longer pull on them."""
    removed, width = removed.copy(), removed.shape[1]
    times = np.arange(width, dtype=float)[None] if rest.times is None else rest.times
    scratch = *np.empty((2, width), removed.dtype), np.zeros(1, SINUSOID)
    project_out(removed, rest.lengths, times, rest.times is None, cycles.firm, *scratch)
    return removed


def _charged(estimate: Estimate, cycles: Cycles, lengths: Array) -> Estimate:
    """Add what the fit of the cycles adds to the error: the noise at their frequencies."""
    noise = estimate.noise
    if cycles.freedom.any():
        ends = noise.sigma**2, noise.slow_sigma**2
        spent = cycles.freedom * np.clip(cycles.floor, np.minimum(*ends), np.maximum(*ends))
        estimate.divergence = estimate.divergence - spent
        if estimate.variance is not None:
            per_sample = np.maximum(lengths, 1) * np.where(noise.sigma > 0, ends[0], 1)
            estimate.variance += (spent / per_sample)[:, None]
    return estimate
