"""Wavelet denoising for xarray by general empirical Bayes.

Importing this package registers `.geb` on DataArray, Dataset and DataTree.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xgeb import accessor as _accessor  # noqa: F401
from xgeb.api import analyze, denoise, inspect, plot
from xgeb.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from xgeb import theory
    from xgeb.archive.commands import denoise_files
    from xgeb.normal_means import shrink
    from xgeb.rules.zhang2005 import Zhang2005

__all__ = [
    "Zhang2005",
    "analyze",
    "denoise",
    "denoise_files",
    "inspect",
    "plot",
    "shrink",
    "theory",
]

# Numba and Dask take a second to import, so these names are loaded when they are first used.
_HOMES = {
    "Zhang2005": "xgeb.rules.zhang2005",
    "denoise_files": "xgeb.archive.commands",
    "shrink": "xgeb.normal_means",
}

if not TYPE_CHECKING:  # a checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name == "theory":
            return importlib.import_module("xgeb.theory")
        if name in _HOMES:
            return getattr(importlib.import_module(_HOMES[name]), name)
        raise AttributeError(f"module 'xgeb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
