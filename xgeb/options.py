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

    across: Names
    noise: Literal["auto", "white", "varying", "red", "counts"] | None
    despike: bool
    fill: bool
    max_gap: float | str | datetime.timedelta | np.timedelta64 | None
    cycles: bool | None
    bounds: Bounds | None
    period: float | None
    method: "str | Method"
    wavelet: str | Sequence[str] | None
    levels: int | None
    invariant: bool | None
    boundary: Literal["reflect", "periodic"]


class Options(SettingsOptions, total=False):
    """The options for one array."""

    sigma: Sigma
    where: Where
    by: Hashable | None


# Every other option is None by default.
DEFAULTS: dict[str, Any] = {"method": "geb", "boundary": "reflect", "despike": False, "fill": False}

DOCS = {
    "method": """str or Zhang2005, default "geb"
    The shrinkage rule. "geb" suits most data. "zhang2005" and "zhang2005-irregular" are the
    paper's estimators, and "sureshrink" and "universal" are the classical thresholds.""",
    "wavelet": """str or sequence of str, optional
    The PyWavelets name of an orthogonal wavelet (haar, dbN, symN or coifN), or several names
    whose results are blended. "geb" blends haar and sym8 by default.""",
    "levels": """int, optional
    How many wavelet levels to shrink, from the finest. By default, the method decides.""",
    "invariant": """bool, optional
    True uses the stationary wavelet transform, and False the decimated one. The default is True
    for "geb", and False for the other methods.""",
    "boundary": """{"reflect", "periodic"}, default "reflect"
    How a series continues past its ends. Use "periodic" if its end joins its start.""",
    "noise": """{"auto", "white", "varying", "red", "counts"}, optional
    The kind of noise to remove. "auto" is uncorrelated noise and rounding, at a level that may
    change. It removes only a white floor in the spectrum, and so keeps most weather. "white" takes
    all of the quickest variation for noise of one level, and "varying" for noise of a changing
    level. "red" is correlated noise, and removes weather too. "counts" is Poisson noise. The
    default is "auto" for "geb", and "white" for the other methods.""",
    "despike": """bool, default False
    Also remove spikes of up to three samples. Real peaks that are as short are cut too.""",
    "fill": """bool, default False
    Also estimate the gaps, and the samples that are not trusted. A Dataset or a file gains the
    flag `NAME_filled`, which marks the filled values.""",
    "max_gap": """float, str or timedelta, optional
    The longest gap to fill: a duration such as "3h", or a number in the coordinate's units. As in
    xarray's `interpolate_na`, a gap runs from the sample before it to the sample after it.""",
    "cycles": """bool, optional
    Find steady cycles such as seasons and tides, and fit them before the rest is denoised. The
    default is True for "geb", and False for the other methods.""",
    "bounds": """tuple of float or None, optional
    Clip the result to (low, high). Either may be None. With `period`, the bounds say where the
    circle starts, as (-180, 180) does.""",
    "period": """float, optional
    The full turn of a circular quantity, such as 360 for a direction. Directions in degrees are
    recognised without this option. It is not the length of a cycle: cycles need no option.""",
    "across": """str or sequence of str, optional
    The dimensions along which neighbouring series share their signal, such as ("lat", "lon").
    Neighbours then help each other. Without this option, one series never changes another.""",
    "sigma": """float or DataArray, optional
    The noise's standard deviation, if you know it. A DataArray must broadcast against the data,
    and may vary along `dim`. If it states other units than the data, it is converted.""",
    "where": """DataArray, str, sequence of str or True, optional
    The samples to trust: booleans, or conditions such as "quality_level >= 4" or "PSAL_QC in 1,2".
    Untrusted samples influence nothing, and come back as they were. By default the data's own
    quality flags decide, and True trusts every sample. A condition on a DataArray can name only
    its coordinates.""",
    "by": """str, optional
    For a flat table of several series, the variable that says which series each row belongs to.""",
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
