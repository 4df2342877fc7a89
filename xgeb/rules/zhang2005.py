"""The hybrid GEB estimator of Zhang (2005), to the letter."""

import dataclasses
import math
import numbers
from typing import ClassVar

import numpy as np

from xgeb.arrays import Array
from xgeb.rules import classical, sinc
from xgeb.rules.base import Blocks, Branch, Method, sizes
from xgeb.rules.common import estimate_kappa, soft_threshold


@dataclasses.dataclass(frozen=True, kw_only=True)
class Zhang2005(Method):
    """The paper's estimator, (2.8) to (2.11), with constants of your choice.

    C.-H. Zhang (2005), General empirical Bayes wavelet methods and exactly adaptive minimax
    estimation, The Annals of Statistics 33, 54-100. The defaults are those of its Figure 3.

    Parameters
    ----------
    j_star
        Levels and blocks of fewer than 2**j_star values are too small for (2.8).
    rho0, eta
        The density floor is (1 + eta) rho0 sqrt(2 log(n) / n).
    b0
        The GEB branch runs where kappa exceeds b0 log(n) / sqrt(n).
    A0
        The threshold is sqrt(2 (1 + A0) log(n)), as in the remark under Theorem 3.2.
    hybrid
        False forces the plain GEB estimator (6.4), whatever kappa is.
    james_stein
        Shrink small blocks and coarse levels by James-Stein, in place of leaving them.
    irregular
        Use the random design of section 4.2, as ``method="zhang2005-irregular"`` does.

    Examples
    --------
    >>> Zhang2005(j_star=4, b0=0.5).smallest_level
    16
    """

    scratch_doubles: ClassVar[int] = 28

    j_star: int = 6
    rho0: float = 0.4
    eta: float = 0.0
    b0: float = 2.0
    A0: float = 0.0
    hybrid: bool = True
    james_stein: bool = False
    irregular: bool = False

    def __post_init__(self) -> None:
        self._require("j_star", numbers.Integral, 0, "a whole number from 1 to 62", below=63)
        self._require("rho0", numbers.Real, 0, "a number above 0")
        self._require("eta", numbers.Real, -1, "a number above -1")
        for name in ("b0", "A0"):
            self._require(name, numbers.Real, math.nextafter(0, -1), "a number, 0 or more")
        for name in ("hybrid", "james_stein", "irregular"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name}={getattr(self, name)!r} must be True or False.")

    def _require(
        self, name: str, kind: type, above: float, wanted: str, below: float = math.inf
    ) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not (isinstance(value, kind) and above < value < below):  # type: ignore[operator]
            raise ValueError(f"{name}={value!r} must be {wanted}.")

    @property
    def name(self) -> str:
        return "zhang2005-irregular" if self.irregular else "zhang2005"

    @property
    def smallest_level(self) -> int:
        return min(4, 1 << self.j_star) if self.james_stein else 1 << self.j_star

    @property
    def smallest_block(self) -> int:
        return min(3, 1 << self.j_star) if self.james_stein else 1 << self.j_star

    @property
    def random_design(self) -> bool:
        return self.irregular

    def shrink(self, blocks: Blocks) -> None:
        """Apply (2.8), which is (6.24), with the constants of (2.11)."""
        values = blocks.values
        slopes = blocks.slopes
        spans = blocks.spans
        n = sizes(spans)
        log_n = np.log(n)
        density_floor = (1 + self.eta) * self.rho0 * np.sqrt(2 * log_n / n)
        switch = self.b0 * log_n / np.sqrt(n) if self.hybrid else -np.inf
        threshold = np.sqrt(2 * (1 + self.A0) * log_n)

        estimate_kappa(values, spans)
        spans["branch"] = np.where(
            spans["kappa"] > switch, Branch.GEB.value, Branch.THRESHOLD.value
        )
        self._shrink_small(blocks, n)
        sinc.shrink(values, slopes, spans, np.sqrt(2 * log_n), density_floor)
        soft_threshold(values, slopes, spans, threshold)

    def _shrink_small(self, blocks: Blocks, n: Array) -> None:
        if self.james_stein:
            blocks.spans["branch"][n < 1 << self.j_star] = Branch.JAMES_STEIN
            classical.shrink_james_stein(blocks.values, blocks.slopes, blocks.spans)
