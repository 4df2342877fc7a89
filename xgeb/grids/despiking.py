"""`despike` among neighbours.

They reveal a spike that is smaller than the signal's own changes, and clear an event that they
share, such as a thin cloud that moves through the range gates.
"""

import dataclasses
import math

import numpy as np
from scipy import ndimage

from xgeb.arrays import Array
from xgeb.grids.combination import Window, blend_with_joint_estimate
from xgeb.grids.per_series import Fields
from xgeb.series.results import residual

THRESHOLD = 4.0  # noise levels from the estimate; normal noise passes it once in 16,000
PASSES = 3  # at most; each costs a whole joint estimate
SETTLED = 0.02  # the passes end once no more than this share of the spikes come or go

FORETOLD = 0.4  # of a spike's size. Two equal ones side by side foretell each other to a half.
FLANK = 3.0  # noise levels; a sample this far out joins the spikes that it touches
FEWEST_CELLS = 3  # of an event; two bad cells may be one fault in overlapping gates
BY_CHANCE = 0.003  # the share of unrelated spikes that may pass for an event
LONGEST_RUN = 3  # samples of one cluster that count towards the rate of unrelated spikes


def blend_without_spikes(window: Window) -> Fields:
    """Return the fields of the blend, with the spikes replaced and marked."""
    valid = window.valid
    own_spikes = window.own["spike"] > 0
    distance = _distance(window, window.own["denoised"], window.sigma)
    events = _shared_events(distance, own_spikes & valid)
    foretold = _like_adjacent_cells(window, window.own["denoised"]) & (events | own_spikes)
    foretold = ndimage.binary_dilation(foretold, _adjacent(valid.ndim))  # with the flanks
    events |= foretold
    spikes = own_spikes & valid & ~events

    # A series' own estimate has lost the events, and would pull the blend away from them.
    own = window.own | {
        "denoised": np.where(events & own_spikes, window.data, window.own["denoised"])
    }
    own_slopes = np.where(events & own_spikes, 1, window.own_slopes)
    window = dataclasses.replace(window, own=own, own_slopes=own_slopes)

    fields = blend_with_joint_estimate(window, spikes)
    for _ in range(PASSES - 1):
        distance = _distance(window, fields["denoised"], fields["local_sigma"])
        found = abs(distance) > THRESHOLD
        found &= ~(foretold | _shared_events(distance, found))
        found &= ~_like_adjacent_cells(window, fields["denoised"])
        if (found != spikes).sum() <= SETTLED * spikes.sum():
            break
        spikes = found
        fields = blend_with_joint_estimate(window, spikes)
    fields["spike"] = np.where(valid, spikes, own_spikes & ~events)
    fields["spikes"] = fields["spike"].sum(axis=-1, keepdims=True)
    return fields


def _distance(window: Window, estimate: Array, sigma: Array) -> Array:
    """Return how many noise levels each valid sample lies above the estimate."""
    difference = residual(window.data, estimate, window.period)
    return np.divide(difference, sigma, out=np.zeros_like(difference), where=window.valid)


def _adjacent(ndim: int) -> Array:
    """Return the footprint of a cell and those that touch it, at one step."""
    return np.ones((3,) * (ndim - 1))[..., None]


def _like_adjacent_cells(window: Window, estimate: Array) -> Array:
    """Return the samples that the adjacent cells foretell far better than the estimate does."""
    # The core of a strong event may be too far out to take part, and still counts here.
    valid = np.isfinite(window.own["local_sigma"]) & np.isfinite(window.data)
    own = np.where(valid, window.own["denoised"], 0)
    count = valid.sum(axis=-1, keepdims=True, dtype=own.dtype)
    mean = (own / np.maximum(count, 1)).sum(axis=-1, keepdims=True)
    anomaly = np.where(valid, residual(window.data, mean, window.period), 0)
    box = _adjacent(valid.ndim)
    total = ndimage.convolve(anomaly, box, mode="constant") - anomaly
    adjacent = ndimage.convolve(valid.astype(own.dtype), box, mode="constant") - valid
    miss = abs(anomaly - total / np.maximum(adjacent, 1))
    estimate_miss = abs(residual(window.data, estimate, window.period))
    return np.asarray(valid & (adjacent > 1) & (miss < FORETOLD * estimate_miss))


def _shared_events(distance: Array, marked: Array) -> Array:
    """Return the clusters of samples, far out on one side, that span too many cells for chance."""
    touching = np.ones((3,) * marked.ndim, bool)
    events = np.zeros_like(marked)
    for side in (distance, -distance):
        far = (side > FLANK) | (marked & (side > 0))
        labels, clusters = ndimage.label(far, touching)
        # Each pair of a cluster and a cell once: a long run in one cell is no event.
        cell = np.flatnonzero(far) // far.shape[-1]
        pairs = np.unique(cell * (clusters + 1) + labels[far])
        cells = np.bincount(pairs % (clusters + 1), minlength=clusters + 1)
        rate = min(far.sum(), LONGEST_RUN * clusters) / max(np.count_nonzero(distance), 1)
        events |= (cells >= _fewest_cells(rate * (touching.size - 3)))[labels]
    return events


def _fewest_cells(contacts: float) -> float:
    """Return the size of an event, where a spike touches this many in other cells by chance.

    Chance clusters grow like a branching process, whose sizes fall off as (m exp(1 - m))^size.
    """
    if not 0 < contacts < 1:
        return math.inf
    decay = math.log(contacts) + 1 - contacts
    return max(1 + math.log(BY_CHANCE) / decay, FEWEST_CELLS)
