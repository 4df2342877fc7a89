"""The conditional means of a window's gaps, under covariances that are learned from the window.

Each covariance is diagonal in some basis, with the variances that the filled window shows there.
The gaps that make the window most probable then solve linear equations. A call learns once and
solves once, so repeated calls refine a first guess, which `x` holds in its gaps.

Arrays have the axes (cells..., step). A cell's mean is left free.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft

from xgeb.arrays import Array
from xgeb.grids import imputation, local_pca, patches

Method = Callable[[Array, Array, Array], Array]  # of x, its gaps and each cell's noise level
Precision = Callable[[Array], Array]  # multiplies by the inverse of a covariance, in any unit

ITERATIONS = 10  # of conjugate gradients; more would mostly move the middle of the widest gaps
CONVERGED = 1e-8  # of the first squared residual; beyond it, float32 would follow its round-off
# A variance is the mean power of the coefficients within about this share of its wavenumber and
# frequency. More pooling steadies the spectrum, and blurs it.
WAVENUMBER_POOLING = 0.15
FREQUENCY_POOLING = 0.2
LINE = 12.0  # times the pooled power; chance passes it at one frequency in 2000
PATCH_CELLS = 144  # more would reach across wider gaps, and leave each component less certain
PATCH_OVERLAP = 1 / 4  # of a side
ALTERNATIONS = 5  # between factors and loadings
# Of the largest singular value of noise. At 1 no factor would follow noise, but weak ones are lost.
FACTOR_PENALTY = 0.5
RIDGE = 2.0  # noise variances; less would fit more of the chance in a covariance


def by_spectrum(x: Array, gaps: Array, noise: Array) -> Array:
    """Fill a field whose covariance is the same everywhere: the basis is the DCT of every axis."""
    bases = [_dct_matrix(n) for n in x.shape[:-1]]
    transposes = [basis.T for basis in bases]
    power = np.square(_dct(patches.along_axes(bases, x)))
    power = patches.along_axes([_wavenumber_pooling(n) for n in x.shape[:-1]], power)
    # The guesses lack the noise, so the power lacks their share of it.
    used = ~gaps.all(axis=-1)
    lacking = np.median(np.square(noise[used])) * gaps.mean(dtype=x.dtype)
    inverse_variance = 1 / (_pool_frequencies(power) + lacking)
    inverse_variance[..., 0] = 0

    def precision(v: Array) -> Array:
        spectra = _dct(patches.along_axes(bases, v))
        spectra *= inverse_variance
        return patches.along_axes(transposes, _idct(spectra))

    return _most_probable(x, gaps, precision)


def by_components(x: Array, gaps: Array, noise: Array) -> Array:
    """Fill from the principal components of each patch, each with its own spectrum in time.

    This needs no order among the cells, and follows coasts and ice edges.
    """
    return _in_patches(_components, x, gaps, noise)


def by_factors(x: Array, gaps: Array, noise: Array) -> Array:
    """Fill from a few factors that are fitted to the samples alone.

    The other methods learn from the guesses too, and so would hardly leave a poor one where
    records overlap only in part.
    """
    return _in_patches(_factors, x, gaps, noise)


def by_regression(x: Array, gaps: Array, noise: Array) -> Array:
    """Fill each step by ridge regression on the cells that it has, as the other steps suggest.

    This keeps what only a few cells share, and a step's guesses cannot confirm themselves.
    """
    return _in_patches(_regression, x, gaps, noise)


def _in_patches(
    fill: Callable[[Array, Array], Array], x: Array, gaps: Array, noise: Array
) -> Array:
    """Fill each patch by itself. `fill` gets its anomalies (cell, step), in units of the noise."""
    used = ~gaps.all(axis=-1, keepdims=True)
    mean = x.mean(axis=-1, keepdims=True)
    layout = patches.over(x.shape[:-1], PATCH_CELLS, PATCH_OVERLAP)
    stack = layout.split((x - mean) / noise)
    for patch, patch_gaps in zip(stack, layout.split(gaps), strict=True):
        rows = ~patch_gaps.all(axis=-1)
        if patch_gaps[rows].any():
            patch[rows] = fill(patch[rows], patch_gaps[rows])
    return np.where(gaps & used, mean + noise * layout.join(stack), x)


def _factors(z: Array, gaps: Array) -> Array:
    """Fit the factors and their loadings in turn, each by ridge regression."""
    cells, steps = z.shape
    valid = ~gaps
    valid_by_step = np.ascontiguousarray(valid.T)
    penalty = FACTOR_PENALTY * (cells**0.5 + steps**0.5) * float(valid.mean()) ** 0.5
    y = z / penalty  # in this unit, the ridge is 1
    eigenvalues, vectors = local_pca.decompose(y[None])
    rank = min((min(cells, steps) + 1) // 2, imputation.MOST_COMPONENTS)
    loadings = vectors[0, :, :rank] * eigenvalues[0, :rank] ** 0.25
    mean = np.zeros((cells, 1), z.dtype)
    for _ in range(ALTERNATIONS):
        factors = imputation.ridge(loadings, y - mean, valid)
        loadings = imputation.ridge(factors.T, (y - mean).T, valid_by_step).T
        fitted = (loadings @ factors).astype(z.dtype)
        mean = np.mean(y - fitted, axis=-1, keepdims=True, where=valid)
    return np.where(gaps, penalty * (mean + fitted), z)


def _regression(z: Array, gaps: Array) -> Array:
    cells, steps = z.shape
    exact = z.astype(float)
    inverse = np.linalg.inv(exact @ exact.T + RIDGE * steps * np.eye(cells))
    # Sherman and Morrison's formula takes each step out of its own covariance.
    update = inverse @ exact
    leverage = (update * exact).sum(axis=0) + 1 / steps
    update /= np.sqrt(np.maximum(1 - leverage, 1 / steps))
    return _most_probable(z, gaps, lambda v: inverse @ v + update * (update * v).sum(axis=0))


def _components(z: Array, gaps: Array) -> Array:
    cells, steps = z.shape
    valid_share = 1 - gaps.mean()
    eigenvalues, vectors = local_pca.decompose(z[None])
    # What each cell has to itself is of no more use to the others than its noise.
    _, unshared = local_pca.significant_components(eigenvalues, np.array([[cells]]), steps)
    unshared_variance = max(unshared.item(), valid_share)

    # Keep the components beyond the Marchenko-Pastur edge, with Gavish and Donoho's shrinkage.
    low = unshared_variance * (cells**0.5 - steps**0.5) ** 2
    high = unshared_variance * (cells**0.5 + steps**0.5) ** 2
    kept = eigenvalues[eigenvalues > high]
    shrinkage = np.sqrt((kept - high) * (kept - low)) / kept
    components = vectors[0, :, : kept.size].astype(z.dtype)
    signal = _pool_frequencies(np.square(_dct(components.T @ z))) * shrinkage[:, None]
    gain = (signal / (signal + unshared_variance / valid_share)).astype(z.dtype)

    def precision(v: Array) -> Array:
        anomaly = v - v.mean(axis=-1, keepdims=True)
        return np.asarray(anomaly - components @ _idct(gain * _dct(components.T @ anomaly)))

    return _most_probable(z, gaps, precision)


def _most_probable(x: Array, gaps: Array, precision: Precision) -> Array:
    """Return x with its gaps moved towards the least x' precision(x), by conjugate gradients."""
    x = x.copy()
    residual = -precision(x) * gaps
    direction = residual.copy()
    norm = np.vdot(residual, residual)
    enough = CONVERGED * norm
    for _ in range(ITERATIONS):
        response = precision(direction)
        response *= gaps
        curvature = np.vdot(direction, response)
        if norm <= enough or curvature <= 0:
            break
        x += norm / curvature * direction
        residual -= norm / curvature * response
        previous = norm
        norm = np.vdot(residual, residual)
        direction *= norm / previous
        direction += residual
    return x


