"""Spikes among neighbours: samples far from what their own series and the others expect.

Neighbours show up a spike that is smaller than the weather, and clear an event that they share.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import alone, patches
from xgeb.grids.combining import Combiner

LIMIT = 4.0  # noise levels from the estimate
NEAR = 30  # cells; what many of them see at once is an event
ROUNDS = 3
SETTLED = 0.02  # of the spikes may still come or go


def without(combine: Combiner) -> dict[str, Array]:
    """Return the fields with the spikes replaced, and marked."""
    seen = combine.seen
    by_itself = combine.own["spike"] > 0
    spikes = seen & by_itself & ~_is_shared(by_itself & seen, seen)
    fields = combine(spikes)
    for _ in range(ROUNDS - 1):
        distance = abs(alone.removed(combine.data, fields["denoised"], combine.settings.period))
        found = seen & (distance > LIMIT * fields["local_sigma"])
        if (found != spikes).sum() <= SETTLED * spikes.sum():
            break
        spikes = found
        fields = combine(spikes)
    fields["spike"] = np.where(seen, spikes, by_itself)
    fields["spikes"] = fields["spike"].sum(axis=-1, keepdims=True)
    return fields


def _is_shared(marked: Array, seen: Array) -> Array:
    """Return where a quarter of the other samples nearby are marked."""
    shape = seen.shape[:-1]
    near, present = (patches.blur(x.astype(np.float32), shape, NEAR) for x in (marked, seen))
    own = patches.own_weight(shape, NEAR)[..., None]
    return near - own > (present - own) / 4 + 0.01
