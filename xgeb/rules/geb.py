"""The default rule: hybrid GEB with the prior that maximises the likelihood."""

import dataclasses
from typing import ClassVar

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.rules import free_prior, symmetric_prior
from xgeb.rules.base import Blocks, Branch, Method
from xgeb.rules.common import kappa, threshold_block

# Under pure noise kappa has a standard deviation of 0.39 / sqrt(n): the switch is two of those.
SWITCH = 0.8
# A value stands out when it passes the universal threshold by this many noise levels.
MARGIN = 1.0


@dataclasses.dataclass(frozen=True)
class Geb(Method):
    """The posterior mean under a fitted prior, or a threshold where a block looks like noise."""

    wavelets: ClassVar[tuple[str, ...]] = ("haar", "sym8")
    invariant: ClassVar[bool] = True
    noise: ClassVar[str] = "auto"
    cycles: ClassVar[bool] = True
    refined: ClassVar[bool] = True
    plain_mad: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "geb"

    @property
    def smallest_level(self) -> int:
        return 4

    def shrink(self, blocks: Blocks) -> None:
        if not blocks.signal:
            return free_prior.shrink(blocks)
        counts, batch = symmetric_prior.buffers(blocks.spans.size, blocks.values.dtype)
        fitted = _survey(blocks.values, blocks.slopes, blocks.spans, counts, batch)
        return symmetric_prior.shrink(blocks, counts, fitted)


@kernel
def _survey(values: Array, slopes: Array, spans: Array, counts: Array, batch: Array) -> int:
    """Threshold the blocks that look like noise; bin the others, and return their number."""
    real, fitted = values.dtype.type, np.int64(0)
    for span in spans:
        if not span.sigma > 0:
            continue
        n = max((span.last - span.first) / span.spacing, 2.0)
        threshold = np.sqrt(2 * np.log(n))
        sizes, gap = symmetric_prior.sample(span, values, slopes)
        span.kappa = kappa(sizes, real(1))
        dense = span.kappa > SWITCH / np.sqrt(n)
        kept = not dense and _exceeds(values[span.start : span.stop], threshold * span.sigma)
        outstanding = (threshold + MARGIN) * span.sigma
        if dense or (kept and _exceeds(values[span.first : span.last], outstanding)):
            span.branch = Branch.GEB.value
            symmetric_prior.count(span, sizes, gap, batch, counts, fitted)
            fitted += 1
        else:
            span.branch = Branch.THRESHOLD.value
            span.taken = (span.last - span.first) / span.spacing
            if kept or slopes.size >= values.size:  # else all is removed, and the values say so
                threshold_block(span, values, slopes, threshold)
    return int(fitted)


@helper
def _exceeds(x: Array, limit: float) -> bool:
    found, bound = np.int32(0), x.dtype.type(limit)
    for i in range(x.size):
        found = np.int32(found + np.int32(abs(x[i]) > bound))
    return bool(found)
