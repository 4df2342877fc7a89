"""What the noise looks like beyond its level, and whether another option would serve better."""

import dataclasses

import numpy as np
from scipy.ndimage import maximum_filter1d

from xgeb.arrays import Array, filled
from xgeb.compiled.sums import row_sums
from xgeb.compiled.workspace import Workspace
from xgeb.noise import MODELS, counts, red
from xgeb.noise.measure import spectra
from xgeb.noise.model import Samples
from xgeb.options import Settings
from xgeb.series import spikes
from xgeb.series.estimate import Estimate
from xgeb.series.fields import Advice, AxisJob
from xgeb.wavelets.transform import Transform

CORRELATED = 0.5  # white noise under a rough signal seldom seems to have more
GLARING = 7.0  # noise levels


@dataclasses.dataclass
class Findings:
    correlation: Array  # of neighbouring samples, were all that looks like noise taken for it
    spikes: Array  # samples that are glaringly bad
    advice: Array


def is_needed(job: AxisJob) -> bool:
    counted = "spikes" in job.fields and not job.settings.despike
    return counted or "advice" in job.fields or "correlation" in job.fields


def examine(
    whole: Samples, rest: Samples, estimate: Estimate, settings: Settings, space: Workspace
) -> Findings:
    """`rest` is what the cycles and `despike` have left of `whole`."""
    noise, lengths = estimate.noise, rest.lengths
    colour = _colour(rest, space) if noise.colour is None else noise.colour
    long_enough = lengths >= MODELS["red"].shortest
    correlation = np.where(long_enough, spectra.correlations()[colour, 1], np.nan)
    correlated = (correlation > CORRELATED) & ~spectra.is_persistent(colour) & (lengths >= 256)
    glaring = _glaring(rest)
    if rest.taken is not None:  # cycles hide small spikes, and regular spikes pass for cycles
        glaring = np.maximum(glaring, _glaring(whole))
    uncorrelated_model = settings.noise not in ("red", "counts") and rest.known is None
    advice = np.select(
        [
            ~(noise.sigma > 0) | settings.method.random_design,
            (glaring >= np.maximum(3, lengths / 1000)) & (not settings.despike),
            correlated & ~rest.rounding.coarse & uncorrelated_model,
            _look_counted(rest, noise.sigma) & uncorrelated_model & (settings.period is None),
        ],
        [Advice.NONE, Advice.DESPIKE, Advice.RED, Advice.COUNTS],
        Advice.NONE,
    )
    return Findings(correlation, glaring, advice)


def _glaring(samples: Samples) -> Array:
    """Count the spikes that also dwarf the steps around them, as a signal's own turns do not."""
    found, x = spikes.first_guess(samples), samples.x
    cleaned = x - found.part
    steps = abs(np.diff(cleaned, prepend=cleaned[:, :1])) * filled(samples.lengths, x.shape[1])
    around = maximum_filter1d(steps, 15) if x.size else steps
    return np.asarray(((found.size > GLARING) & (abs(found.part) > 4 * around)).sum(axis=1))


def _colour(rest: Samples, space: Workspace) -> Array:
    depths = red.depths(rest.lengths) * (rest.lengths >= MODELS["red"].shortest)
    if not depths.any():
        return depths
    return red.level_and_colour(
        Transform(rest.x, rest.lengths, "sym8", depths, space, name="noise ")
    )[1]


def _look_counted(rest: Samples, sigma: Array) -> Array:
    """Return where the samples are small whole numbers whose variance is their mean."""
    x = rest.x if rest.taken is None else rest.x + rest.taken
    values = (x * rest.unit[:, None] + rest.centre[:, None]) * filled(rest.lengths, x.shape[1])
    whole = ((abs(values - np.rint(values)) < counts.SLACK) & (values > -0.5)).all(axis=1)
    mean = row_sums(values, rest.lengths) / np.maximum(rest.lengths, 1)
    variance = (sigma * rest.unit) ** 2
    return np.asarray(whole & (variance > 0.7 * mean) & (variance < 1.5 * mean))
