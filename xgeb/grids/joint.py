"""The estimate that a window's series make together, for one stretch of the record.

Each candidate shrinks the data in an orthonormal basis, by rules learned from the data, and SURE
blends the candidates.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from xgeb.arrays import Array
from xgeb.grids import bands, dct, imputation, local_pca, local_weights, noise_variance, patches
from xgeb.grids.bands import Candidate

FEWEST_STEPS = 16  # fewer say too little about the noise
# Cells in a patch. Small patches follow detail, and large ones average the most.
DCT_CELLS = (25, 1600)
PCA_CELLS = (16, 196)
LOW_FREQUENCIES = 8  # the mean, the rest of these, and all others each have their own blend
LEAST_VALID_SHARE = 0.1  # keeps a nearly empty cell from passing for one without noise

REGRESSION_PASSES = 3  # of imputation, before the noise is measured
# Each missing share that is passed is worth another pass, which costs a whole estimate.
REIMPUTE_ABOVE = (0.01, 0.1)

BURST_KURTOSIS = 3.15  # just above the 3 of a normal law
SHORT_TIME_STEPS = 64  # trades resolution in frequency for following the noise's variance
# What shares the weights of the blend in time. Less would follow a front more closely, with
# noisier weights.
BLEND_STEPS = 32
BLEND_CELLS = 32
BLEND_SAMPLES = 4096  # in the whole window; one with few cells takes more steps


class JointEstimate(NamedTuple):
    """For each sample: the estimate, its slope, and the noise's variance."""

    values: Array
    slopes: Array
    variance: Array


def estimate(x: Array, valid: Array, variance: Array, noise_model: str) -> JointEstimate:
    """Denoise the `valid` samples, whose noise is "known", "white" or free to vary.

    Unless it is known, `variance` is only a first guess. Steps with no sample are skipped.
    """
    variance = np.broadcast_to(variance, x.shape)
    result = JointEstimate(x.copy(), np.ones_like(x), variance.copy())
    has_samples = valid.any(axis=tuple(range(x.ndim - 1)))
    if has_samples.sum() < FEWEST_STEPS:
        return result
    kept = slice(None) if has_samples.all() else has_samples  # a slice copies nothing
    x = np.ascontiguousarray(x[..., kept])
    valid = valid[..., kept]

    x, variance, profile = _impute_and_measure(x, valid, variance[..., kept], noise_model)
    values, slopes = _shrink(x, valid, variance, profile)

    result.values[..., kept] = values
    result.slopes[..., kept] = slopes
    result.variance[..., kept] = variance[..., None] * profile
    return result


def _impute_and_measure(
    x: Array, valid: Array, initial_variance: Array, noise_model: str
) -> tuple[Array, Array, Array]:
    """Return `x` with its gaps imputed, and the noise's variance and profile.

    Each of the two needs the other, so they take turns.
    """
    initial = noise_variance.factorise(initial_variance)
    variance, profile = initial

    def measure(x: Array) -> tuple[Array, Array]:
        if noise_model == "known":
            return initial
        return noise_variance.measure(x, valid, *initial, may_vary=noise_model != "white")

    valid_share = valid.mean(axis=-1, dtype=x.dtype)
    missing = 1 - valid_share[valid_share > 0].mean()  # empty cells, such as land, do not count
    if not valid.all():
        x = imputation.from_neighbours(x, valid)
    if ((valid_share > 0) & (valid_share < 1)).any():
        for _ in range(REGRESSION_PASSES):
            x = imputation.from_components(x, valid, variance)
    variance, profile = measure(x)
    for threshold in REIMPUTE_ABOVE:
        if missing > threshold:
            x = imputation.from_components(x, valid, variance)
            x = np.where(valid, x, _spectral_estimate(x, variance, valid_share).values)
            variance, profile = measure(x)
    return x, variance, profile


def _shrink(x: Array, valid: Array, variance: Array, profile: Array) -> Candidate:
    """Return the spectral estimate, blended with ones that are local in time where they may win."""
    valid_share = valid.mean(axis=-1, dtype=x.dtype)
    spectral = _spectral_estimate(x, variance, valid_share)
    has_bursts = _has_bursts(x, valid_share > 0)
    is_image = x.ndim == 2
    noise_varies = profile.shape[-1] > 1
    if not (has_bursts or is_image or noise_varies):
        return spectral

    local_variance = variance[..., None] * profile
    candidates = [spectral, dct.shrink_blocks(x, local_variance)]
    if has_bursts and is_image:
        candidates.append(dct.shrink_blocks(x, local_variance, dct.BLOCK_SIDE // 2))
    if noise_varies and x.shape[-1] > SHORT_TIME_STEPS:
        candidates.append(_short_time_estimate(x, local_variance, valid_share))
    return _blend_in_time(x, valid, local_variance, candidates)


def _spectral_estimate(x: Array, variance: Array, valid_share: Array) -> Candidate:
    """Take the DCT along the record, and blend the spatial DCT and local PCA of the spectra.

    The result's `dof` is each cell's mean slope.
    """
    length = x.shape[-1]
    used = valid_share > 0
    valid_share = np.maximum(valid_share, LEAST_VALID_SHARE)
    # Imputed values have no noise, but they do have errors: the root is halfway between the two.
    effective_variance = variance * np.sqrt(valid_share)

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


def _short_time_estimate(x: Array, variance: Array, valid_share: Array) -> Candidate:
    """Return the spectral estimate of pieces so short that the noise is about constant in each."""

    def piece(where: slice) -> Candidate:
        return _spectral_estimate(x[..., where], variance[..., where].mean(axis=-1), valid_share)

    overlap = patches.overlap_of(SHORT_TIME_STEPS)
    return Candidate(*patches.overlap_add(x.shape[-1], SHORT_TIME_STEPS, overlap, piece))


def _blend_in_time(
    x: Array, valid: Array, variance: Array, candidates: list[Candidate]
) -> Candidate:
    """Blend the candidates anew for each place and each short piece of the record."""
    variance = np.broadcast_to(variance, x.shape)

    def piece(where: slice) -> Candidate:
        values = np.stack([c.values[..., where] for c in candidates], axis=-2)
        slopes = np.stack([np.broadcast_to(c.dof, x.shape)[..., where] for c in candidates], -2)
        present = valid[..., None, where]
        local_variance = variance[..., None, where]
        residuals = (x[..., None, where] - values) * present
        penalty = np.vecdot(slopes, local_variance * present)
        precision = 1 / local_variance.mean(axis=(-2, -1))
        weights = local_weights.minimise_sure(residuals, penalty, precision, BLEND_CELLS)
        return Candidate(
            local_weights.weighted_sum(weights, values), local_weights.weighted_sum(weights, slopes)
        )

    steps = max(BLEND_STEPS, BLEND_SAMPLES // int(valid.any(axis=-1).sum()))
    overlap = patches.overlap_of(BLEND_STEPS)
    return Candidate(*patches.overlap_add(x.shape[-1], steps, overlap, piece))
