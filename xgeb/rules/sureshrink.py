"""Hybrid SureShrink: Donoho and Johnstone (1995), JASA 90, 1200-1224."""

import dataclasses
from typing import ClassVar

import numpy as np

from xgeb.arrays import Array
from xgeb.rules.base import Blocks, Branch, Method, sizes, universal_threshold
from xgeb.rules.common import estimate_kappa, soft_threshold


@dataclasses.dataclass(frozen=True)
class SureShrink(Method):
    """The soft threshold of least estimated risk; the universal one where a block is sparse."""

    scratch_doubles: ClassVar[int] = 6

    @property
    def name(self) -> str:
        return "sureshrink"

    def shrink(self, blocks: Blocks) -> None:
        values, spans = blocks.values, blocks.spans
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
