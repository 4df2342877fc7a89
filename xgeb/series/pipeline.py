"""What happens to a series, from top to bottom. Every method goes this way."""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array, in_two_ways, put_rows, take_rows
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Samples
from xgeb.series import advice, results, spikes
from xgeb.series.cycles import finding, weighing
from xgeb.series.cycles.finding import Cycles
from xgeb.series.estimate import Wanted
from xgeb.series.fields import AxisJob
from xgeb.series.preparing import samples_of
from xgeb.series.removal import Remover
from xgeb.series.results import Outcome
from xgeb.series.spikes import Spikes
from xgeb.series.timeline import Timeline
from xgeb.series.wild import condense_without_wild
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


def denoise_tile(
    raw: Array,
    known: Array | None,
    timeline: Timeline,
    job: AxisJob,
    space: Workspace,
    watcher: Callable[[Transform | RandomDesign], None] | None = None,
) -> dict[str, Array]:
    """Return the job's fields for the series in the rows of `raw`, which may be overwritten."""
    settings = job.settings
    tile, wild = condense_without_wild(raw, settings, space)
    times, step, uneven = None, np.ones(len(raw)), np.zeros(len(raw), bool)
    if settings.method.random_design and timeline.times is not None:
        times, uneven = tile.pack(timeline.times), ~uneven
    elif settings.uses_time:
        times, step, uneven = timeline.of_rows(tile)
    samples = samples_of(tile, times, known, settings)
    remover = Remover(settings, space, results.wanted_by(job, watcher))
    even, advise = dataclasses.replace(samples, times=None), advice.is_needed(job)
    outcome = in_two_ways(
        uneven,
        lambda rows: _denoise(take_rows(even, rows), remover, advise),
        lambda rows: _denoise(take_rows(samples, rows), remover, advise),
    )
    return results.collect(outcome, tile, wild, samples, step, job, space)


def _denoise(samples: Samples, remover: Remover, advise: bool) -> Outcome:
    """Take out spikes and cycles, remove the noise from what is left, and put the cycles back."""
    settings, space = remover.settings, remover.space
    guess = spikes.first_guess(samples) if settings.despike else None
    rest, cycles = finding.find(spikes.without(samples, guess), settings, space)
    found = None
    if guess is not None:
        acyclic = samples if rest.taken is None else samples.less(rest.taken)
        found = _look_again(acyclic, guess, cycles, remover)
        rest = spikes.without(acyclic, found)
    weighed = weighing.remove_noise(rest, cycles, remover)
    findings = advice.examine(samples, rest, weighed.estimate, settings, space) if advise else None
    return Outcome(weighed.estimate, weighed.cycles, found, findings)


def _look_again(samples: Samples, guess: Spikes, cycles: Cycles, remover: Remover) -> Spikes:
    """Find the spikes of samples whose cycles are gone, among which smaller ones stand out."""
    # Doubtful cycles may leave ripples at every edge, which would pass for spikes.
    rows = np.flatnonzero((cycles.freedom > 0) & ~cycles.doubtful)
    if rows.size:
        put_rows(guess, rows, spikes.first_guess(take_rows(samples, rows)))
    pilot = dataclasses.replace(remover, wanted=Wanted(profile=True))
    estimate = weighing.remove_noise(
        spikes.without(samples, guess), copy.deepcopy(cycles), pilot
    ).estimate
    return spikes.refine(samples, guess, estimate)
