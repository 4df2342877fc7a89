"""`xgeb.plot`: a series or a map, with its estimate and what was removed."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xgeb.labelled import dimension, duck_arrays
from xgeb.labelled.variable import check_array
from xgeb.options import Options
from xgeb.plotting import map_figure, series_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_array(
    array: xr.DataArray,
    dim: Hashable | None,
    sel: Mapping[Any, Any] | None,
    isel: Mapping[Any, Any] | None,
    ax: "Axes | None",
    options: Options,
) -> "Figure":
    """Do the work of `xgeb.plot`."""
    require_matplotlib()
    array = duck_arrays.plain_array(array)
    across = check_array(array, dim, options).job.settings.across
    dim = dimension.choose(array, dim)
    where = _indexes(array, dim, sel or {}, isel or {})
    is_map = _is_map(array, dim, where, bool(across))
    # Series that help each other must stay, and so must every step.
    before_denoising = {name: k for name, k in where.items() if name != dim and name not in across}
    after_denoising = {name: k for name, k in where.items() if name not in before_denoising}
    if isinstance(sigma := options.get("sigma"), xr.DataArray):
        options["sigma"] = sigma.isel(before_denoising, missing_dims="ignore")
    array = array.isel(before_denoising)
    if is_map:
        maps = map_figure.Maps.of(array, check_array(array, dim, options), after_denoising)
        return maps.draw(_figure(map_figure.SIZE)) if ax is None else maps.draw_estimate(ax)
    if ax is None:
        return series_figure.draw(_figure(series_figure.SIZE), array, dim, options, after_denoising)
    series_figure.SeriesPanels(
        array, check_array(array, dim, options), after_denoising
    ).draw_estimate(ax)
    return ax.get_figure(root=True)  # type: ignore[return-value]


def _figure(size: tuple[float, float]) -> "Figure":
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or xgeb with its extra: pip install '.[plot]'."
        ) from None


def _indexes(
    array: xr.DataArray, dim: Hashable, sel: Mapping[Any, Any], isel: Mapping[Any, Any]
) -> dict[Any, Any]:
    others = [name for name in array.dims if name != dim]
    wrong = [name for name in (*sel, *isel) if name not in array.dims]
    if wrong:
        raise ValueError(f"Cannot select along {wrong}. The dimensions are {list(array.dims)}.")
    where = {name: 0 for name in others if array.sizes[name] == 1} | dict(isel)
    for name, label in sel.items():
        where[name] = _index_of(array[name], label)
    return where


def _index_of(coordinate: xr.DataArray, label: Any) -> Any:
    """Return the index of a label; of a number, that of the nearest."""
    name = coordinate.name
    try:
        if coordinate.dtype.kind in "fiu":
            return abs(coordinate.values - label).argmin()
        indexes = xr.DataArray(np.arange(coordinate.size), {name: coordinate.variable}, [name])
        return indexes.sel({name: label}).item()
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{label!r} is not one label of {name!r}: {coordinate.values}.") from None


def _is_map(array: xr.DataArray, dim: Hashable, where: dict[Any, Any], across: bool) -> bool:
    """Return whether the indexes leave a map and not a series; refuse what is neither."""
    picked = [name for name, k in where.items() if isinstance(k, int | np.integer)]
    left = [name for name in array.dims if name not in picked]
    if len(picked) == len(where):
        if left == [dim]:
            return False
        if len(left) == 2 and (across or dim in picked):
            return True
    example = {name: 0 for name in array.dims if name != dim}
    message = (
        f"plot draws one series, or a map at one step, and {left} would give neither. Pick a "
        f"series by label with sel={{...}}, or by index, as in isel={example}"
    )
    if len(example) > 1:
        step = {dim: 0}
        message += f"; or pick a step, as in isel={step}"
    raise ValueError(message + ".")
