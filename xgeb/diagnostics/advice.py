"""What the noise looks like beyond its level, and whether another option would serve better."""

import dataclasses
import enum

import numpy as np
from scipy.ndimage import maximum_filter1d

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.rows import row_sums
from xgeb.noise import MODELS, counts, red, spectra, spikes
from xgeb.noise.model import Noise, Samples
from xgeb.settings import Settings
from xgeb.wavelets.transform import Transform

CORRELATED = 0.5  # white noise under a rough signal seldom seems to have more,
LONG_ENOUGH = 256  # in a series of this many samples
GLARING = 7.0  # noise levels
DWARFING = 4.0  # times the largest step among the samples around a spike,
AROUND = 15  # of which there are this many
FEWEST_SPIKES = 3  # and one in a thousand samples, for `despike` to be advised
POISSON = (0.7, 1.5)  # the variance over the mean, in what may be counts


class Advice(enum.IntEnum):
    """Which other option would clearly serve a series better."""

    NONE = 0
    RED = 1
    DESPIKE = 2
    COUNTS = 3


@dataclasses.dataclass
class Evidence:
    """One value for each series."""

    correlation: Array  # of neighbouring samples, were all that looks like noise taken for it
    spikes: Array  # samples that are glaringly bad
    advice: Array


def examine(whole: Samples, rest: Samples, noise: Noise, settings: Settings) -> Evidence:
    """Return the evidence. `rest` is what the cycles and `despike` have left of `whole`."""
    lengths = rest.lengths
    spectrum = _best_spectrum(rest) if noise.spectrum is None else noise.spectrum
    measured = lengths >= MODELS["red"].shortest
    correlation = np.where(measured, spectra.correlations()[spectrum, 1], np.nan)
    glaring = _count_glaring(rest)
    if rest.cycles is not None:  # cycles hide small spikes, and regular spikes pass for cycles
        glaring = np.maximum(glaring, _count_glaring(whole))

    advice = np.full(lengths.size, Advice.NONE)  # each piece of advice overrides those before it
    if settings.noise not in ("red", "counts") and rest.known is None:
        if settings.period is None:
            advice[_look_counted(rest, noise.sigma)] = Advice.COUNTS
        correlated = (correlation > CORRELATED) & (lengths >= LONG_ENOUGH)
        advice[correlated & ~spectra.is_persistent(spectrum) & ~rest.rounding.coarse] = Advice.RED
    if not settings.despike:
        advice[glaring >= np.maximum(FEWEST_SPIKES, lengths / 1000)] = Advice.DESPIKE
    advice[~(noise.sigma > 0) | settings.method.random_design] = Advice.NONE
    return Evidence(correlation, glaring, advice)


def _count_glaring(samples: Samples) -> Array:
    """Count the spikes that also dwarf the steps around them, as a signal's own turns do not."""
    found = spikes.first_guess(samples)
    cleaned = samples.x - found.part
    valid = valid_mask(samples.lengths, cleaned.shape[1])
    steps = abs(np.diff(cleaned, prepend=cleaned[:, :1])) * valid
    around = maximum_filter1d(steps, AROUND) if steps.size else steps
    return np.asarray(((found.size > GLARING) & (abs(found.part) > DWARFING * around)).sum(axis=1))


def _best_spectrum(rest: Samples) -> Array:
    depths = np.where(rest.lengths >= MODELS["red"].shortest, red.depths(rest.lengths), 0)
    if not depths.any():
        return depths
    _, spectrum = red.sigma_and_spectrum(Transform(rest.x, rest.lengths, "sym8", depths))
    return spectrum


def _look_counted(rest: Samples, sigma: Array) -> Array:
    """Return where the samples are small whole numbers whose variance is their mean."""
    values = rest.with_cycles().x * rest.scale[:, None] + rest.offset[:, None]
    values *= valid_mask(rest.lengths, values.shape[1])
    whole = ((abs(values - np.rint(values)) < counts.PACKING_TOLERANCE) & (values > -0.5)).all(
        axis=1
    )
    mean = row_sums(values, rest.lengths) / np.maximum(rest.lengths, 1)
    variance = (sigma * rest.scale) ** 2
    return np.asarray(whole & (variance > POISSON[0] * mean) & (variance < POISSON[1] * mean))
