"""`xgeb.plot`: a series or a map, with its estimate and what was removed."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xgeb.labelled import analysis, dimension, wrappers
from xgeb.labelled.checking import Options
from xgeb.plotting import maps, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(
    array: xr.DataArray,
    dim: Hashable | None = None,
    *,
    sel: Mapping[Any, Any] | None = None,
    isel: Mapping[Any, Any] | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Figure":
    """Draw a series with its estimate and 95% band, the residual, and each level's rule.

    Where `sel` or `isel` picks a step along `dim`, or `across` is given for a single image, it
    draws maps of the data, the estimate and what was removed. It takes the options of
    `xgeb.denoise`, and needs the extra `plot`.

    Parameters
    ----------
    sel, isel
        For a grid, the series or the step to draw, by label (the nearest, for numbers) or by
        index. Only the series that the picture needs are computed.
    ax
        Draw the data, the estimate and the band into these axes, or the estimate's map alone.
    """
    require_matplotlib()
    array = wrappers.plain_array(array)
    across = analysis.check_array(array, dim, options).job.settings.across
    dim = dimension.choose(array, dim)
    where = _indexes(array, dim, sel or {}, isel or {})
    is_map = _is_map(array, dim, where, bool(across))
    # Series that help each other must stay, and so must every step.
    early = {name: k for name, k in where.items() if name != dim and name not in across}
    late = {name: k for name, k in where.items() if name not in early}
    if isinstance(sigma := options.get("sigma"), xr.DataArray):
        options["sigma"] = sigma.isel(early, missing_dims="ignore")
    array = array.isel(early)
    if is_map:
        found = maps.Maps.of(array, analysis.check_array(array, dim, options), late)
        return found.draw(_figure(maps.SIZE)) if ax is None else found.estimate(ax)
    if ax is None:
        return series.draw(_figure(series.SIZE), array, dim, options, late)
    series.Picture(array, analysis.check_array(array, dim, options), late).estimate(ax)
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
    if wrong := [name for name in (*sel, *isel) if name not in array.dims]:
        raise ValueError(f"Cannot select along {wrong}. The dimensions are {list(array.dims)}.")
    where = {name: 0 for name in others if array.sizes[name] == 1} | dict(isel)
    for name, label in sel.items():
        places = xr.DataArray(np.arange(array.sizes[name]), {name: array[name].variable}, [name])
        nearest = array[name].dtype.kind in "fiu"
        try:
            where[name] = (
                abs(array[name].values - label).argmin()
                if nearest
                else places.sel({name: label}).item()
            )
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"{label!r} is not one label of {name!r}: {array[name].values}."
            ) from None
    return where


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
    raise ValueError(
        f"plot draws one series, or a map at one step, and {left} would give neither. Pick a "
        f"series by label with sel={{...}}, or by index, as in isel={example}"
        + f"; or pick a step, as in isel={ {dim: 0} }" * (len(example) > 1)
        + "."
    )
