"""The universal soft threshold of Donoho and Johnstone (1994), (6.18)."""

import dataclasses

import numpy as np

from xgeb.rules.base import Blocks, Branch, Method, universal_threshold
from xgeb.rules.common import estimate_kappa, soft_threshold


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
