"""The hybrid GEB estimator of Zhang (2005), to the letter."""

import dataclasses
import math
import numbers
from typing import ClassVar

import numpy as np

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
        if not (_is_finite(self.j_star, numbers.Integral) and 1 <= self.j_star <= 62):
            self._refuse("j_star", "a whole number from 1 to 62")  # 2**j_star must fit in int64
        if not (_is_finite(self.rho0) and self.rho0 > 0):
            self._refuse("rho0", "a number above 0")
        if not (_is_finite(self.eta) and self.eta > -1):
            self._refuse("eta", "a number above -1")
        for name in ("b0", "A0"):
            value = getattr(self, name)
            if not (_is_finite(value) and value >= 0):
                self._refuse(name, "a number, 0 or more")
        for name in ("hybrid", "james_stein", "irregular"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                self._refuse(name, "True or False")

    def _refuse(self, name: str, wanted: str) -> None:
        raise ValueError(f"{name}={getattr(self, name)!r} must be {wanted}.")

    @property
    def name(self) -> str:
        return "zhang2005-irregular" if self.irregular else "zhang2005"

    @property
    def smallest_level(self) -> int:
        if self.james_stein:
            return min(4, 1 << self.j_star)  # the first dyadic size that James-Stein can shrink
        return 1 << self.j_star

    @property
    def smallest_block(self) -> int:
        if self.james_stein:
            return min(3, 1 << self.j_star)  # its factor n - 2 must be positive
        return 1 << self.j_star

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
        bandwidth = np.sqrt(2 * log_n)
        density_floor = (1 + self.eta) * self.rho0 * np.sqrt(2 * log_n / n)
        switch = self.b0 * log_n / np.sqrt(n) if self.hybrid else -np.inf
        threshold = np.sqrt(2 * (1 + self.A0) * log_n)

        estimate_kappa(values, spans)
        has_signal = spans["kappa"] > switch
        spans["branch"] = np.where(has_signal, Branch.GEB.value, Branch.THRESHOLD.value)
        if self.james_stein:
            spans["branch"][n < 1 << self.j_star] = Branch.JAMES_STEIN
            classical.shrink_james_stein(values, slopes, spans)
        sinc.shrink(values, slopes, spans, bandwidth, density_floor)
        soft_threshold(values, slopes, spans, threshold)


def _is_finite(value: float, kind: type = numbers.Real) -> bool:
    """Return whether a value is a finite number of this kind. True and False are none."""
    return isinstance(value, kind) and not isinstance(value, bool) and abs(value) < math.inf
