"""The classical rules: the universal threshold, SureShrink and James-Stein."""

import dataclasses
from typing import ClassVar

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.rules.base import Blocks, Branch, Method, sizes, universal_threshold
from xgeb.rules.common import estimate_kappa, slopes_start, soft_threshold, tally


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
                thresholds[b] = _threshold(np.minimum(np.abs(x), 1e100), n)
        soft_threshold(values, blocks.slopes, spans, thresholds)


def _threshold(size: Array, n: Array) -> float:
    universal = float(universal_threshold(n))
    if np.mean(size**2) - 1 <= np.log2(n) ** 1.5 / np.sqrt(n):
        return universal
    candidates = np.r_[0, np.sort(size[size <= universal])]
    below = np.arange(candidates.size)
    risk = np.cumsum(candidates**2) + (size.size - below) * candidates**2 - 2 * below
    return float(candidates[np.argmin(risk)])


@kernel
def shrink_james_stein(values: Array, slopes: Array, spans: Array) -> None:
    """Remove the share (n - 2) / sum(x^2) of every value, and at most all of it."""
    for span in spans:
        if span.sigma > 0 and span.branch == Branch.JAMES_STEIN.value:
            n = (span.last - span.first) / span.spacing
            energy = 0.0
            for i in range(span.first, span.last):
                energy += (values[i] / span.sigma) ** 2 / span.spacing
            share = 1.0 if energy <= n - 2 else (n - 2) / energy if n > 2 else 0.0
            # The share depends on x too, which adds 2 share / n to the mean slope.
            at = slopes_start(span, values, slopes)
            slope = slopes[at : at + span.stop - span.start]
            slope.fill(1 - share + 2 * share / n if share < 1 else 0.0)
            tally(span, slopes, at)
            for i in range(span.start, span.stop):
                values[i] *= share
