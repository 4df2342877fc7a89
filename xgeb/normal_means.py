"""`xgeb.shrink`: compound estimation of normal means, sections 2 and 6 of the paper."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xgeb.arrays import Array
from xgeb.rules import find_method
from xgeb.rules.base import SPAN, Blocks, Method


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
    x
        The observations, in any shape. NaN, infinite and masked ones come back as NaN.
    sigma
        The noise's standard deviation: a number, or an array that broadcasts against `x`.
    method
        "geb", "zhang2005", "sureshrink", "universal", or an `xgeb.Zhang2005`.
    blocks
        A label for each observation; those that share one form a block. By default all do.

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
    result = np.array(observed, np.float32 if observed.dtype == np.float32 else float, order="C")
    result[~np.isfinite(result)] = np.nan
    flat = result.reshape(-1)
    noise = _noise(sigma, result)
    members = np.flatnonzero(~np.isnan(flat) & (noise > 0))
    members, counts = _partition(blocks, result.shape, members)
    spans = np.zeros(counts.size, SPAN)
    spans["stop"] = spans["last"] = np.cumsum(counts)
    spans["start"] = spans["first"] = spans["stop"] - counts
    spans["spacing"] = 1
    spans["total"] = counts
    spans["sigma"] = counts >= rule.smallest_block
    with np.errstate(over="ignore"):
        values = np.clip(flat[members] / noise[members], -1e150, 1e150)
    rule.shrink(Blocks(values, np.empty_like(values), spans, signal=False))
    flat[members] -= noise[members] * values * np.repeat(spans["sigma"], counts)
    return result


def _real(name: str, values: ArrayLike) -> Array:
    array = np.asanyarray(values)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} has values of type {array.dtype}. It must hold real numbers.")
    return (
        np.where(np.ma.getmaskarray(array), np.nan, array)
        if np.ma.is_masked(array)
        else np.asarray(array)
    )


def _noise(sigma: ArrayLike, x: Array) -> Array:
    given = _real("sigma", sigma).astype(float)
    try:
        noise = np.broadcast_to(given, x.shape)
    except ValueError:
        raise ValueError(
            f"sigma of shape {given.shape} does not broadcast to x, {x.shape}."
        ) from None
    bad = noise[(noise < 0) | (~np.isfinite(noise) & ~np.isnan(x))]
    if bad.size:
        raise ValueError(f"sigma holds {bad[0]}. It must be finite and not negative.")
    return noise.reshape(-1)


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
