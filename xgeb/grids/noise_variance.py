"""The noise's variance at each cell and step of a window.

Noise is what changes quickly along the record, in the finest wavelet details, and is not explained
by the other cells. A sample's variance is its cell's `variance` times a `profile` along the record.
The profile has a mean near 1, and a last axis of length 1 where it is constant.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from xgeb.arrays import Array
from xgeb.grids import local_pca, patches
from xgeb.grids.patches import Patches
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob
from xgeb.settings import resolve

# Daubechies' wavelet of four taps: blind to straight lines, and orthonormal at every second step.
TAPS = np.array([1 - 3**0.5, 3**0.5 - 3, 3 + 3**0.5, -1 - 3**0.5]) / 32**0.5
PATCH_CELLS = 36  # more explain more of the signal, and take more of the noise with it
LEAST_PRESENCE = 0.9  # of a detail's weight must lie on valid samples
LEAST_NOISE_SHARE = 0.02  # a fit that leaves less of a detail's noise leaves nothing to measure
LITTLE_SHARED = 0.2  # noise variances; where the components explain less, one fit is enough

CLIP = 4.0  # noise variances; a larger square is mostly an edge or a jump
CLIPPED_MEAN = 0.9205  # E min(Z^2, CLIP) for a standard normal Z
CLIPPED_EFFICIENCY = 0.8  # of a variance from clipped squares, against the plain one
ACTIVITY_CELLS = 9  # a cell and those that touch it
POOLED_CELLS = 50  # variances shrink towards the mean of this many; more would blur their map
SCATTER_MARGIN = 1.3  # times what chance explains, before those variances count as uneven
SHORT_RECORD = 2 * PATCH_CELLS  # details; fewer cannot teach all the components of a patch
FEWEST_DETAILS = 50  # for a ratio of variances; they give it to sqrt(2 / 50), a fifth

AGREEING_SHARE = 0.85  # of the measured variance; the series' own floors fall this short by chance
FLOOR_CELLS = 32  # whose floors are averaged; each costs a denoising

PROFILE_SQUARES = 400  # behind each point of a window's profile, which is then good to 11%
# A profile whose variances span less than the first ratio is taken for chance or signal. Once
# there is one, corrections down to the later ratios are worth another regression.
PROFILE_RATIOS = (2.5, 1.3, 1.3)
# A cell keeps its own profile if that fits better than the window's by this deviance per detail,
OWN_PROFILE_MARGIN = 0.05
# and if its details hold less than this many times the energy that the neighbours leave of them.
OWN_PROFILE_ENERGY = 1.5


class _Residuals(NamedTuple):
    """What the other cells leave of each detail: a square with the mean `share` * variance."""

    square: Array
    share: Array


def factorise(local_variance: Array) -> tuple[Array, Array]:
    """Split each sample's variance into its cell's variance and a profile."""
    variance = local_variance.mean(axis=-1)
    if (local_variance == local_variance[..., :1]).all():
        local_variance = local_variance[..., :1]
    return variance, local_variance / variance[..., None]


def measure(
    x: Array, valid: Array, own_variance: Array, own_profile: Array, may_vary: bool
) -> tuple[Array, Array]:
    """Return the variance and the profile of the noise in `x`, whose gaps have been imputed.

    `own_variance` and `own_profile` are what each series found by itself.
    """
    details = finest_details(x)
    presence = mean_at_details(valid.astype(x.dtype))
    residuals = _regression_residuals(details, presence, own_variance)

    # The window's profile. The noisiest steps rule the regression, which hides how quiet the
    # others are, so it is repeated on details that are divided by the profile so far.
    common = np.ones(1, x.dtype)
    if may_vary:
        for least_ratio in PROFILE_RATIOS:
            factor = _common_profile(residuals, own_variance)
            if factor.max() < least_ratio * factor.min():
                break
            common = common * factor
            details /= np.sqrt(factor)
            residuals = _regression_residuals(details, presence, own_variance)
    profile = _at_steps(common, x.shape[-1])

    # The cells that keep their own profile, relative to the window's.
    relative = np.ones(1, x.dtype)
    if own_profile.shape[-1] > 1:
        own_relative = mean_at_details(own_profile) / common
        keeps_own = _keeps_own_profile(details, residuals, own_relative)[..., None]
        if keeps_own.any():
            relative = np.where(keeps_own, own_relative, 1)
            profile = np.where(keeps_own, own_profile, profile)

    # Each cell's variance: first from the regression, and then from local PCA.
    weight = np.ones(1, x.dtype)
    variance = _fit_variance(residuals.square / relative, residuals.share, weight, own_variance)
    for _ in range(2):
        residuals, explained = _pca_residuals(details, presence, variance)
        weight = _activity_weights(explained)
        variance = _fit_variance(residuals.square / relative, residuals.share, weight, variance)
        if explained.mean() < LITTLE_SHARED:
            break
    if details.shape[-1] < SHORT_RECORD:
        variance *= _spatial_correction(details, presence, variance[..., None] * relative)
    return variance, profile


def without_own_weather(x: Array, valid: Array, variance: Array, own_floor: Array) -> Array:
    """Lower the measured `variance` to the white floor of what the other cells do not explain.

    The rest is weather that each cell has to itself. `own_floor` is the variance that each series
    found alone; it is the lower limit, and where it agrees, nothing needs to be done.
    """
    used = valid.any(axis=-1)
    logs = patches.blur(used * np.log(own_floor / variance), used.shape, POOLED_CELLS)
    count = patches.blur(used.astype(x.dtype), used.shape, POOLED_CELLS)
    own_share = np.exp(logs / np.maximum(count, 1e-30))
    doubted = np.flatnonzero(used & (own_share < AGREEING_SHARE))
    if not doubted.size:
        return variance

    layout = patches.over(variance.shape, PATCH_CELLS, overlap=0)
    z, _, rows = _split(x, valid, variance, layout)
    basis, _ = _components(finest_details(z), rows)
    unexplained = np.where(valid, layout.join(z - basis @ (basis.mT @ z)), np.nan)
    chosen = doubted[:: math.ceil(doubted.size / FLOOR_CELLS)]
    job = AxisJob(resolve(), x.shape[-1], fields=("floor_share",))
    shares = denoise_block(unexplained.reshape(used.size, -1)[chosen], job=job, axis=1)
    share = np.nan_to_num(shares, nan=1).mean()
    return variance * np.clip(own_share / AGREEING_SHARE, share, 1)


# Wavelet details


def finest_details(x: Array, spacing: int = 1, taps: Array = TAPS) -> Array:
    """Return the finest wavelet coefficients along the record, or one in every `spacing`."""
    taps = taps.astype(x.dtype)
    stop = max(x.shape[-1] - taps.size + 1, 0)
    total: Array = taps[0] * x[..., : stop : 2 * spacing]
    for k in range(1, taps.size):
        total += taps[k] * x[..., k : stop + k : 2 * spacing]
    return total


def mean_at_details(x: Array, spacing: int = 1) -> Array:
    """Return the mean of `x` under each detail, with the weights by which variances add up."""
    return finest_details(x, spacing, TAPS**2)


def _at_steps(profile: Array, length: int) -> Array:
    """Interpolate a profile from the details to the steps."""
    if profile.size == 1:
        return profile
    centres = mean_at_details(np.arange(length, dtype=float))
    return np.interp(np.arange(length), centres, profile).astype(profile.dtype)


# What the other cells do not explain


def _regression_residuals(details: Array, presence: Array, variance: Array) -> _Residuals:
    """Regress each cell on the others. That leaves too much, but needs no noise level."""
    cells = int(np.clip(details.shape[-1] // 3, 4, PATCH_CELLS))  # three details for a regressor
    layout = patches.over(variance.shape, cells, overlap=0)
    z, weight, _ = _split(details, presence, variance, layout)
    double = z.astype(np.float64)  # the signal may be most of what is called noise so far
    gram = double @ double.mT
    ridge = 1e-9 * np.linalg.diagonal(gram)[..., None] + 1e-9  # for empty and collinear cells
    precision = np.linalg.inv(gram + ridge * np.eye(z.shape[1]))
    projected = precision.astype(z.dtype) @ z
    residual = projected / np.linalg.diagonal(precision)[..., None].astype(z.dtype)
    # A step keeps 1 - h of its noise, where h is its leverage among the other cells.
    share = projected * residual
    share += 1 - np.einsum("pct,pct->pt", z, projected)[:, None]
    return _join(residual, weight * share * (weight > LEAST_PRESENCE), variance, layout)


def _pca_residuals(details: Array, presence: Array, variance: Array) -> tuple[_Residuals, Array]:
    """Take out the components that stand above the noise, whose `variance` is roughly known.

    Also return the squares of what was taken out, in noise variances.
    """
    length = details.shape[-1]
    layout = patches.over(variance.shape, PATCH_CELLS, overlap=0)
    z, weight, rows = _split(details, presence, variance, layout)
    basis, significant = _components(z, rows)
    explained = basis @ (basis.mT @ z)

    # The fit takes noise with it: by each cell's leverage, which grows where others are missing,
    # and by the share of the details that learning the components has used up.
    leverage = np.square(basis).sum(axis=2, keepdims=True)
    valid_share = weight.sum(axis=1, keepdims=True) / np.maximum(rows[..., None], 1).astype(z.dtype)
    share = weight * (1 - leverage / np.maximum(valid_share, 0.01)) * (weight > LEAST_PRESENCE)
    share *= (1 - significant.sum(axis=1) / length).astype(z.dtype)[:, None, None]
    return _join(z - explained, share, variance, layout), np.square(layout.join(explained))


def _components(z: Array, rows: Array) -> tuple[Array, Array]:
    """Return each patch's leading components, which are 0 unless significant, and which are."""
    eigenvalues, vectors = local_pca.decompose(z)
    significant, _ = local_pca.significant_components(eigenvalues, rows, z.shape[-1])
    basis = vectors[..., : significant.shape[1]] * significant[:, None]
    return basis.astype(z.dtype), significant


