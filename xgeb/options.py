"""The options that every public function takes. `settings.py` checks and resolves them.

This module imports nothing slow, so that the accessor can show them as soon as xgeb is imported.
"""

import datetime
import difflib
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar

import numpy as np
import xarray as xr

from xgeb.arrays import Bounds

if TYPE_CHECKING:
    from xgeb.rules.base import Method

Function = TypeVar("Function", bound=Callable[..., Any])
Names = Hashable | Iterable[Hashable] | None
Sigma = float | xr.DataArray | None
Where = xr.DataArray | str | Sequence[str] | Literal[True] | None


class SettingsOptions(TypedDict, total=False):
    """The options that hold no data."""

    method: "str | Method"
    wavelet: str | Sequence[str] | None
    levels: int | None
    invariant: bool | None
    boundary: Literal["reflect", "periodic"]
    noise: Literal["auto", "white", "varying", "red", "counts"] | None
    despike: bool
    fill: bool
    max_gap: float | str | datetime.timedelta | np.timedelta64 | None
    cycles: bool | None
    bounds: Bounds | None
    period: float | None
    across: Names


class Options(SettingsOptions, total=False):
    """The options for one array."""

    sigma: Sigma
    where: Where
    by: Hashable | None


# Every other option is None by default.
DEFAULTS: dict[str, Any] = {"method": "geb", "boundary": "reflect", "despike": False, "fill": False}

DOCS = {
    "method": """str or Zhang2005, default "geb"
    "geb", "zhang2005", "zhang2005-irregular", "sureshrink" or "universal".""",
    "wavelet": """str or sequence of str, optional
    An orthogonal PyWavelets name, or several to blend. By default, the method's own.""",
    "levels": """int, optional
    How many wavelet levels to shrink, from the finest. By default, the method decides.""",
    "invariant": """bool, optional
    The stationary transform (True) or the decimated one. By default, the method's own.""",
    "boundary": """{"reflect", "periodic"}, default "reflect"
    How a series continues past its ends.""",
    "noise": """{"auto", "white", "varying", "red", "counts"}, optional
    "auto" is uncorrelated noise whose level may change, in data that may be rounded. It is the
    default for "geb", and "white", of one level, is for the other methods. "varying" insists
    that the level changes, "red" is correlated noise, and "counts" is Poisson noise.""",
    "despike": """bool, default False
    Also remove lone bad samples, and runs of up to three.""",
    "fill": """bool, default False
    Also estimate the gaps, and the samples that are not trusted. A Dataset or a file gets the flag
    <name>_filled, which marks those values.""",
    "max_gap": """float, str or timedelta, optional
    Fill no gap that is longer, from the sample before it to the one after, as in xarray's
    `interpolate_na`: a duration such as "3h", or a number in the coordinate's units.""",
    "cycles": """bool, optional
    Find steady cycles, fit them in true time, and denoise what is left. On for "geb".""",
    "bounds": """tuple of float or None, optional
    (low, high) for the result; either may be None.""",
    "period": """float, optional
    The full turn of a circular quantity. Directions in degrees are recognised without it. It is
    not the length of a cycle: cycles need no option.""",
    "across": """str or sequence of str, optional
    A dimension, or several, whose series share their signal and have independent noise, such
    as ("lat", "lon"). They help each other. Without it, one series never changes another.""",
    "sigma": """float or DataArray, optional
    The noise's standard deviation, if it is known. A DataArray must broadcast against the data,
    and may vary along `dim`.""",
    "where": """DataArray, str, sequence of str or True, optional
    The samples to trust: booleans, or conditions such as "quality_level >= 4" or "PSAL_QC in 1,2".
    The others influence nothing, and come back as they were. By default the data's own quality
    flags decide, and True trusts all. For a DataArray, names are those of its coordinates.""",
    "by": """str, optional
    The variable that says which series each row of a flat table belongs to.""",
}


def closest(name: object, choices: Iterable[object]) -> str:
    """Return a sentence that suggests what a misspelt name stands for, or "" if none is close."""
    spellings = {str(choice).lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    return f" Did you mean {spellings[matches[0]]!r}?" if matches else ""


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return every option's value, and refuse unknown names."""
    known = Options.__annotations__
    for name in options:
        if name not in known:
            raise TypeError(
                f"Unknown option {name!r}.{closest(name, known)} "
                f"The options are {', '.join(known)}."
            )
    return {name: options.get(name, DEFAULTS.get(name)) for name in known}


def shows_options(function: Function) -> Function:
    """Spell out a function's `**options` for `help()` and for tab completion.

    In its docstring, the options' descriptions take the place of the line `**options`.
    """
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())[:-1]
    descriptions = []
    for name, kind in Options.__annotations__.items():
        if name not in signature.parameters:
            keyword = inspect.Parameter.KEYWORD_ONLY
            default = DEFAULTS.get(name)
            kind = getattr(kind, "__forward_arg__", kind)
            parameters.append(inspect.Parameter(name, keyword, default=default, annotation=kind))
            descriptions.append(f"{name} : {DOCS[name]}")
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    if function.__doc__ is not None:  # it is None under python -OO
        function.__doc__ = inspect.cleandoc(function.__doc__).replace(
            "\n**options\n", "\n" + "\n".join(descriptions) + "\n"
        )
    return function
