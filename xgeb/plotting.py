"""`xgeb.plot`: one series, its estimate, its residual and the rules that were learned."""

import datetime
import textwrap
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import cftime
import numpy as np
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf import decoding
from xgeb.cf.attributes import text
from xgeb.labelled import analysis, dimension
from xgeb.labelled.checking import CheckedVariable, Options
from xgeb.series.curves import GRID, NEIGHBOURS, Curves, learned_curves
from xgeb.series.fields import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (9.0, 7.8)  # inches
DATA, ESTIMATE = "0.62", "#0b5cad"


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

    It takes the options of `xgeb.denoise`, and needs the extra `plot`.

    Parameters
    ----------
    sel, isel
        For a grid, the series to draw, by label (the nearest, for numbers) or by index. Only that
        series is computed.
    ax
        Draw the data, the estimate and the band into these axes, and nothing else.
    """
    require_matplotlib()
    analysis.check_array(array, dim, options)
    dim = dimension.choose(array, dim)
    where = _indexes(array, dim, sel or {}, isel or {})
    if isinstance(sigma := options.get("sigma"), xr.DataArray):
        options["sigma"] = sigma.isel(where, missing_dims="ignore").compute()
    series = array.isel(where).compute()
    if ax is None:
        import matplotlib.pyplot as plt

        return draw(plt.figure(figsize=SIZE, layout="constrained"), series, dim, options)
    _Picture(series, analysis.check_array(series, dim, options)).estimate(ax)
    return ax.get_figure(root=True)  # type: ignore[return-value]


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
    if wrong := [name for name in (*sel, *isel) if name not in others]:
        raise ValueError(
            f"Cannot select along {wrong}. The dimensions beside {dim!r} are {others}."
        )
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
    if left := [name for name in others if not isinstance(where.get(name), int | np.integer)]:
        example = dict.fromkeys(others, 0)
        raise ValueError(
            f"plot draws one series, and {left} would give several. Pick one by label with "
            f"sel={{...}}, or by index, as in isel={example}."
        )
    return where


def draw(figure: "Figure", series: xr.DataArray, dim: Hashable, options: Options) -> "Figure":
    """Draw every panel for a series that is in memory."""
    checked = analysis.check_array(series, dim, options)
    picture, mask = _Picture(series, checked), decoding.masker(series.variable)
    sigma = None if checked.sigma is None else checked.sigma.values
    curves = learned_curves(
        series.values if mask is None else mask(series.values), sigma, checked.job
    )
    grid = figure.add_gridspec(
        3 if curves else 2, height_ratios=[3, 1.2, 2.3][: 3 if curves else 2]
    )
    top = figure.add_subplot(grid[0])
    picture.estimate(top)
    picture.residual(figure.add_subplot(grid[1], sharex=top))
    top.set_xlabel("")
    top.tick_params(labelbottom=False)
    if curves:
        _draw_curves(figure.add_subfigure(grid[2]), curves)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


class _Picture:
    """The panels that run along the series."""

    def __init__(self, series: xr.DataArray, checked: CheckedVariable) -> None:
        (order,) = checked.job.segments
        self.source, self.period = series, checked.job.settings.period
        fields = ("denoised", "residual", "stderr", "local_sigma", "status")
        self.result = {
            name: v[order] if name != "status" else v
            for name, v in checked.with_fields(*fields).run().items()
        }
        self.data = np.where(np.isnan(self.result["denoised"]), np.nan, series.values[order])
        self.coordinate = series[checked.dim][order]
        self.bounds = checked.job.settings.bounds

    def estimate(self, ax: "Axes") -> None:
        x, line, half = (
            _along(ax, self.coordinate),
            self.result["denoised"],
            1.96 * self.result["stderr"],
        )
        ax.plot(x, self.data, ".", color=DATA, ms=2.5, mew=0, label="data", rasterized=True)
        if self.period is not None:  # no line across the picture where a direction passes north
            line = np.where(np.r_[False, abs(np.diff(line)) > self.period / 2], np.nan, line)
        low, high = (np.clip(line + side * half, *self.bounds) for side in (-1, 1))
        band = ax.fill_between(x, low, high, color=ESTIMATE, alpha=0.3, lw=0, zorder=2)
        band.set(label="95% band", rasterized=True)
        ax.plot(x, line, color=ESTIMATE, lw=0.9, label="estimate", zorder=3)
        ax.set_ylabel(_label(self.source))
        ax.set_title(self._title(), loc="left", fontsize="medium")
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False, markerscale=3
        )
        ax.margins(x=0.005)

    def residual(self, ax: "Axes") -> None:
        x = _along(ax, self.coordinate)
        ax.plot(x, self.result["residual"], ".", color=DATA, ms=2.5, mew=0, rasterized=True)
        limits = np.outer(self.result["local_sigma"], [-1.96, 1.96])
        ax.plot(x, limits, color="0.15", lw=0.7, ls="--")[0].set_label(r"$\pm 1.96\,\sigma$")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 0.9), frameon=False)
        ax.set_ylabel(_label(self.source, "residual", width=16))
        ax.margins(x=0.005)

    def _title(self) -> str:
        parts = [
            f"{name} = {_short(c.values)}" for name, c in self.source.coords.items() if not c.ndim
        ]
        status = Status(int(self.result["status"][0]))
        if status != Status.DENOISED:
            parts.insert(0, f"unchanged: {status.name.lower().replace('_', ' ')}")
        return _plain(textwrap.fill(", ".join(parts), 55))


def _plain(text: str) -> str:
    """Keep text from files out of Matplotlib's mathematics, and drop control characters."""
    return "".join(c for c in text if c.isprintable() or c == "\n").replace("$", r"\$")


