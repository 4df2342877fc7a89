"""Yardsticks for unit noise, from C.-H. Zhang (2005), The Annals of Statistics 33, 54-100.

These functions give the best separable rule for known means, that rule's risk, and the Besov norm
of wavelet coefficients. No estimator uses them. Numbers in brackets are the paper's equations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["besov_norm", "ideal_risk", "oracle_rule"]

_Floats = NDArray[np.floating[Any]]

_TAIL = 10.0  # in sigmas; what lies farther changes a result by less than 1e-20
_QUADRATURE_STEP = 1 / 16  # in sigmas
_MOST_PAIRS = 1 << 20  # of points and atoms that are held in memory at a time
_MOST_POINTS = 512  # at a time; few points span few atoms


def oracle_rule(x: ArrayLike, theta: ArrayLike) -> _Floats:
    """Return t*(x) = x + f'(x) / f(x), (2.6), where f is the mean of the densities N(theta_k, 1).

    This rule is the posterior mean when the prior is the empirical distribution of `theta`.

    Parameters
    ----------
    x : array_like
        The observations at which to evaluate the rule.
    theta : array_like
        The true means.

    Examples
    --------
    >>> oracle_rule([0.0, 1.0], theta=[-1, 1]).round(4).tolist()  # tanh(x)
    [0.0, 0.7616]
    """
    points = np.asarray(x, float)
    rule = np.full(points.shape, np.nan)
    finite = np.isfinite(points)
    atoms, weights = _prior(theta)
    mean, _, _ = _posterior(points[finite], atoms, weights)
    rule[finite] = mean
    return rule


def ideal_risk(theta: ArrayLike) -> float:
    """Return R* = 1 - integral of (f' / f)^2 f, (6.9): the oracle's risk per coefficient.

    The risk is computed as the mean posterior variance, which is equal and stays accurate near 0.

    Parameters
    ----------
    theta : array_like
        The true means.

    Examples
    --------
    >>> ideal_risk([3.0, 3.0, 3.0])
    0.0
    """
    atoms, weights = _prior(theta)
    apart = np.flatnonzero(np.diff(atoms) > 2 * _TAIL) + 1
    risk = 0.0
    for cluster, shares in zip(np.split(atoms, apart), np.split(weights, apart), strict=True):
        if cluster.size > 1:
            grid = np.arange(-_TAIL, np.ptp(cluster) + _TAIL, _QUADRATURE_STEP)
            _, variance, density = _posterior(grid, cluster - cluster[0], shares)
            risk += _QUADRATURE_STEP * float(variance @ density)
    return risk


def _prior(theta: ArrayLike) -> tuple[_Floats, _Floats]:
    """Return the atoms and weights of the means' empirical distribution."""
    means = np.asarray(theta, float).ravel()
    if not means.size or not np.isfinite(means).all():
        raise ValueError("theta must hold at least one mean, and only finite ones.")
    atoms, counts = np.unique(means, return_counts=True)
    return atoms, counts / means.size


def _posterior(x: _Floats, atoms: _Floats, weights: _Floats) -> tuple[_Floats, _Floats, _Floats]:
    """Return the posterior mean and variance at each x, and the density of x."""
    mean = np.empty(x.size)
    variance = np.empty(x.size)
    density = np.empty(x.size)
    order = np.argsort(x)
    step = min(max(_MOST_PAIRS // atoms.size, 1), _MOST_POINTS)
    for start in range(0, x.size, step):
        part = order[start : start + step]
        # From the nearest atom on either side, so that a far x still finds its own.
        below = atoms[max(np.searchsorted(atoms, x[part[0]]) - 1, 0)]
        above = atoms[min(np.searchsorted(atoms, x[part[-1]]), atoms.size - 1)]
        first = np.searchsorted(atoms, below - _TAIL)
        last = np.searchsorted(atoms, above + _TAIL, "right")
        near = slice(first, last)
        squares = (x[part, None] - atoms[near]) ** 2
        least = squares.min(axis=1)  # taken out of the exponent, which could underflow
        posterior = weights[near] * np.exp((least[:, None] - squares) / 2)
        total = posterior.sum(axis=1)
        mean[part] = posterior @ atoms[near] / total
        variance[part] = (posterior * (atoms[near] - mean[part, None]) ** 2).sum(axis=1) / total
        density[part] = total * np.exp(-least / 2) / np.sqrt(2 * np.pi)
    return mean, variance, density


def besov_norm(beta: ArrayLike | Sequence[ArrayLike], alpha: float, p: float, q: float) -> float:
    """Return the Besov norm (3.9) of wavelet coefficients.

    This is the l_q norm of `|beta_-1|` and of all `2^(j (alpha + 1/2 - 1/p)) ||beta_j||_p`.

    Parameters
    ----------
    beta : array_like or sequence of array_like
        The levels j = -1, 0, 1, ..., of 1, 1, 2, 4, ... coefficients, as a list or end to end. A
        full `pywt.wavedec` in the mode "periodization" has that form.
    alpha, p, q : float
        The smoothness, and the two shape indices, which may be infinite.

    Examples
    --------
    >>> besov_norm([[1], [2], [3, 4]], alpha=1, p=2, q=1)  # 1 + 2 + 2 * 5
    13.0
    """
    if not (np.isfinite(alpha) and p > 0 and q > 0):
        raise ValueError(f"alpha={alpha} must be finite, and p={p} and q={q} above 0.")
    levels = _split_levels(beta)
    terms = [_norm(levels[0], 1)]
    for j, level in enumerate(levels[1:]):
        terms.append(2 ** (j * (alpha + 1 / 2 - 1 / p)) * _norm(level, p))
    return _norm(terms, q)


def _split_levels(beta: ArrayLike | Sequence[ArrayLike]) -> Sequence[ArrayLike]:
    if isinstance(beta, list | tuple) and any(np.ndim(level) for level in beta):
        levels = [np.ravel(level) for level in beta]
    else:
        flat = np.ravel(np.asarray(beta))
        depth = max(flat.size - 1, 0).bit_length()
        levels = np.split(flat, [1 << j for j in range(depth)])
    sizes = [level.size for level in levels]
    if sizes != [1] + [1 << j for j in range(len(sizes) - 1)]:
        raise ValueError(f"beta has levels of {sizes} coefficients. They must be 1, 1, 2, 4, ...")
    return levels


def _norm(values: ArrayLike, power: float) -> float:
    """Return the l_p norm, scaled so that a high power does not overflow."""
    sizes = np.abs(np.asarray(values, float))
    largest = float(sizes.max())
    if power == np.inf or largest == 0:
        return largest
    return largest * float(np.sum((sizes / largest) ** power) ** (1 / power))
