"""What happens to a tile of series, step by step. The method itself is in `core.py`."""

import dataclasses

import numpy as np

from xgeb.arrays import Array, join_rows, put_rows, take_rows
from xgeb.cycles import detect
from xgeb.cycles.detect import Cycles
from xgeb.diagnostics import advice
from xgeb.noise import MODELS, counts, floor, quantisation, rain, spikes
from xgeb.noise.floor import Floor
from xgeb.noise.model import Noise, NoiseInputs, Samples
from xgeb.noise.spikes import Spikes
from xgeb.series import cycle_fit, gaps, outliers, random_design, results, stderr
from xgeb.series.core import dwt, margin, wavelet_shrinkage
from xgeb.series.estimate import Estimate, Extras, Watcher, sure_blend
from xgeb.series.outputs import AxisJob
from xgeb.series.results import SeriesResult
from xgeb.series.sampling_times import SamplingTimes
from xgeb.series.weighting import Weighted, sharpen
from xgeb.settings import Settings
from xgeb.wavelets.transform import Transform

SINGLE_RANGE = 1e3  # of a series' known sigmas; beyond it, poor samples look absurd in float32
BELIEVED = 0.25  # the least weight in the blend at which doubtful cycles are reported


def denoise_tile(
    raw: Array,
    sigma: Array | None,
    sampling: SamplingTimes,
    job: AxisJob,
    watcher: Watcher | None = None,
) -> dict[str, Array]:
    """Return the job's fields for the series in the rows of `raw`, which may be overwritten."""
    settings = job.settings
    wide = _needs_double_precision(raw, sigma, settings)
    if sigma is not None and wide.any():
        doubled = denoise_tile(raw[wide].astype(float), sigma[wide], sampling, job, watcher)
        raw[wide] = np.nan
        fields = denoise_tile(raw, np.where(wide[:, None], 1, sigma), sampling, job)
        with np.errstate(over="ignore"):  # the square of a huge sigma may be infinite
            for name, values in fields.items():
                values[wide] = doubled[name]
        return fields
    extras = results.extras_for(job, watcher)
    tile, set_aside = outliers.tile_without_outliers(raw, sigma, settings)
    samples = tile.samples(sigma, settings)
    step = np.ones(len(raw))
    uneven = np.zeros(len(raw), bool)
    if settings.method.random_design:
        result = _by_random_design(samples, tile.pack(sampling.times), job, extras)
        return results.collect(result, tile, set_aside, samples, step, job)
    times = None
    if settings.uses_time:
        times, step, uneven = sampling.of_rows(tile)
    timed = dataclasses.replace(samples, times=times)
    if uneven.any() and not uneven.all():
        with_times = _denoise_by_kind(take_rows(timed, uneven), job, extras)
        in_order = _denoise_by_kind(take_rows(samples, ~uneven), job, extras)
        result = join_rows(uneven, with_times, in_order)
    else:
        result = _denoise_by_kind(timed if uneven.any() else samples, job, extras)
    return results.collect(result, tile, set_aside, samples, step, job)


def _needs_double_precision(raw: Array, sigma: Array | None, settings: Settings) -> Array:
    """Return the series whose poorest samples may drown the others in single precision."""
    if sigma is None or raw.dtype != np.float32 or not settings.weights_samples:
        return np.zeros(len(raw), bool)
    lowest = np.where(sigma > 0, sigma, np.inf).min(axis=1, initial=np.inf)
    return np.asarray(np.fmax.reduce(sigma, axis=1, initial=0) / SINGLE_RANGE > lowest)


def _denoise_by_kind(samples: Samples, job: AxisJob, extras: Extras) -> SeriesResult:
    """Denoise the series, and among them sparse counts as such: they would seem free of noise."""
    settings = job.settings
    if not settings.judges_scatter or samples.known is not None or settings.period is not None:
        return denoise_series(samples, job, extras)
    counted = counts.are_sparse_counts(samples)
    if not counted.any():
        return denoise_series(samples, job, extras)
    as_counts = dataclasses.replace(job, settings=dataclasses.replace(settings, noise="counts"))
    part = take_rows(samples, counted)
    part.rounding.step = 1 / part.scale
    result = denoise_series(part, as_counts, extras)
    if counted.all():
        return result
    return join_rows(counted, result, denoise_series(take_rows(samples, ~counted), job, extras))


