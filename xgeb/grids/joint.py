"""The estimate that a window's series make together, for one stretch of the record.

Each candidate shrinks the data in an orthonormal basis, by rules learned from the data, and SURE
blends the candidates.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from xgeb.arrays import Array
from xgeb.grids import (
    bands,
    dct,
    imputation,
    local_pca,
    local_weights,
    noise_variance,
    patches,
    precision,
    shared_noise,
)
from xgeb.grids.bands import Candidate

KNOWN_MODELS = ("known", "counts")  # their noise is not measured again
FEWEST_STEPS = 16  # fewer say too little about the noise
# Cells in a patch. Small patches follow detail, and large ones average the most.
DCT_CELLS = (25, 1600)
PCA_CELLS = (16, 196)
LOW_FREQUENCIES = 8  # the mean, the rest of these, and all others each have their own blend
LEAST_VALID_SHARE = 0.1  # keeps a nearly empty cell from passing for one without noise
IMPUTED_WEIGHT = 0.02  # a sample with less is as good as a gap

REGRESSION_PASSES = 3  # of imputation, before the noise is measured
# Each missing share that is passed is worth another pass, which costs a whole estimate.
REIMPUTE_ABOVE = (0.01, 0.1)

BURST_KURTOSIS = 3.15  # just above the 3 of a normal law
SHORT_TIME_STEPS = 64  # trades resolution in frequency for following the noise's variance
SPELL_RATIO = 2.0  # of variances; a smaller change does not repay the time that short pieces take
# What shares the weights of the blend in time. Less would follow a front more closely, with
# noisier weights.
BLEND_STEPS = 32
BLEND_CELLS = 32
BLEND_SAMPLES = 4096  # in the whole window; one with few cells takes more steps


class JointEstimate(NamedTuple):
    """For each sample: the estimate, its slope, the noise's variance, and its weight."""

    values: Array
    slopes: Array
    variance: Array
    weights: Array


class _Shares(NamedTuple):
    """For each cell: its mean weight, and the share of its samples that are not merely imputed."""

    weight: Array
    measured: Array


def estimate(x: Array, valid: Array, variance: Array, noise_model: str) -> JointEstimate:
    """Denoise the `valid` samples, whose noise is "known", "counts", "white" or free to vary.

    Unless it is known, `variance` is only a first guess. Steps with no sample are skipped.
    """
    variance = np.broadcast_to(variance, x.shape)
    result = JointEstimate(x.copy(), np.ones_like(x), variance.copy(), np.ones_like(x))
    for cells in shared_noise.sub_grids(x, valid, variance, noise_model in KNOWN_MODELS):
        has_samples = valid[cells].any(axis=tuple(range(x.ndim - 1)))
        if has_samples.sum() < FEWEST_STEPS:
            continue
        where = (*cells, slice(None) if has_samples.all() else has_samples)  # slices copy nothing
        part = np.ascontiguousarray(x[where])
        found = _estimate_independent(part, valid[where], variance[where], noise_model)
        for whole, values in zip(result, found, strict=True):
            whole[where] = values
    return result


def _estimate_independent(
    y: Array, valid: Array, initial_variance: Array, noise_model: str
) -> JointEstimate:
    """Denoise cells that share no noise."""
    variance, profile = noise_variance.factorise(initial_variance)
    x = None
    if noise_model not in KNOWN_MODELS:
        x, variance, profile = _impute_and_measure(y, valid, variance, profile, noise_model)
    local_variance = variance[..., None] * profile

    # A large count is noisy because its signal is large. Weights would pull it down.
    weighted = None if noise_model == "counts" else precision.weigh(y, valid, variance, profile)
    if weighted is None:
        if x is None:
            x = _impute(y, valid, variance)
        values, slopes = _shrink(x, valid, variance, profile)
        return JointEstimate(values, slopes, local_variance, valid)

    x = _impute(y, weighted.weights, weighted.variance)
    values, slopes = _shrink(x, *weighted)
    values, slopes = precision.refine(y, local_variance, weighted, values, slopes)
    return JointEstimate(values, slopes, local_variance, weighted.weights)


