"""The Besov norm of a sequence of wavelet coefficients."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


def besov_norm(beta: ArrayLike | Sequence[ArrayLike], alpha: float, p: float, q: float) -> float:
    """Return (3.9): the l_q norm of |beta_-1| and of 2^(j (alpha + 1/2 - 1/p)) ||beta_j||_p.

    Parameters
    ----------
    beta
        The levels j = -1, 0, 1, ..., of 1, 1, 2, 4, ... coefficients, as a list or end to end. A
        full `pywt.wavedec` in the mode "periodization" has that form.
    alpha, p, q
        The smoothness, and the two shape indices, which may be infinite.

    Examples
    --------
    >>> besov_norm([[1], [2], [3, 4]], alpha=1, p=2, q=1)  # 1 + 2 + 2 * 5
    13.0
    """
    if not (np.isfinite(alpha) and p > 0 and q > 0):
        raise ValueError(f"alpha={alpha} must be finite, and p={p} and q={q} above 0.")
    coarsest, *levels = _levels(beta)
    terms = [2 ** (j * (alpha + 1 / 2 - 1 / p)) * _norm(b, p) for j, b in enumerate(levels)]
    return _norm([_norm(coarsest, 1), *terms], q)


def _levels(beta: ArrayLike | Sequence[ArrayLike]) -> Sequence[ArrayLike]:
    if isinstance(beta, list | tuple) and any(np.ndim(level) for level in beta):
        levels = [np.ravel(level) for level in beta]
    else:
        flat = np.ravel(np.asarray(beta))
        levels = np.split(flat, [1 << j for j in range(max(flat.size - 1, 0).bit_length())])
    sizes = [level.size for level in levels]
    if sizes != [1] + [1 << j for j in range(len(sizes) - 1)]:
        raise ValueError(f"beta has levels of {sizes} coefficients. They must be 1, 1, 2, 4, ...")
    return levels


def _norm(values: ArrayLike, power: float) -> float:
    sizes = np.abs(np.asarray(values, float))
    largest = float(sizes.max())
    if power == np.inf or largest == 0:
        return largest
    return largest * float(np.sum((sizes / largest) ** power) ** (1 / power))