def denoise_series(samples: Samples, job: AxisJob, extras: Extras) -> SeriesResult:
    """Take out the spikes and the cycles, fit the noise of the rest, and remove that noise."""
    settings = job.settings
    found = None
    if settings.despike:
        rest, cycles, found = _without_spikes_and_cycles(samples, settings)
    else:
        rest, cycles = detect.find(samples, settings)
    noise, ready = fit_noise(rest, cycles, settings)
    rest, noise, ready = _weight_cycles(rest, cycles, noise, ready, settings)
    white_floor = Floor.whole(len(rest.x))
    if settings.judges_scatter and samples.known is None:
        noise = noise.only(~rain.is_one_sided(samples, noise), rest.x.dtype)
        white_floor = fit_floor(rest, cycles, noise, ready)
        noise = white_floor.of(noise)
    estimate = remove_noise(rest, noise, settings, extras, ready)
    estimate, cycles = allow_for_cycles(estimate, rest, cycles, noise, settings, extras)
    if estimate.variance is not None:  # noise that was taken for signal is still in the estimate
        estimate.variance *= (white_floor.upper / white_floor.share)[:, None]
    evidence = advice.examine(samples, rest, noise, settings) if job.needs_advice else None
    return SeriesResult(estimate, cycles, found, evidence, white_floor.share)


def fit_noise(rest: Samples, cycles: Cycles, settings: Settings) -> tuple[Noise, Transform | None]:
    """Return the noise of what the cycles leave, and the DWT in which it was measured."""
    noise, transform = _fit_noise_model(rest, settings)
    rows = np.flatnonzero(cycles.doubtful)
    if rows.size:
        # Signal in the finest level raises the fitted noise, and wrong cycles put some there.
        other, _ = _fit_noise_model(take_rows(rest, rows).with_cycles(), settings)
        # The ends of calm stretches leave steps, among which a changing level can pass for signal.
        hidden = other.varies & ~noise.varies[rows] & cycles.calm[rows].any(axis=1)
        sigma = noise.sigma.copy()
        sigma[rows[hidden]] = np.inf
        noise = dataclasses.replace(noise, sigma=sigma).or_lower(other, rows, rest.x)
    return noise, transform


def _weight_cycles(
    rest: Samples, cycles: Cycles, noise: Noise, ready: Transform | None, settings: Settings
) -> tuple[Samples, Noise, Transform | None]:
    """Fit the cycles again where the noise has been found to vary, and then that noise."""
    # Weights would shorten a record of correlated noise, whose chance peaks then pass for cycles.
    if rest.known is not None or noise.spectrum is not None:
        return rest, noise, ready
    rows = np.flatnonzero(detect.to_weight(rest, noise, settings))
    if not rows.size:
        return rest, noise, ready
    rest, changed = detect.find_again(rest, cycles, noise, settings, rows)
    if changed.size:
        again, _ = fit_noise(take_rows(rest, changed), take_rows(cycles, changed), settings)
        again.profile = again.relative_variance(rest.x[changed])
        put_rows(noise, changed, again)
    return rest, noise, None


def _fit_noise_model(samples: Samples, settings: Settings) -> tuple[Noise, Transform | None]:
    model = MODELS[settings.noise]
    if not settings.depth(samples.lengths).any():
        return Noise.none(len(samples.x), model.correlated), None
    transform = dwt(samples, settings.longest_wavelet, settings)
    inputs = NoiseInputs(samples, transform, settings.method.plain_mad)
    noise = model.fit(inputs).only(inputs.usable, samples.x.dtype)
    if settings.weights_samples and samples.known is None and not model.correlated:
        noise = sharpen(noise, samples)
    return noise, transform


def fit_floor(rest: Samples, cycles: Cycles, noise: Noise, ready: Transform | None) -> Floor:
    """Return how much of the fitted noise is a white floor."""
    found = floor.fit(rest, noise, ready)
    rows = np.flatnonzero(cycles.doubtful & (found.share < 1))
    if rows.size:  # wrong cycles spread an edge over the whole series, where it looks like weather
        other = floor.fit(take_rows(rest, rows).with_cycles(), take_rows(noise, rows), None)
        is_white = other.share == 1
        put_rows(found, rows[is_white], take_rows(other, is_white))
    return found


def remove_noise(
    samples: Samples,
    noise: Noise,
    settings: Settings,
    extras: Extras,
    ready: Transform | None = None,
) -> Estimate:
    """Shrink the wavelet coefficients, with what weights, gaps and coarse rounding call for."""
    if not noise.sigma.any():
        return Estimate.unchanged(samples.x, noise, extras, len(settings.wavelets))
    if not noise.varies.any():
        noise = noise.homoscedastic()
    elif not noise.varies.all():  # series of one noise level take a faster way
        estimate = remove_noise(samples, noise.homoscedastic(), settings, extras, ready)
        rows = np.flatnonzero(noise.varies)
        part = remove_noise(take_rows(samples, rows), take_rows(noise, rows), settings, extras)
        put_rows(estimate, rows, part)
        return estimate
    elif settings.weights_samples:
        weighted = Weighted.of(samples, noise, settings, margin(samples, noise, settings))
        inner = remove_noise(*weighted.equalise(samples, noise), settings, extras)
        return weighted.restore(inner, samples.lengths, noise, extras)

    smoother = None
    joined = samples
    if samples.times is not None and settings.method.uses_times:
        smoother = gaps.Smoother.of(samples, noise, extras.variance)
        joined = smoother.close_breaks(samples)
    judged = extras.variance and not stderr.has_posterior(settings)
    own = dataclasses.replace(extras, variance=False) if judged else extras
    estimate = wavelet_shrinkage(joined, noise, settings, own, ready if joined is samples else None)
    if judged:
        judge = wavelet_shrinkage(joined, noise, stderr.reference(settings), Extras(variance=True))
        stderr.judge_by(estimate, judge)
    if smoother is not None:
        estimate = smoother.blend_into(estimate, samples.lengths)
    if MODELS[settings.noise].rounded and samples.known is None:
        _correct_rounding(estimate, samples, noise, settings, extras)
    return estimate


