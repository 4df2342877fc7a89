"""`.geb`. Each method is one call to the public function of its name, in `api.py`."""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Unpack

import pandas as pd
import xarray as xr

from xgeb import api
from xgeb.api import Container
from xgeb.options import Function, Names, Options, shows_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _like(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a method the options of a function, and its docstring less the first parameter."""

    def decorate(method: Function) -> Function:
        if function.__doc__ is not None:
            first_parameter = r"(?<=Parameters\n----------\n).*\n(    .*\n)+"
            method.__doc__ = re.sub(first_parameter, "", function.__doc__)
        return shows_options(method)

    return decorate


class Accessor(Generic[Container]):
    """Wavelet denoising by general empirical Bayes."""

    def __init__(self, obj: Container) -> None:
        self._obj: Container = obj

    @_like(api.denoise)
    def denoise(
        self, dim: Hashable | None = None, *, variables: Names = None, **options: Unpack[Options]
    ) -> Container:
        return api.denoise(self._obj, dim, variables=variables, **options)

    @_like(api.inspect)
    def inspect(
        self, dim: Hashable | None = None, *, variables: Names = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        return api.inspect(self._obj, dim, variables=variables, **options)


@xr.register_dataarray_accessor("geb")
class ArrayAccessor(Accessor[xr.DataArray]):
    """Wavelet denoising by general empirical Bayes."""

    @_like(api.analyze)
    def analyze(self, dim: Hashable | None = None, **options: Unpack[Options]) -> xr.Dataset:
        return api.analyze(self._obj, dim, **options)

    @_like(api.plot)
    def plot(
        self,
        dim: Hashable | None = None,
        *,
        sel: Mapping[Any, Any] | None = None,
        isel: Mapping[Any, Any] | None = None,
        ax: "Axes | None" = None,
        **options: Unpack[Options],
    ) -> "Figure":
        return api.plot(self._obj, dim, sel=sel, isel=isel, ax=ax, **options)


@xr.register_datatree_accessor("geb")
@xr.register_dataset_accessor("geb")
class DatasetAccessor(Accessor[Container]):
    """Wavelet denoising by general empirical Bayes."""

    def analyze(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Pick a variable first, as in `ds["temperature"].geb.analyze()`."""
        raise TypeError(_pick_a_variable(self._obj, "analyze"))

    def plot(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Pick a variable first, as in `ds["temperature"].geb.plot()`."""
        raise TypeError(_pick_a_variable(self._obj, "plot"))


def _pick_a_variable(obj: Any, function: str) -> str:
    """Return the error for several variables where a function takes one."""
    names = [str(name) for name in obj.data_vars]
    if isinstance(obj, xr.DataTree):
        names += [f"{node.path}/{name}" for node in obj.descendants for name in node.data_vars]
    example = names[0] if names else "name"
    return (
        f"{function} takes one variable, and this is a {type(obj).__name__} of {names}. "
        f"Pick a variable, as in ds[{example!r}].geb.{function}()."
    )
