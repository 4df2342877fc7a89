"""What the noise looks like beyond its level, and whether another option would serve better."""

import dataclasses
import enum

import numpy as np
from scipy.ndimage import maximum_filter1d

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.rows import row_sums
from xgeb.noise import MODELS, counts, red, scale, spectra, spikes
from xgeb.noise.model import Noise, Samples
from xgeb.settings import Settings
from xgeb.wavelets.transform import Transform

# The thresholds are empirical. Each trades advice that would help against advice that would harm.
LONG_ENOUGH = 512  # samples, to show the shape of a spectrum
SMOOTHED = 0.1  # the most that the finest level's sigma is of the whole, in smoothed noise
MINOR = 0.5  # the most that such noise is of the series' variance
PLATEAU = 5  # the wavelet level by which its spectrum has levelled off:
LEVELLED = 1.7  # the sigma changes by less than this factor into it; a random walk's doubles
GLARING = 7.0  # noise levels
DWARFING = 4.0  # times the largest step among the samples around a spike,
AROUND = 15  # of which there are this many
FEWEST_SPIKES = 3  # and one in a thousand samples, for `despike` to be advised
TAIL = 1.0  # noise levels: beside events, but not beside faults, the mean sample is so far raised
POISSON = (0.7, 1.5)  # the variance over the mean, in what may be counts
FEWEST_ZEROS = 0.1  # of the samples, in sparse counts
FEWEST_COUNTS = 50  # in a whole series, to measure that ratio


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
    if noise.spectrum is None:
        red_sigma, spectrum = _fit_red_noise(rest)
    else:
        red_sigma = noise.sigma
        spectrum = noise.spectrum
    measured = lengths >= MODELS["red"].shortest
    correlation = np.where(measured, spectra.correlations()[spectrum, 1], np.nan)
    glaring, are_events = _glaring_spikes(rest)
    if rest.cycles is not None:  # cycles hide small spikes, and regular spikes pass for cycles
        in_whole, events_in_whole = _glaring_spikes(whole)
        are_events = np.where(in_whole > glaring, events_in_whole, are_events)
        glaring = np.maximum(glaring, in_whole)

    advice = np.full(lengths.size, Advice.NONE)  # each piece of advice overrides those before it
    has_noise = noise.sigma > 0
    if settings.noise not in ("red", "counts") and rest.known is None:
        if settings.period is None:  # counts in which noise was found gain nothing on average
            advice[~has_noise & _look_counted(whole)] = Advice.COUNTS
        advice[has_noise & _look_smoothed(rest, red_sigma, spectrum)] = Advice.RED
    if not settings.despike:
        many = glaring >= np.maximum(FEWEST_SPIKES, lengths / 1000)
        advice[has_noise & many & ~are_events] = Advice.DESPIKE
    if settings.method.random_design:
        advice[:] = Advice.NONE
    return Evidence(correlation, glaring, advice)


def _glaring_spikes(samples: Samples) -> tuple[Array, Array]:
    """Count the spikes that also dwarf the steps around them, as a signal's own turns do not.

    Second comes whether they look like events: a flood has a tail, and a spectral line has flanks.
    """
    x = samples.x
    if not x.size:
        return np.zeros(len(x), int), np.zeros(len(x), bool)
    found = spikes.first_guess(samples)
    cleaned = x - found.part
    valid = valid_mask(samples.lengths, x.shape[1])
    steps = abs(np.diff(cleaned, prepend=cleaned[:, :1])) * valid
    far = found.size > GLARING
    glaring = far & (abs(found.part) > DWARFING * maximum_filter1d(steps, AROUND))

    above_median = x - spikes.running_median(x, samples.lengths)
    are_events = np.zeros(len(x), bool)
    for here, beside in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, :-1], np.s_[:, 1:])):
        is_edge = far[here] & ~far[beside] & valid[beside]
        rows, _ = np.nonzero(is_edge)
        signed_sigma = found.part[here][is_edge] / found.size[here][is_edge]
        raised = np.clip(above_median[beside][is_edge] / signed_sigma, -GLARING, GLARING)
        edges = np.bincount(rows, minlength=len(x))
        # The sum of `edges` samples of pure noise has a standard deviation of sqrt(edges).
        needed = np.maximum(TAIL * edges, 2 * np.sqrt(edges))
        are_events |= np.bincount(rows, raised, minlength=len(x)) > needed
    return glaring.sum(axis=1), are_events


def _fit_red_noise(rest: Samples) -> tuple[Array, Array]:
    """Return the sigma and the spectrum that `noise="red"` would find."""
    depths = np.where(rest.lengths >= MODELS["red"].shortest, red.depths(rest.lengths), 0)
    if not depths.any():
        return np.zeros(depths.size), depths
    return red.sigma_and_spectrum(Transform(rest.x, rest.lengths, "sym8", depths))


def _look_smoothed(rest: Samples, sigma: Array, spectrum: Array) -> Array:
    """Return where white noise seems to have passed a smoother, and to lie on a larger signal.

    An instrument leaves the finest level almost empty. Weather falls off far more gently, and one
    series cannot say whether it is wanted, so it gets no advice.
    """
    is_steep = spectra.gains("sym8", spectra.DEEPEST)[spectrum, 0] < SMOOTHED
    x = rest.with_cycles().x
    count = np.maximum(rest.lengths, 1)
    variance = row_sums(x * x, rest.lengths) / count - (row_sums(x, rest.lengths) / count) ** 2
    is_minor = sigma**2 < MINOR * variance
    likely = is_steep & is_minor & (rest.lengths >= LONG_ENOUGH) & ~rest.rounding.coarse
    if not likely.any():
        return np.asarray(likely)
    # A signal that was smoothed is as steep at first, but its spectrum rises on, or has a peak.
    swt = Transform(rest.x, rest.lengths, "sym8", np.where(likely, PLATEAU, 0))
    first = swt.spans["first"]
    levels = scale.weighted_sigma(swt.blocks.values, first, swt.spans["last"], np.zeros_like(first))
    coarser = levels[:, PLATEAU - 1]
    finer = levels[:, PLATEAU - 2]
    return np.asarray(likely & (coarser < LEVELLED * finer) & (finer < LEVELLED * coarser))


def _look_counted(samples: Samples) -> Array:
    """Return where the samples are whole numbers, often zero, whose variance is their mean."""
    lengths = samples.lengths
    values = samples.x * samples.scale[:, None] + samples.offset[:, None]
    values *= valid_mask(lengths, values.shape[1])
    is_count = (abs(values - np.rint(values)) < counts.PACKING_TOLERANCE) & (values > -0.5)
    total = row_sums(values, lengths)
    # Half the square of a difference estimates one sample's variance.
    with np.errstate(over="ignore"):  # values so large are no counts
        scatter = row_sums(np.diff(values) ** 2, np.maximum(lengths - 1, 0)) / 2
    is_poisson = (scatter > POISSON[0] * total) & (scatter < POISSON[1] * total)
    is_sparse = (values > 0.5).sum(axis=1) <= (1 - FEWEST_ZEROS) * lengths
    return np.asarray(is_count.all(axis=1) & is_poisson & is_sparse & (total >= FEWEST_COUNTS))
