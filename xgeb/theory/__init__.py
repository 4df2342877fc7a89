"""Yardsticks for unit noise, from C.-H. Zhang (2005), The Annals of Statistics 33, 54-100."""

from xgeb.theory.besov import besov_norm
from xgeb.theory.oracle import ideal_risk, oracle_rule

__all__ = ["besov_norm", "ideal_risk", "oracle_rule"]