def _impute(y: Array, weights: Array, variance: Array) -> Array:
    """Return `y` with its gaps filled, and its poor samples pulled towards the good ones."""
    x = _first_imputation(y, weights, variance)
    for _ in range(_further_passes(weights)):
        x = _next_imputation(y, weights, x, variance)
    return x


def _impute_and_measure(
    y: Array, valid: Array, own_variance: Array, own_profile: Array, noise_model: str
) -> tuple[Array, Array, Array]:
    """Return `y` with its gaps filled, and the noise's variance and profile.

    Each of the two needs the other, so they take turns.
    """
    may_vary = noise_model != "white"
    x = _first_imputation(y, valid, own_variance)
    variance, profile = noise_variance.measure(x, valid, own_variance, own_profile, may_vary)
    for _ in range(_further_passes(valid)):
        x = _next_imputation(y, valid, x, variance)
        variance, profile = noise_variance.measure(x, valid, own_variance, own_profile, may_vary)
    if noise_model == "auto":
        variance = noise_variance.without_own_weather(x, valid, variance, own_variance)
    return x, variance, profile


def _first_imputation(y: Array, weights: Array, variance: Array) -> Array:
    if weights.min() == 1:
        return y
    x = imputation.from_neighbours(y, weights)
    if _missing_share(weights) > 0:
        for _ in range(REGRESSION_PASSES):
            x = imputation.from_components(y, weights, x, variance)
    return x


def _next_imputation(y: Array, weights: Array, x: Array, variance: Array) -> Array:
    x = imputation.from_components(y, weights, x, variance)
    pilot = _spectral_estimate(x, variance, _shares(weights, x))
    return precision.pull(y, weights, pilot.values)


def _further_passes(weights: Array) -> int:
    return int(np.searchsorted(REIMPUTE_ABOVE, _missing_share(weights)))


def _missing_share(weights: Array) -> float:
    """Return what the weights lack of 1. Empty cells, such as land, do not count."""
    share = weights.mean(axis=-1)
    return float(1 - share[share > 0].mean())


def _shares(weights: Array, like: Array) -> _Shares:
    mean = weights.mean(axis=-1, dtype=like.dtype)
    if weights.dtype == bool:
        return _Shares(mean, mean)
    return _Shares(mean, (weights > IMPUTED_WEIGHT).mean(axis=-1, dtype=like.dtype))


def _shrink(x: Array, weights: Array, variance: Array, profile: Array) -> Candidate:
    """Return the spectral estimate, blended with ones that are local in time where they may win."""
    shares = _shares(weights, x)
    spectral = _spectral_estimate(x, variance, shares)
    has_bursts = _has_bursts(x, shares.weight > 0)
    is_image = x.ndim == 2
    noise_varies = profile.shape[-1] > 1
    if not (has_bursts or is_image or noise_varies):
        return spectral

    local_variance = variance[..., None] * profile
    candidates = [spectral, dct.shrink_blocks(x, local_variance)]
    if noise_varies and x.shape[-1] > SHORT_TIME_STEPS and _has_noisy_spells(profile):
        candidates.append(_short_time_estimate(x, local_variance, shares))
    return _blend_in_time(x, weights, local_variance, candidates)


