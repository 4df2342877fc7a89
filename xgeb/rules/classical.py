"""The classical rules.

- The universal soft threshold of Donoho and Johnstone (1994), which is (6.18).
- Hybrid SureShrink: Donoho and Johnstone (1995), JASA 90, 1200-1224.
- The positive-part James-Stein estimator, which the text under (2.9) allows on small blocks.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.rules.base import Blocks, Branch, Method, sizes, universal_threshold
from xgeb.rules.common import estimate_kappa, record_dof, slopes_start, soft_threshold

LARGEST_MAGNITUDE = 1e100  # in sigmas; its square does not overflow


@dataclasses.dataclass(frozen=True)
class Universal(Method):
    """One threshold, sqrt(2 log N), for every level of a series of N samples."""

    @property
    def name(self) -> str:
        return "universal"

    def shrink(self, blocks: Blocks) -> None:
        estimate_kappa(blocks.values, blocks.spans)
        blocks.spans["branch"] = Branch.THRESHOLD
        threshold = universal_threshold(np.maximum(blocks.spans["total"], 2))
        soft_threshold(blocks.values, blocks.slopes, blocks.spans, threshold)


@dataclasses.dataclass(frozen=True)
class SureShrink(Method):
    """The soft threshold of least estimated risk; the universal one where a block is sparse."""

    scratch_doubles: ClassVar[int] = 6

    @property
    def name(self) -> str:
        return "sureshrink"

    def shrink(self, blocks: Blocks) -> None:
        values = blocks.values
        spans = blocks.spans
        estimate_kappa(values, spans)
        spans["branch"] = Branch.THRESHOLD
        thresholds = np.zeros(spans.size)
        for b, (span, n) in enumerate(zip(spans, sizes(spans), strict=True)):
            if span["sigma"] > 0:
                x = values[span["first"] : span["last"]].astype(float) / span["sigma"]
                thresholds[b] = _sure_threshold(np.minimum(np.abs(x), LARGEST_MAGNITUDE), n)
        soft_threshold(values, blocks.slopes, spans, thresholds)


def _sure_threshold(magnitudes: Array, n: Array) -> float:
    """Return the threshold that minimises Stein's unbiased risk estimate, for unit noise."""
    universal = float(universal_threshold(n))
    is_sparse = np.mean(magnitudes**2) - 1 <= np.log2(n) ** 1.5 / np.sqrt(n)
    if is_sparse:
        return universal
    candidates = np.r_[0, np.sort(magnitudes[magnitudes <= universal])]
    below = np.arange(candidates.size)
    above = magnitudes.size - below
    risk = np.cumsum(candidates**2) + above * candidates**2 - 2 * below
    return float(candidates[np.argmin(risk)])


@kernel
def shrink_james_stein(values: Array, slopes: Array, spans: Array) -> None:
    """Remove the share (n - 2) / sum(x^2) of every value, and at most all of it."""
    for span in spans:
        if not (span.sigma > 0 and span.branch == Branch.JAMES_STEIN.value):
            continue
        n = (span.last - span.first) / span.spacing
        energy = 0.0
        for i in range(span.first, span.last):
            energy += (values[i] / span.sigma) ** 2 / span.spacing
        if energy <= n - 2:
            share = 1.0
            slope = 0.0
        elif n <= 2:
            share = 0.0
            slope = 1.0
        else:
            share = (n - 2) / energy
            slope = 1 - share + 2 * share / n  # the last term, since the share depends on x too
        at = slopes_start(span, values, slopes)
        slopes[at : at + span.stop - span.start].fill(slope)
        record_dof(span, slopes, at)
        for i in range(span.start, span.stop):
            values[i] *= share
