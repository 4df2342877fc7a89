"""What happens to a series, from top to bottom. Every method goes this way."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xgeb.arrays import Array, in_two_ways, take_rows
from xgeb.compiled.workspace import Workspace
from xgeb.noise.model import Samples
from xgeb.series import advice, results, spikes
from xgeb.series.cycles import finding, weighing
from xgeb.series.estimate import Wanted
from xgeb.series.fields import AxisJob
from xgeb.series.preparing import samples_of
from xgeb.series.removal import Remover
from xgeb.series.results import Outcome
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
    tile, wild = condense_without_wild(raw, space)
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
    settings, bad = remover.settings, None
    rest, cycles = samples, finding.Cycles.none(len(samples.x))
    if settings.despike:
        bad = spikes.first_guess(samples)
        rest = dataclasses.replace(samples, x=samples.x - bad.part)
    if settings.cycles:
        wanted, periodic = settings.depth(samples.lengths) > 0, settings.boundary == "periodic"
        rest, cycles = finding.find(rest, wanted, periodic, remover.space)
    if bad is not None:
        if rest.taken is not None:  # without the cycles, smaller spikes stand out
            samples = samples.less(rest.taken)
            bad = spikes.first_guess(samples)
        pilot = dataclasses.replace(remover, wanted=Wanted(profile=True))
        bad = spikes.refine(samples, bad, pilot)
        rest = dataclasses.replace(samples, x=samples.x - bad.part)
    weighed = weighing.remove_noise(rest, cycles, remover)
    outcome = Outcome(weighed.estimate, weighed.cycles, bad)
    if advise:
        outcome.findings = advice.examine(samples, rest, weighed.estimate, settings, remover.space)
    return outcome
