"""`xgeb.shrink`: compound estimation of normal means, sections 2 and 6 of the paper."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xgeb.arrays import Array
from xgeb.rules import find_method
from xgeb.rules.base import SPAN, Blocks, Method

LARGEST_Z = 1e150  # in sigmas; its square does not overflow


def shrink(
    x: ArrayLike,
    sigma: ArrayLike = 1.0,
    *,
    method: str | Method = "geb",
    blocks: ArrayLike | None = None,
) -> NDArray[np.floating[Any]]:
    """Estimate the means of independent normal observations, x[k] ~ N(mean[k], sigma^2).

    In each block the estimate is sigma t(x / sigma), with a rule t learned from that block:
    (2.3) of C.-H. Zhang (2005), The Annals of Statistics 33, 54-100.

    Parameters
    ----------
    x : array_like
        The observations, in any shape. NaN, infinite and masked ones come back as NaN.
    sigma : float or array_like, default 1
        The noise's standard deviation: a number, or an array that broadcasts against `x`.
    method : str or Zhang2005, default "geb"
        "geb", "zhang2005", "sureshrink", "universal", or an `xgeb.Zhang2005`.
    blocks : array_like, optional
        A label for each observation. Observations with the same label form a block. By default
        there is one block.

    Returns
    -------
    numpy.ndarray
        The estimated means, in the shape of `x`.

    Examples
    --------
    >>> means = np.repeat([0.0, 5.0], 500)
    >>> x = means + np.random.default_rng(0).normal(size=1000)
    >>> bool(np.mean((shrink(x) - means) ** 2) < 0.2)
    True
    """
    rule = find_method(method)
    if rule.random_design:
        raise ValueError(f"Method {rule.name!r} needs design points. Use 'zhang2005' here.")
    observed = _real("x", x)
    dtype = np.float32 if observed.dtype == np.float32 else np.float64
    result: Array = np.array(observed, dtype, order="C")
    result[~np.isfinite(result)] = np.nan
    flat = result.reshape(-1)
    sigmas = _flat_sigma(sigma, result)
    noisy = np.flatnonzero(~np.isnan(flat) & (sigmas > 0))
    members, counts = _partition(blocks, result.shape, noisy)

    large_enough = counts >= rule.smallest_block
    with np.errstate(over="ignore"):
        z = np.clip(flat[members] / sigmas[members], -LARGEST_Z, LARGEST_Z)
    rule.shrink(Blocks(z, np.empty_like(z), _spans(counts, large_enough), signal=False))
    residual = np.where(np.repeat(large_enough, counts), z, 0)  # the rule has overwritten z
    flat[members] -= sigmas[members] * residual
    return result


def _spans(counts: Array, active: Array) -> Array:
    """Return consecutive blocks of independent values. The active ones have unit noise."""
    stops = np.cumsum(counts)
    spans = np.zeros(counts.size, SPAN)
    spans["start"] = spans["first"] = stops - counts
    spans["stop"] = spans["last"] = stops
    spans["spacing"] = 1
    spans["total"] = counts
    spans["sigma"] = np.where(active, 1.0, 0.0)
    return spans


def _real(name: str, values: ArrayLike) -> Array:
    """Return an argument as a plain array, with NaN where it is masked."""
    array = np.asanyarray(values)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} has values of type {array.dtype}. It must hold real numbers.")
    if np.ma.is_masked(array):
        return np.where(np.ma.getmaskarray(array), np.nan, array)
    return np.asarray(array)


def _flat_sigma(sigma: ArrayLike, x: Array) -> Array:
    """Return the sigma of each observation, in flat order."""
    given = _real("sigma", sigma).astype(float)
    try:
        sigmas = np.broadcast_to(given, x.shape)
    except ValueError:
        raise ValueError(
            f"sigma of shape {given.shape} does not broadcast to x, {x.shape}."
        ) from None
    bad = sigmas[(sigmas < 0) | (~np.isfinite(sigmas) & ~np.isnan(x))]
    if bad.size:
        raise ValueError(f"sigma holds {bad[0]}. It must be finite and not negative.")
    return sigmas.reshape(-1)


def _partition(
    blocks: ArrayLike | None, shape: tuple[int, ...], members: Array
) -> tuple[Array, Array]:
    """Return the members block by block, and each block's size."""
    if blocks is None:
        return members, np.array([members.size])
    try:
        labels = np.asarray(blocks)
        if labels.ndim != len(shape):
            raise ValueError
        labels = np.broadcast_to(labels, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"blocks must hold one label for each observation, in the shape of x, {shape}. For "
            "consecutive blocks of given sizes, use np.repeat(range(len(sizes)), sizes)."
        ) from None
    _, block, counts = np.unique(labels[members], return_inverse=True, return_counts=True)
    return members[np.argsort(block, kind="stable")], counts
