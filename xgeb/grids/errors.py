"""The risk of a window's two estimates, each series' own and the shared one, and of their blend."""

from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import blend
from xgeb.grids.together import Removal

# A posterior variance is the noise's times the rule's slope. Signal too weak for any rule to see
# adds to the error and not to the slope, and the slopes at single samples are rough.
UNSEEN = 1.25
CAUTION = 1.5  # standard errors of the difference in risk
FROM_CELL = 0.5  # the least slope at a sample, as a share of its cell's mean


class Terms(NamedTuple):
    """The parts of Stein's estimate for each cell, in units of its noise level `sigma`."""

    sigma: Array
    samples: Array
    residuals: Array  # (cells..., estimate, step)
    penalty: Array  # (cells..., estimate)

    @classmethod
    def of(cls, seen: Array, own: Array, own_slope: Array, shared: Removal) -> "Terms":
        count = np.maximum(seen.sum(axis=-1, dtype=own.dtype), 1)
        variance = np.where(seen, shared.sigma, 0)
        top = np.where(seen.any(axis=-1), variance.max(axis=-1), 1)
        variance /= top[..., None]
        variance *= variance
        mean = np.where(seen.any(axis=-1), variance.sum(axis=-1) / count, 1)
        sigma = top * np.sqrt(mean)
        residuals = np.zeros((*count.shape, 2, seen.shape[-1]), own.dtype)
        for k, removed in enumerate((own, shared.removed)):
            np.divide(removed, sigma[..., None], out=residuals[..., k, :], where=seen)
        spent = own_slope * count, np.vecdot(shared.slopes, variance) / mean
        return cls(sigma, count, residuals, np.stack(spent, axis=-1))

    def weights(self, voting: Array) -> Array:
        """Return the blend. Sharing must gain more than chance explains, which few series may."""
        penalty = self.penalty.copy()
        apart = self.residuals[..., 0, :] - self.residuals[..., 1, :]
        chance = np.sqrt(np.vecdot(apart, apart)[voting].sum(dtype=float))
        penalty[..., 1] += CAUTION * chance / max(voting.sum(), 1)
        w = blend.weights(self.residuals, penalty, voting.astype(float))
        w[~voting] = 0, 1
        return w


def update(fields: dict[str, Array], seen: Array, terms: Terms, w: Array, shared: Removal) -> None:
    """Put the blend's noise level, risk and standard error in place of the series' own."""
    used = seen.any(axis=-1)
    # Stein's estimate, with the residual's energy as a posterior mean would expect it. The energy
    # itself is of no use: a noise level that is off by 1% moves it by more than the whole risk.
    risk = np.vecdot(w, np.maximum(terms.penalty, 1)) / terms.samples
    with np.errstate(over="ignore"):  # the square of a huge unit may be infinite
        fields["risk"][used, 0] = (risk * terms.sigma * terms.sigma)[used]
    fields["sigma"][used, 0] = terms.sigma[used]
    np.copyto(fields["local_sigma"], shared.sigma, where=seen)
    if "stderr" in fields:
        least = FROM_CELL * np.maximum(terms.penalty[..., 1:], 1) / terms.samples[..., None]
        error = shared.sigma * np.sqrt(UNSEEN * np.maximum(shared.slopes, least))
        root = np.sqrt(w).astype(error.dtype)
        error = np.hypot(root[..., :1] * np.nan_to_num(fields["stderr"]), root[..., 1:] * error)
        np.copyto(fields["stderr"], error, where=seen)
