"""The heart of every method: transform, rule and inverse for each wavelet, and their blend."""

import dataclasses

import numpy as np

from xgeb.arrays import FEW_ROWS, Array, in_two_ways, take_rows
from xgeb.compiled.workspace import Workspace
from xgeb.noise import MODELS
from xgeb.noise.model import Noise, Samples
from xgeb.options import Settings
from xgeb.rules.base import Branch
from xgeb.series import posterior
from xgeb.series.blend import blend
from xgeb.series.estimate import Estimate, Wanted
from xgeb.series.polish import polish
from xgeb.wavelets.random_design import RandomDesign
from xgeb.wavelets.transform import Transform


def decompose(
    samples: Samples, wavelet: str, settings: Settings, space: Workspace
) -> Transform | RandomDesign:
    """Return one wavelet's coefficients. They overwrite those of the wavelet before."""
    x, lengths, depths = samples.x, samples.lengths, settings.depth(samples.lengths)
    if settings.method.random_design and samples.times is not None:
        return RandomDesign(x, lengths, samples.times, depths)
    periodic = settings.boundary == "periodic"
    return Transform(
        x, lengths, wavelet, depths, space, invariant=settings.invariant, periodic=periodic
    )


def shrink(
    samples: Samples,
    noise: Noise,
    settings: Settings,
    space: Workspace,
    wanted: Wanted,
    first: Transform | RandomDesign | None = None,
) -> Estimate:
    """Estimate the noise in each sample. `first` saves redoing the longest filter's transform.

    The result's `removed` may lie in the workspace, where the next call overwrites it.
    """

    def constant(rows: Array | None) -> Estimate:
        own = dataclasses.replace(take_rows(noise, rows), profile=None)
        ready = first if rows is None else None
        return _shrink_alike(take_rows(samples, rows), own, settings, space, wanted, ready)

    def varying(rows: Array | None) -> Estimate:
        if rows is None:
            return _shrink_alike(samples, noise, settings, space, wanted, first)
        own = take_rows(samples, rows), take_rows(noise, rows)
        few = rows.size <= FEW_ROWS * len(samples.x)  # then `first` is still needed
        return _shrink_alike(*own, settings, space.spare if few else space, wanted, None)

    if not wanted.errors or posterior.is_reference(settings):
        return in_two_ways(noise.varies, constant, varying)
    # Only the default has a posterior. Any other estimate is judged by it: its error is the
    # posterior variance plus its squared distance from the posterior mean.
    result = shrink(
        samples, noise, settings, space, dataclasses.replace(wanted, errors=False), first
    )
    result.removed = result.removed.copy()
    judge = shrink(samples, noise, posterior.reference(settings), space, Wanted(errors=True))
    sigma = np.where(noise.sigma > 0, noise.sigma, 1)[:, None]
    result.variance = judge.variance + ((result.removed - judge.removed) / sigma) ** 2
    return result


def _shrink_alike(
    samples: Samples,
    noise: Noise,
    settings: Settings,
    space: Workspace,
    wanted: Wanted,
    first: Transform | RandomDesign | None,
) -> Estimate:
    """Do the work for series that all have a profile, or all lack one."""
    count = len(settings.wavelets)
    removed = space.take("removed", count, *samples.x.shape)
    result = Estimate.blank(removed[0], noise, count, wanted)
    if not noise.sigma.any():
        result.removed[:] = 0
        return result
    divergence, errors = np.zeros((len(samples.x), count)), {}
    for wavelet in settings.longest_first:
        w = settings.wavelets.index(wavelet)
        transform, first = first or decompose(samples, wavelet, settings, space), None
        divergence[:, w], errors[w] = _apply_rule(transform, samples, noise, settings, wanted)
        _note_levels(result, w, transform.spans)
        transform.removed(removed[w])
    weights = blend(removed, divergence, samples.lengths, noise.sigma)
    result.divergence = (weights * divergence).sum(axis=1)
    if wanted.errors:
        result.variance = np.sum([weights[:, w, None] * errors[w] for w in range(count)], axis=0)
    if noise.profile is not None and settings.method.refined and MODELS[settings.noise].polished:
        result.replace_removed(polish(samples, noise, result.removed, weights, settings, space))
    return result


def _apply_rule(
    transform: Transform | RandomDesign,
    samples: Samples,
    noise: Noise,
    settings: Settings,
    wanted: Wanted,
) -> tuple[Array, Array | None]:
    """Run the rule; return the divergence and, if wanted, each sample's posterior variance."""
    spans, variances, errors = transform.spans, None, None
    levels = noise.levels(transform.wavelet, spans.shape[1])
    margins = MODELS[settings.noise].margins
    margin = 1.0 if samples.known is not None else margins[noise.profile is not None]
    spans["sigma"] = margin * levels[:, :-1] * (spans["last"] > spans["first"])
    if isinstance(transform, Transform) and (wanted.errors or noise.profile is not None):
        transform.keep_slopes()
    if isinstance(transform, Transform) and noise.profile is not None:
        variances = transform.collect_variance(noise.profile)
        transform.divide_by(variances, noise.varies)
    if wanted.watcher is not None:
        wanted.watcher(transform)
    settings.method.shrink(transform.blocks)
    if isinstance(transform, Transform) and wanted.errors:
        errors = posterior.variance(transform, samples, noise, variances)
    if isinstance(transform, Transform) and variances is not None:
        transform.multiply_by(variances, noise.varies)
        return transform.divergence(variances) / margin**2, errors
    return transform.divergence(None) / margin**2, errors


def _note_levels(result: Estimate, w: int, spans: Array) -> None:
    if result.kappa is not None and result.branch is not None:
        spans = spans[:, : result.kappa.shape[2]]
        live, depth = spans["sigma"] > 0, spans.shape[1]
        result.kappa[:, w, :depth] = np.where(live, spans["kappa"], np.nan)
        result.branch[:, w, :depth] = np.where(live, spans["branch"], Branch.UNCHANGED)
