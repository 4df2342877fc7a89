"""From a window's whole record, in the data's units, to the joint estimate and back.

The record is centred, scaled to noise of about 1, and taken in overlapping stretches. Angles
become unit vectors, and counts their roots.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from xgeb.arrays import Array
from xgeb.grids import joint, patches
from xgeb.series import circular
from xgeb.series.outliers import typical_value_and_sigma

STRETCH_SAMPLES = 1_200_000  # more would leave the processor's cache
SHORTEST_STRETCH = 768  # steps; fewer would leave less to learn the components from
LONGEST_STRETCH = 3072  # steps; the fields and the noise change with the years
STRETCH_OVERLAP = 32  # steps, over which one stretch fades into the next
FLOAT32_RANGE = 1e4  # noise levels that float32 can span in the transforms, with digits to spare
TABULATED_RATE = 30  # counts; above, the limits of Anscombe's mean and variance are as good


class JointFit(NamedTuple):
    """For each sample: what the joint estimate removes, its slope, noise level and weight."""

    residual: Array
    slopes: Array
    sigma: Array
    weights: Array


def joint_fit(
    data: Array, valid: Array, sigma: Array, noise_model: str, period: float | None
) -> JointFit:
    """Denoise the `valid` samples together. `sigma` broadcasts against them."""
    if noise_model == "counts":
        return _fit_counts(data, valid, sigma)
    if period is None:
        return _fit_numbers(data, valid, sigma, noise_model)
    return _fit_angles(data, valid, sigma, noise_model, period)


def stretch_steps(cells: int) -> int:
    """Return the most steps that are denoised together."""
    return min(max(STRETCH_SAMPLES // cells, SHORTEST_STRETCH), LONGEST_STRETCH)


def _fit_numbers(data: Array, valid: Array, sigma: Array, noise_model: str) -> JointFit:
    offset, scale = typical_value_and_sigma(data, valid, sigma.min(axis=-1))
    varies = sigma.shape[-1] > 1
    sigma = np.broadcast_to(sigma, data.shape)

    def fit_stretch(where: slice) -> list[Array]:
        present = valid[..., where]
        used = present.any(axis=-1, keepdims=True)
        with np.errstate(over="ignore", invalid="ignore"):  # of values that take no part
            scaled = (data[..., where] - offset) / scale
            scaled_sigma = np.where(used, sigma[..., where] / scale, 1)
        weights = present / np.square(scaled_sigma) if varies else present
        total = np.multiply(scaled, weights, out=np.zeros_like(scaled), where=present)
        scaled -= total.sum(dtype=np.float64) / max(weights.sum(dtype=np.float64), 1e-30)
        x = np.where(present, scaled, 0)
        if abs(x).max() > FLOAT32_RANGE * scaled_sigma.min():
            x = x.astype(np.float64)
        found = joint.estimate(x, present, np.square(scaled_sigma, dtype=x.dtype), noise_model)
        with np.errstate(over="ignore", invalid="ignore"):
            estimated = used & (found.slopes != 1)  # not so a step or a cell with no sample at all
            residual = np.where(estimated, scaled - found.values, 0)
            parts = [residual * scale, found.slopes, np.sqrt(found.variance) * scale, found.weights]
            return [part.astype(data.dtype, copy=False) for part in parts]

    steps = stretch_steps(valid[..., 0].size)
    return JointFit(*patches.overlap_add(data.shape[-1], steps, STRETCH_OVERLAP, fit_stretch))


def _fit_counts(data: Array, valid: Array, sigma: Array) -> JointFit:
    """Denoise Anscombe's transform, whose noise is about even, and undo its mean exactly."""
    rates, means, deviations = _anscombe_moments()
    sigma = np.broadcast_to(sigma, data.shape)
    roots = _anscombe(np.where(valid, data, 0))
    root_sigma = np.interp(np.square(sigma), rates, deviations).astype(data.dtype)
    # Where few are counted, a single count lies many noise levels out, and would be kept with a
    # stripe through it. So no level is below that of the samples which hold the window's noise.
    variance = np.square(root_sigma[valid], dtype=float)
    root_sigma = np.maximum(root_sigma, float(np.vdot(variance, variance) / variance.sum()) ** 0.5)
    fit = _fit_numbers(roots, valid, root_sigma, "counts")
    estimate = roots - fit.residual
    # For large rates, the mean is the transform of the rate less a quarter.
    large = np.square(estimate / 2) - 1 / 8
    rate = np.where(estimate < means[-1], np.interp(estimate, means, rates), large)
    residual = np.where(valid, data - rate, 0).astype(data.dtype)
    return JointFit(residual, fit.slopes, sigma, fit.weights)


def _anscombe(counts: Array) -> Array:
    return np.asarray(2 * np.sqrt(np.maximum(counts, 0) + 3 / 8))


@functools.cache
def _anscombe_moments() -> tuple[Array, Array, Array]:
    """Return Poisson rates, and the mean and standard deviation of the transform at each."""
    rates = np.linspace(0, TABULATED_RATE**0.5, 1000) ** 2
    counts = np.arange(4 * TABULATED_RATE)
    chances = np.exp(
        special.xlogy(counts, rates[:, None]) - rates[:, None] - special.gammaln(counts + 1)
    )
    means = chances @ _anscombe(counts)
    return rates, means, np.sqrt(np.vecdot(chances, (_anscombe(counts) - means[:, None]) ** 2))


def _fit_angles(
    data: Array, valid: Array, sigma: Array, noise_model: str, period: float
) -> JointFit:
    """Denoise angles as unit vectors: a map of them cannot be unwrapped around a vortex."""
    radian = period / (2 * np.pi)
    angles = np.where(np.isfinite(data), data, 0) / radian
    cos = np.cos(angles)
    sin = np.sin(angles)
    # An error e in the angle moves its cosine by -e sin, and its sine by e cos.
    cos_fit = _fit_numbers(cos, valid, sigma / radian * _rms(sin, valid), noise_model)
    sin_fit = _fit_numbers(sin, valid, sigma / radian * _rms(cos, valid), noise_model)
    direction = np.arctan2(sin - sin_fit.residual, cos - cos_fit.residual)
    if noise_model not in joint.KNOWN_MODELS:
        sigma = radian * np.hypot(cos_fit.sigma, sin_fit.sigma)
    return JointFit(
        residual=circular.difference((angles - direction) * radian, period),
        slopes=sin**2 * cos_fit.slopes + cos**2 * sin_fit.slopes,
        sigma=sigma,
        weights=np.minimum(cos_fit.weights, sin_fit.weights),
    )


def _rms(x: Array, valid: Array) -> Array:
    """Return each series' root mean square, or 0.01 if that is more: no noise level may be 0."""
    mean_square = np.vecdot(x * valid, x) / np.maximum(valid.sum(axis=-1, dtype=x.dtype), 1)
    return np.sqrt(np.maximum(mean_square, 1e-4))[..., None]