def _split(
    details: Array, presence: Array, variance: Array, layout: Patches
) -> tuple[Array, Array, Array]:
    """Return the patches in noise levels, each detail's presence, and the cells in use in each."""
    used = presence.max(axis=-1, keepdims=True) > 0
    z = layout.split(details * (used / np.sqrt(variance)[..., None]))
    return z, layout.split(presence), layout.split(used).sum(axis=1)


def _join(residual: Array, share: Array, variance: Array, layout: Patches) -> _Residuals:
    counted = share > LEAST_NOISE_SHARE
    square = np.square(residual, out=residual)
    square *= counted
    return _Residuals(layout.join(square) * variance[..., None], layout.join(share * counted))


# Profiles


def _common_profile(residuals: _Residuals, variance: Array) -> Array:
    """Return how the whole window's variance changes along the record."""
    counted = (residuals.share > 0).reshape(variance.size, -1)
    length = counted.shape[1]
    ratio = residuals.square / (variance[..., None] * np.maximum(residuals.share, 1e-9))
    # The mean of logarithms needs no first guess, and an edge in a few cells hardly moves it.
    logs = np.log(ratio.reshape(counted.shape) + 1e-12) * counted
    logs -= counted * logs.sum(axis=1, keepdims=True) / np.maximum(counted.sum(axis=1)[:, None], 1)
    # A Gaussian kernel averages as much as a box that is sqrt(4 pi) times its width.
    width = PROFILE_SQUARES * length / max(counted.sum(), 1) / np.sqrt(4 * np.pi)
    total = ndimage.gaussian_filter1d(logs.sum(axis=0, dtype=float), min(width, length))
    count = ndimage.gaussian_filter1d(counted.sum(axis=0, dtype=float), min(width, length))
    prior_count = PROFILE_SQUARES / 100 / max(width, 1)  # draws an empty stretch towards 1
    profile = np.exp(total / (count + prior_count))
    return (profile / profile.mean()).astype(variance.dtype)