def _correct_rounding(
    estimate: Estimate, samples: Samples, noise: Noise, settings: Settings, extras: Extras
) -> None:
    """Denoise coarsely rounded series again, without their pull towards the nearest step."""
    rows = np.flatnonzero(samples.rounding.coarse & ~noise.varies & (noise.sigma > 0))
    if not rows.size:
        return
    part = take_rows(samples, rows)
    own_noise = take_rows(noise, rows)
    step = part.rounding.step
    bias, variance = quantisation.bias_and_variance(estimate.residual[rows], step, own_noise.sigma)
    part.x -= bias
    part.rounding.coarse[:] = False  # once is enough
    again = remove_noise(part, own_noise, settings, extras)
    again.replace_residual(again.residual + bias)
    if again.variance is not None:
        again.variance += variance
    put_rows(estimate, rows, again)


def allow_for_cycles(
    estimate: Estimate,
    rest: Samples,
    cycles: Cycles,
    noise: Noise,
    settings: Settings,
    extras: Extras,
) -> tuple[Estimate, Cycles]:
    """Count the error of the cycles' fit, and weigh doubtful cycles against leaving them in."""
    if not cycles.dof.any():
        return estimate, cycles
    cycle_fit.add_error(estimate, rest, cycles, noise)
    if noise.spectrum is not None:  # correlated noise hides how much other signal pulled on them
        cycle_fit.refit(estimate, rest, cycles)
    rows = np.flatnonzero(cycles.doubtful)
    if not rows.size:
        return estimate, cycles
    part = take_rows(rest, rows)
    own_noise = take_rows(noise, rows)
    with_cycles = take_rows(estimate, rows)
    if noise.spectrum is None:
        cycle_fit.refit(with_cycles, part, take_rows(cycles, rows))
    unwatched = dataclasses.replace(extras, watcher=None)
    without = remove_noise(part.with_cycles(), own_noise, settings, unwatched)
    blend, weights = sure_blend([with_cycles, without], part.lengths, own_noise)
    put_rows(estimate, rows, blend)
    reported = dataclasses.replace(
        cycles, period=cycles.period.copy(), amplitude=cycles.amplitude.copy()
    )
    needless = rows[weights[:, 0] < BELIEVED]
    reported.period[needless] = np.nan
    reported.amplitude[needless] = np.nan
    return estimate, reported


def _without_spikes_and_cycles(
    samples: Samples, settings: Settings
) -> tuple[Samples, Cycles, Spikes]:
    """Take out both. Each hides the other, so the spikes are sought before the cycles and after."""
    guess = spikes.first_guess(samples)
    rest, cycles = detect.find(spikes.without(samples, guess), settings)
    acyclic = samples if rest.cycles is None else samples.less_cycles(rest.cycles)
    # Doubtful cycles may leave ripples at every edge, which would pass for spikes.
    rows = np.flatnonzero((cycles.dof > 0) & ~cycles.doubtful)
    if rows.size:
        put_rows(guess, rows, spikes.first_guess(take_rows(acyclic, rows)))
    rest = spikes.without(acyclic, guess)
    extras = Extras(profile=True)
    noise, ready = fit_noise(rest, cycles, settings)
    pilot = remove_noise(rest, noise, settings, extras, ready)
    pilot, _ = allow_for_cycles(pilot, rest, cycles, noise, settings, extras)
    found = spikes.refine(acyclic, guess, pilot.residual, pilot.noise)
    return spikes.without(acyclic, found), cycles, found


def _by_random_design(
    samples: Samples, positions: Array, job: AxisJob, extras: Extras
) -> SeriesResult:
    """The paper's estimator for arbitrary positions has none of the other steps."""
    estimate = random_design.denoise(samples, positions, job.settings, extras)
    evidence = None
    if job.needs_advice:
        evidence = advice.examine(samples, samples, estimate.noise, job.settings)
    return SeriesResult(estimate, Cycles.none(samples.x), None, evidence, np.ones(len(samples.x)))