def _pool_frequencies(power: Array) -> Array:
    """Return means over nearby frequencies, without the first. The line of a cycle stays sharp."""
    steps = power.shape[-1]
    frequency = np.arange(steps)
    reach = 1 + (FREQUENCY_POOLING * frequency).astype(int)
    first = np.maximum(frequency - reach, 1)
    stop = np.minimum(frequency + reach + 1, steps)
    # Sums from the weak end of the spectrum keep its digits.
    tails = np.zeros((*power.shape[:-1], steps + 1))
    np.cumsum(power[..., ::-1], axis=-1, dtype=float, out=tails[..., -2::-1])
    pooled = tails[..., first]
    pooled -= tails[..., stop]
    pooled /= stop - first
    others = tuple(range(power.ndim - 1))
    is_line = power.sum(axis=others) > LINE * pooled.sum(axis=others)
    return np.where(is_line, power, pooled.astype(power.dtype))


@functools.lru_cache(maxsize=16)
def _wavenumber_pooling(length: int) -> Array:
    """Return Gaussian weights that reach about one wavenumber at first, and then ever further."""
    place = np.log1p(WAVENUMBER_POOLING * np.arange(length)) / WAVENUMBER_POOLING
    distance = np.subtract.outer(place, place)
    weights = np.exp(-(distance**2) / 2) * (abs(distance) < patches.GAUSSIAN_REACH)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@functools.lru_cache(maxsize=16)
def _dct_matrix(length: int) -> Array:
    return np.asarray(scipy.fft.dct(np.eye(length), norm="ortho", axis=0))


def _dct(x: Array) -> Array:
    return np.asarray(scipy.fft.dct(x, norm="ortho"))


def _idct(x: Array) -> Array:
    return np.asarray(scipy.fft.idct(x, norm="ortho"))