def _keeps_own_profile(details: Array, residuals: _Residuals, profile: Array) -> Array:
    """Return the cells that found noisy stretches by themselves, which no neighbour explains."""
    energy = np.vecdot(profile, np.square(details) * residuals.share)
    unexplained = energy < OWN_PROFILE_ENERGY * np.vecdot(profile, residuals.square)
    flat = np.ones_like(profile)
    fits_better = _deviance(residuals, profile) < _deviance(residuals, flat) - OWN_PROFILE_MARGIN
    return unexplained & fits_better


def _deviance(residuals: _Residuals, profile: Array) -> Array:
    """Return minus twice the log-likelihood of a profile, per detail of each cell."""
    count = np.maximum(residuals.share.sum(axis=-1), 1e-30)
    variance = np.maximum((residuals.square / profile).sum(axis=-1) / count, 1e-30)
    return np.log(variance) + np.vecdot(residuals.share, np.log(profile)) / count


# Each cell's variance


def _activity_weights(explained: Array) -> Array:
    """Return weights that favour quiet times: where much signal is shared, some is not."""
    activity = patches.blur(explained, explained.shape[:-1], ACTIVITY_CELLS)
    activity[..., 1:-1] = (activity[..., 2:] + activity[..., 1:-1] + activity[..., :-2]) / 3
    return 1 / np.square(1 + activity * (2 / (1 + activity.mean())))


