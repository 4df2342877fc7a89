"""The default rule: hybrid GEB with the prior that maximises the likelihood."""

import dataclasses
import math
from typing import Any, ClassVar

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import UNROLLED, VECTOR, broadcast, load_upto, maximum, reduce_max
from xgeb.rules import histograms, npmle, symmetric_prior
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
    uses_times: ClassVar[bool] = True
    wiener_pass: ClassVar[bool] = True
    plain_mad: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "geb"

    @property
    def smallest_level(self) -> int:
        return 4

    def shrink(self, blocks: Blocks) -> None:
        if not blocks.signal:
            return npmle.shrink(blocks)
        counts, sizes, batch = histograms.buffers(blocks)
        fitted = _survey(blocks.values, blocks.slopes, blocks.spans, counts, sizes, batch)
        return symmetric_prior.shrink(blocks, counts, fitted, sizes)


@kernel
def _survey(
    values: Array, slopes: Array, spans: Array, counts: Array, sizes: Array, batch: Array
) -> int:
    """Threshold the blocks that look like noise; bin the others, and return their number."""
    fitted = 0
    for span in spans:
        if not span.sigma > 0:
            continue
        independent = (span.last - span.first) / span.spacing
        stride = histograms.stride_of(span)
        at, size, gap = histograms.measure(span, values, span.first, span.last, stride, sizes)
        span.kappa = kappa(sizes[at : at + size], 1.0)
        n = maximum(independent, 2.0)
        if not span.kappa > SWITCH / math.sqrt(n):
            threshold = math.sqrt(2 * math.log(n))
            largest = _largest(values, span.first, span.last)
            if not largest > (threshold + MARGIN) * span.sigma:
                span.branch = Branch.THRESHOLD.value
                span.taken = independent
                largest = maximum(largest, _largest(values, span.start, span.first))
                largest = maximum(largest, _largest(values, span.last, span.stop))
                # Else all is removed, and the values say so.
                if largest > threshold * span.sigma or slopes.size >= values.size:
                    threshold_block(span, values, slopes, threshold)
                continue
        span.branch = Branch.GEB.value
        own = counts[2 * fitted // UNROLLED, 2 * fitted % UNROLLED :]
        histograms.count(sizes, at, size, gap, independent / size, batch, own, values[span.stop :])
        fitted += 1
    return fitted


@helper
def _largest(x: Array, start: int, stop: int) -> Any:
    largest = broadcast(x.dtype.type(0))
    for i in range(start, stop, VECTOR):
        largest = maximum(largest, abs(load_upto(x, i, stop, 0)))
    return reduce_max(largest)
