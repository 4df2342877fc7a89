"""The blend of each series' own estimate with the one that the series make together."""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import alone, errors, together
from xgeb.grids.levels import Start
from xgeb.grids.together import Removal
from xgeb.series.outputs import Status
from xgeb.settings import Settings


@dataclasses.dataclass(frozen=True)
class Combiner:
    """A window, with the fields and the mean slope that each of its series has by itself."""

    data: Array
    seen: Array
    own: dict[str, Array]
    own_slope: Array
    start: Start
    settings: Settings

    def __call__(self, spikes: Array | None) -> dict[str, Array]:
        """Return the blend's fields. `spikes` get an estimate, but have no say in it."""
        data = self.data
        good = self.seen
        fields = self.own
        if spikes is not None:
            data = np.where(spikes, fields["denoised"], data)
            good = self.seen & ~spikes
            fields = {name: values.copy() for name, values in fields.items()}
        shared = self._shared(data, good)
        own = alone.removed(data, fields["denoised"], self.settings.period)
        terms = errors.Terms.of(good, own, self.own_slope, shared)
        used = np.asarray(good.any(axis=-1))
        w = terms.weights(used & (fields["status"][..., 0] == Status.DENOISED))
        with np.errstate(over="ignore", invalid="ignore"):
            own -= shared.removed
            own *= w[..., 1:].astype(data.dtype)
            np.add(fields["denoised"], own, out=fields["denoised"], where=self.seen)
        fields["status"][used] = Status.DENOISED
        errors.update(fields, self.seen & used[..., None], terms, w, shared)
        return fields

    def _shared(self, data: Array, good: Array) -> Removal:
        if self.settings.period is None:
            return together.on_line(data, good, *self.start)
        return together.on_circle(data, good, *self.start, self.settings.period)
