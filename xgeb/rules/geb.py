"""The default rule: hybrid general empirical Bayes (GEB), with a maximum-likelihood prior.

As in (2.8), a block that looks like pure noise is thresholded. Any other gets the posterior mean
under a prior that is fitted to it: `symmetric_prior` for wavelet coefficients, and `npmle` for
means of any other kind.
"""

import dataclasses
import math
from typing import Any, ClassVar

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, kernel
from xgeb.compiled.simd import VECTOR, broadcast, load_upto, maximum, reduce_max
from xgeb.rules import histograms, npmle, symmetric_prior
from xgeb.rules.base import Blocks, Branch, Method
from xgeb.rules.common import kappa, threshold_block

# Under pure noise kappa has a standard deviation of 0.39 / sqrt(n): the switch is two of those.
SWITCH = 0.8
# A value stands out when it passes the universal threshold by this many sigmas.
STANDS_OUT = 1.0


@dataclasses.dataclass(frozen=True)
class Geb(Method):
    """The posterior mean under a fitted prior, or a threshold where a block looks like noise."""

    wavelets: ClassVar[tuple[str, ...]] = ("haar", "sym8")
    invariant: ClassVar[bool] = True
    noise: ClassVar[str] = "auto"
    cycles: ClassVar[bool] = True
    uses_times: ClassVar[bool] = True
    weights_samples: ClassVar[bool] = True
    plain_mad: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "geb"

    @property
    def smallest_level(self) -> int:
        return 4

    def shrink(self, blocks: Blocks) -> None:
        if not blocks.signal:
            npmle.shrink(blocks)
            return
        counts, magnitudes, batch = histograms.buffers(blocks)
        binned = _threshold_or_bin(
            blocks.values, blocks.slopes, blocks.spans, counts, magnitudes, batch
        )
        symmetric_prior.shrink(blocks, counts, binned, magnitudes)


@kernel
def _threshold_or_bin(
    values: Array, slopes: Array, spans: Array, counts: Array, magnitudes: Array, batch: Array
) -> int:
    """Threshold the blocks that look like noise; bin the others, and return their number."""
    binned = 0
    for span in spans:
        if not span.sigma > 0:
            continue
        stride = histograms.stride_of(span)
        at, size, gap = histograms.write_magnitudes(
            span, values, span.first, span.last, stride, magnitudes
        )
        span.kappa = kappa(magnitudes[at : at + size], 1.0)
        independent = (span.last - span.first) / span.spacing
        n = maximum(independent, 2.0)
        if not span.kappa > SWITCH / math.sqrt(n):
            threshold = math.sqrt(2 * math.log(n))
            largest = _largest(values, span.first, span.last)
            if not largest > (threshold + STANDS_OUT) * span.sigma:
                span.branch = Branch.THRESHOLD.value
                largest = maximum(largest, _largest(values, span.start, span.first))
                largest = maximum(largest, _largest(values, span.last, span.stop))
                slopes_are_kept = slopes.size >= values.size
                if largest > threshold * span.sigma or slopes_are_kept:
                    threshold_block(span, values, slopes, threshold)
                else:  # everything is removed, so each value is its own residual already
                    span.residual_dof = independent
                continue
        span.branch = Branch.GEB.value
        histogram = histograms.of_block(counts, binned)
        weight = independent / size
        histograms.count(magnitudes, at, size, gap, weight, batch, histogram, values[span.stop :])
        binned += 1
    return binned


@helper
def _largest(x: Array, start: int, stop: int) -> Any:
    """Return the largest magnitude in x[start:stop], or 0."""
    largest = broadcast(x.dtype.type(0))
    for i in range(start, stop, VECTOR):
        largest = maximum(largest, abs(load_upto(x, i, stop, 0)))
    return reduce_max(largest)
