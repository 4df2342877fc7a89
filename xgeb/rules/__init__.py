"""Shrinkage rules for blocks of normal means. They know nothing of wavelets."""

from xgeb.rules.base import Method
from xgeb.rules.classical import SureShrink, Universal
from xgeb.rules.geb import Geb
from xgeb.rules.zhang2005 import Zhang2005

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Geb(),
        Zhang2005(),
        Zhang2005(irregular=True),
        SureShrink(),
        Universal(),
    )
}


def find_method(method: object) -> Method:
    """Return the method that a user named or built."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    raise ValueError(
        f"Unknown method {method!r}. Use one of {', '.join(map(repr, METHODS))}, "
        "or a method object such as xgeb.Zhang2005(rho0=0.4)."
    )
