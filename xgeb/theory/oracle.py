"""The best separable rule for known means, and its risk."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]

REACH = 10.0  # in noise levels; what lies farther changes a result by less than 1e-20
STEP = 1 / 16  # of the quadrature


def oracle_rule(x: ArrayLike, theta: ArrayLike) -> Floats:
    """Return t*(x) = x + f'(x) / f(x), (2.6), where f is the mean of the densities N(theta_k, 1).

    It is the posterior mean when the prior is the empirical distribution of `theta`.

    Examples
    --------
    >>> oracle_rule([0.0, 1.0], theta=[-1, 1]).round(4).tolist()  # tanh(x)
    [0.0, 0.7616]
    """
    points = np.asarray(x, float)
    rule = np.full(points.shape, np.nan)
    finite = np.isfinite(points)
    rule[finite] = _posterior(points[finite], *_prior(theta))[0]
    return rule


def ideal_risk(theta: ArrayLike) -> float:
    """Return R* = 1 - integral of (f' / f)^2 f, (6.9): the oracle's risk per coefficient.

    It is summed as the mean posterior variance, which is equal and does not cancel near 0.

    Examples
    --------
    >>> ideal_risk([3.0, 3.0, 3.0])
    0.0
    """
    atoms, weights = _prior(theta)
    apart = np.flatnonzero(np.diff(atoms) > 2 * REACH) + 1
    risk = 0.0
    for cluster, shares in zip(np.split(atoms, apart), np.split(weights, apart), strict=True):
        if cluster.size > 1:
            grid = np.arange(-REACH, np.ptp(cluster) + REACH, STEP)
            _, variance, density = _posterior(grid, cluster - cluster[0], shares)
            risk += STEP * float(variance @ density)
    return risk


def _prior(theta: ArrayLike) -> tuple[Floats, Floats]:
    means = np.asarray(theta, float).ravel()
    if not means.size or not np.isfinite(means).all():
        raise ValueError("theta must hold at least one mean, and only finite ones.")
    atoms, counts = np.unique(means, return_counts=True)
    return atoms, counts / means.size


def _posterior(x: Floats, atoms: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the posterior mean and variance at each x, and the density of x."""
    mean, variance, density = np.empty((3, x.size))
    order = np.argsort(x)
    step = min(max((1 << 20) // atoms.size, 1), 512)
    for start in range(0, x.size, step):
        part = order[start : start + step]
        # From the nearest atom on either side, so that a far x still finds its own.
        below = atoms[max(np.searchsorted(atoms, x[part[0]]) - 1, 0)]
        above = atoms[min(np.searchsorted(atoms, x[part[-1]]), atoms.size - 1)]
        near = slice(
            np.searchsorted(atoms, below - REACH), np.searchsorted(atoms, above + REACH, "right")
        )
        squares = (x[part, None] - atoms[near]) ** 2
        least = squares.min(axis=1)
        posterior = weights[near] * np.exp((least[:, None] - squares) / 2)
        total = posterior.sum(axis=1)
        mean[part] = posterior @ atoms[near] / total
        variance[part] = (posterior * (atoms[near] - mean[part, None]) ** 2).sum(axis=1) / total
        density[part] = total * np.exp(-least / 2) / np.sqrt(2 * np.pi)
    return mean, variance, density