def _label(array: xr.DataArray, name: str = "", units: str | None = None, width: int = 32) -> str:
    name = name or text(array, "long_name") or str(array.name or "value")
    units = text(array, "units") if units is None else units
    return _plain(textwrap.fill(f"{name} [{units}]" if units else name, width))


def _short(value: Array) -> str:
    if value.dtype.kind == "M":
        return str(value.astype("M8[s]")).replace("T", " ")
    return f"{value:.5g}" if value.dtype.kind == "f" else str(value)


def _along(ax: "Axes", coordinate: xr.DataArray) -> Array:
    """Set up the x axis, and return the samples' places on it."""
    from matplotlib import dates, ticker

    values, units = coordinate.values, None
    if values.dtype.kind == "M":
        units, locator = "", dates.AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif values.dtype.kind == "m":
        values, units = values / np.timedelta64(1, "s"), "s"
    elif values.size and isinstance(values[0], cftime.datetime):
        origin = values[0].replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        units, days = (
            f"{origin.calendar} calendar",
            (values - origin).astype("m8[us]") / np.timedelta64(1, "D"),
        )
        year = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(origin.calendar, 365.25)
        if np.ptp(days) > 3 * year:
            values, units = origin.year + days / year, f"year, {units}"
            ax.xaxis.set(major_locator=ticker.MaxNLocator(integer=True), major_formatter="{x:.0f}")
        else:
            values, form = days, "%Y-%m-%d" if np.ptp(days) > 6 else "%Y-%m-%d\n%H:%M"
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
            ax.xaxis.set_major_formatter(
                lambda d, _: (origin + datetime.timedelta(d)).strftime(form)
            )
    elif values.dtype.kind not in "fiu":
        values, units = np.arange(values.size), "index"
    is_date = coordinate.dtype.kind in "MO"
    ax.set_xlabel(_label(coordinate, str(coordinate.name) if is_date else "", units, width=100))
    return values


def _draw_curves(figure: Any, curves: Curves) -> None:
    from matplotlib import cm, colormaps, colors

    panels = {}
    for wavelet, levels in curves.items():
        rules = np.array(list(levels.values()))
        if np.allclose(rules[:, 0], rules[:, 1], atol=1e-3):
            panels[wavelet] = list(levels), rules[:, 0]
        else:
            for k, kind in enumerate(NEIGHBOURS):
                panels[f"{wavelet},\n{kind} neighbours"] = list(levels), rules[:, k]
    depth = max(max(levels) for levels in curves.values())
    norm, palette = colors.Normalize(0.5, depth + 0.5), colormaps["viridis"].resampled(depth)
    odd = all(np.allclose(t, -t[:, ::-1], atol=1e-3) for _, t in panels.values())
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, (numbers, rules)) in zip(axes, panels.items(), strict=True):
        ax.plot(GRID, GRID, color="0.5", lw=0.7, ls=":")
        for level, rule in zip(numbers, rules, strict=True):
            ax.plot(GRID, rule, color=palette(norm(level)), lw=1.2)
        limits = (-0.15 if odd else GRID[0], GRID[-1])
        ax.set(xlim=limits, ylim=limits, xlabel=r"coefficient / $\sigma$", box_aspect=1)
        ax.set_title(title, fontsize="small")
    axes[0].set_ylabel(r"shrunk / $\sigma$")
    bar = figure.colorbar(
        cm.ScalarMappable(norm, palette), ax=axes, pad=0.02, label="scale [samples]"
    )
    shown = range(1, depth + 1, 1 + depth // 8)
    bar.set_ticks(shown, labels=[str(2**level) for level in shown])