def _fit_variance(square: Array, share: Array, weight: Array, initial: Array) -> Array:
    """Return each cell's variance, as a weighted mean of squares that are cut off at CLIP."""
    weight = np.broadcast_to(weight, share.shape)
    total = np.vecdot(share, weight)
    dof = CLIPPED_EFFICIENCY * total**2 / np.maximum(np.vecdot(share * weight, weight), 1e-30)
    variance = initial
    for _ in range(3):  # the cut-off depends on the variance that is sought
        clipped = np.minimum(square, CLIP * variance[..., None] * share)
        raw = np.vecdot(clipped, weight) / (CLIPPED_MEAN * np.maximum(total, 1e-30))
        variance = _shrink_log_variance(raw, dof, initial)
    return variance


def _shrink_log_variance(raw: Array, dof: Array, initial: Array) -> Array:
    """Shrink the logarithms of the variances towards those nearby, as far as chance explains."""
    measured = (raw > 0) & (dof >= 1)
    if not measured.any():
        return initial
    # The logarithm of a chi-square has a known bias, and the trigamma function as its variance.
    half = np.maximum(dof, 1).astype(float) / 2
    logs = np.log(np.where(measured, raw, 1)) - special.digamma(half) + np.log(half)
    error = 1 / half + 1 / (2 * half**2) + 1 / (6 * half**3)
    weight = measured / error

    def nearby(x: Array) -> Array:
        # A trace of the window's mean serves the cells that have no measured neighbour.
        return patches.blur(x, raw.shape, POOLED_CELLS) + 1e-6 * x.mean()

    mean = nearby(weight * logs) / nearby(weight)
    excess = nearby(weight * (logs - mean) ** 2 - SCATTER_MARGIN * measured)
    spread = np.maximum(excess / nearby(weight), 0)
    shrunk = mean + measured * (logs - mean) * spread / (spread + error)
    return np.maximum(np.exp(shrunk), 1e-10 * initial).astype(initial.dtype)


def _spatial_correction(details: Array, presence: Array, variance: Array) -> float:
    """Return a factor below 1 if the details along every axis at once hold less than `variance`.

    A short record has too few steps to learn all its components from, but a smooth grid needs none.
    """
    expected = variance * presence
    for axis, size in enumerate(details.shape[:-1]):
        if size >= TAPS.size:
            details = finest_details(details.swapaxes(axis, -1)).swapaxes(axis, -1)
            expected = mean_at_details(expected.swapaxes(axis, -1)).swapaxes(axis, -1)
            presence = mean_at_details(presence.swapaxes(axis, -1)).swapaxes(axis, -1)
    complete = presence > 0.99
    count = complete.sum()
    if count < FEWEST_DETAILS:
        return 1.0
    ratio = float(np.mean(np.square(details[complete]) / expected[complete], dtype=float))
    upper_bound = ratio * (1 + 2 * np.sqrt(2 / count))  # two standard errors above
    return float(np.clip(upper_bound, 1e-6, 1))