def _spectral_estimate(x: Array, variance: Array, shares: _Shares) -> Candidate:
    """Take the DCT along the record, and blend the spatial DCT and local PCA of the spectra.

    The result's `dof` is each cell's mean slope.
    """
    length = x.shape[-1]
    used = shares.weight > 0
    valid_share = np.maximum(shares.weight, LEAST_VALID_SHARE)
    # Imputed values have no noise, but they do have errors: the root is halfway between the two.
    effective_variance = variance * np.sqrt(np.maximum(shares.measured, LEAST_VALID_SHARE))

    spectra = scipy.fft.dct(x, norm="ortho")
    candidates = [dct.shrink_spectra(spectra, effective_variance, n) for n in DCT_CELLS]
    candidates += [
        local_pca.shrink_spectra(spectra, effective_variance, used, n) for n in PCA_CELLS
    ]

    residuals = np.empty((*used.shape, len(candidates), length), x.dtype)
    for k, candidate in enumerate(candidates):
        np.subtract(spectra, candidate.values, out=residuals[..., k, :])
    band_dof = np.stack([candidate.dof for candidate in candidates], axis=-2)
    band_dof = _dof_with_gaps(band_dof, bands.widths(length), valid_share[..., None, None])

    slopes = np.zeros(used.shape)
    edges = bands.edges(length)
    low_bands = int((edges < LOW_FREQUENCIES).sum())
    for first, last in itertools.pairwise([0, 1, low_bands, edges.size - 1]):
        where = slice(edges[first], edges[last])
        dof = band_dof[..., first:last].sum(axis=-1)
        penalty = dof * (variance * valid_share)[..., None]
        weights = local_weights.minimise_sure(residuals[..., where], penalty, used / variance)
        spectra[..., where] -= local_weights.weighted_sum(weights, residuals[..., where])
        slopes += np.vecdot(weights, dof) / length
    values = scipy.fft.idct(spectra, norm="ortho", overwrite_x=True)
    return Candidate(values, slopes[..., None].astype(x.dtype))


def _dof_with_gaps(dof: Array, widths: Array, valid_share: Array) -> Array:
    """Raise the degrees of freedom: a valid sample also acts through the values imputed from it."""
    slopes = dof / widths
    return slopes / (valid_share + (1 - valid_share) * np.clip(slopes, 0, 1)) * widths


def _has_bursts(x: Array, used: Array) -> bool:
    """Return whether the changes from step to step have heavier tails than a normal law.

    If not, a basis that is local in time has little to gain, and it costs a quarter more.
    """
    squares = np.square(np.diff(x))
    squares /= np.maximum(squares.mean(axis=-1, keepdims=True), 1e-30)
    return bool(np.vecdot(squares, squares)[used].mean() > BURST_KURTOSIS * squares.shape[-1])


def _has_noisy_spells(profile: Array) -> bool:
    """Return whether the noise of the whole window changes from one short piece to another."""
    common = profile.mean(axis=tuple(range(profile.ndim - 1)), dtype=float)
    means = np.convolve(common, np.ones(BLEND_STEPS), "valid")
    return bool(means.max() > SPELL_RATIO * means.min())


def _short_time_estimate(x: Array, variance: Array, shares: _Shares) -> Candidate:
    """Return the spectral estimate of pieces so short that the noise is about constant in each."""

    def piece(where: slice) -> Candidate:
        return _spectral_estimate(x[..., where], variance[..., where].mean(axis=-1), shares)

    overlap = patches.overlap_of(SHORT_TIME_STEPS)
    return Candidate(*patches.overlap_add(x.shape[-1], SHORT_TIME_STEPS, overlap, piece))


def _blend_in_time(
    x: Array, weights: Array, variance: Array, candidates: list[Candidate]
) -> Candidate:
    """Blend the candidates anew for each place and each short piece of the record."""
    variance = np.broadcast_to(variance, x.shape)

    def piece(where: slice) -> Candidate:
        values = np.stack([c.values[..., where] for c in candidates], axis=-2)
        slopes = np.stack([np.broadcast_to(c.dof, x.shape)[..., where] for c in candidates], -2)
        # Errors count in units of each sample's noise, so that quiet steps have their say.
        weight = weights[..., None, where]
        residuals = (x[..., None, where] - values) * (weight > 0)
        residuals /= np.sqrt(variance[..., None, where])
        penalty = (slopes * weight).sum(axis=-1)
        shares = local_weights.minimise_sure(residuals, penalty, np.ones(x.shape[:-1]), BLEND_CELLS)
        return Candidate(
            local_weights.weighted_sum(shares, values), local_weights.weighted_sum(shares, slopes)
        )

    steps = max(BLEND_STEPS, BLEND_SAMPLES // int(weights.any(axis=-1).sum()))
    overlap = patches.overlap_of(BLEND_STEPS)
    return Candidate(*patches.overlap_add(x.shape[-1], steps, overlap, piece))
