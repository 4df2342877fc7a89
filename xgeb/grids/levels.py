"""The noise level that a window starts from, and whether neighbours can improve on it."""

from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.series.outputs import Status
from xgeb.settings import Settings

QUIETEST = 1e-3  # of a cell's noise level; no sample's is taken to be lower
FEWEST_COUNTS = 0.1  # of a cell's mean; no sample is expected to have fewer
# Where noise and rounding together are below this share of the step, neighbours round alike. Their
# errors would then pass for a signal that they share.
COARSE = 0.5


class Start(NamedTuple):
    """A level for each sample or each cell, which is NaN for a cell that takes no part."""

    sigma: Array
    model: str  # "known", or the noise model by which to measure it again


def start(fields: dict[str, Array], known: Array | None, settings: Settings) -> Start:
    """Return the level from what each series found by itself, or was told."""
    sigma = fields["sigma"]
    denoised = fields["status"] == Status.DENOISED
    if not denoised.any():
        return Start(sigma, "known")
    if settings.noise == "counts":
        return Start(_of_counts(fields), "known")
    if known is None:
        typical = np.quantile(sigma[denoised], 0.5, method="lower")
        local = fields["local_sigma"]
    else:
        local = known.astype(sigma.dtype)
        typical = np.fmax.reduce(local, axis=-1, keepdims=True)
    coarse = np.mean((sigma < COARSE * fields["rounding_step"])[denoised]) > 0.5
    model = "known" if known is not None or coarse else settings.noise
    # A series that is too short to stand alone can still lean on its neighbours.
    sigma = np.where((fields["status"] == Status.TOO_SHORT) & (typical > 0), typical, sigma)
    if not (np.fmax.reduce(local, axis=-1) > np.fmin.reduce(local, axis=-1)).any():
        return Start(sigma, model)
    return Start(np.where(np.isnan(local), sigma, np.maximum(local, QUIETEST * sigma)), model)


def _of_counts(fields: dict[str, Array]) -> Array:
    """Return the root of each series' own estimate, which a single count hardly moves."""
    mean = np.square(fields["sigma"])
    return np.sqrt(np.where(mean > 0, np.fmax(fields["denoised"], FEWEST_COUNTS * mean), np.nan))
