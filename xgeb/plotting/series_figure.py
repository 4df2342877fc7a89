"""One series, its estimate, its residual and the rules that were learned."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.ndimage import binary_dilation, binary_opening

from xgeb.arrays import rounded_inwards
from xgeb.cf import decoding
from xgeb.diagnostics import findings
from xgeb.labelled.variable import CheckedVariable, check_array
from xgeb.options import Options
from xgeb.plotting.panels import (
    CAPTION_WIDTH,
    fields_at,
    hint,
    label,
    literal,
    place,
    set_time_axis,
)
from xgeb.series.outputs import PER_SAMPLE, Status
from xgeb.series.rule_curves import GRID, NEIGHBOURS, Curves, learned_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (9.0, 7.8)  # inches
DATA_COLOUR = "0.62"
DOT_SCALE = 130  # points; over the root of the number of samples, it gives the size of their dots
DOT_SIZES = (2.5, 6.0)
ESTIMATE_COLOUR = "#0b5cad"
FILLED_COLOUR = "#d98200"
SPIKE_COLOUR = "#c8431f"
Z_95 = 1.96  # 95% of a normal distribution lies within this many standard deviations
INVISIBLE = 1e-3  # a difference between two rules, in noise levels, that a panel cannot show


def draw(
    figure: "Figure", array: xr.DataArray, dim: Hashable, options: Options, where: Mapping[Any, int]
) -> "Figure":
    """Draw every panel for the series that lies `where` among its neighbours."""
    checked = check_array(array, dim, options)
    panels = SeriesPanels(array, checked, where)
    curves = {}
    if not checked.job.settings.across:
        mask = decoding.masker(array.variable)
        values = panels.source.values
        sigma = None if checked.sigma is None else checked.sigma.values
        curves = learned_curves(values if mask is None else mask(values), sigma, checked.job)
    heights = [3, 1.2, 2.3] if curves else [3, 1.2]
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    top = figure.add_subplot(grid[0])
    panels.draw_estimate(top)
    panels.draw_residual(figure.add_subplot(grid[1], sharex=top))
    top.set_xlabel("")
    top.tick_params(labelbottom=False)
    if curves:
        _draw_curves(figure.add_subfigure(grid[2]), curves)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


class SeriesPanels:
    """The panels that run along the series."""

    def __init__(self, array: xr.DataArray, checked: CheckedVariable, where: Mapping[Any, int]):
        (order,) = checked.job.segments
        series = array.isel(where).compute()
        self.source = series
        self.period = checked.period
        fields = ["denoised", "residual", "stderr", *findings.FIELDS]
        if checked.job.settings.despike:
            fields.append("spike")
        self.result = {
            name: v[order] if name in PER_SAMPLE else v
            for name, v in fields_at(checked.with_fields(*fields), where).items()
        }
        self.found = checked.describe(self.result, 0)
        self.hint = hint(self.result, checked)
        # The caption stands above the residual, where the data's correlation would mislead.
        if not self.hint and checked.job.settings.noise != "red":
            self.found.pop("correlation", None)
        # Outliers that were left as they are have no residual. Drawn, they would flatten the rest.
        hidden = np.isnan(self.result["residual"])
        self.filled = self.result.get("filled", np.zeros(hidden.shape)) > 0
        self.result["denoised"] = np.where(hidden & ~self.filled, np.nan, self.result["denoised"])
        self.data = np.where(hidden, np.nan, series.values[order])
        size = np.clip(DOT_SCALE / np.sqrt(max(np.sum(~hidden), 1)), *DOT_SIZES)
        self.dots = {"color": DATA_COLOUR, "ms": size, "mew": 0, "rasterized": True}
        self.coordinate = series[checked.dim][order]
        self.bounds = rounded_inwards(checked.job.settings.bounds, np.dtype(float))

    def draw_estimate(self, ax: "Axes") -> None:
        x = set_time_axis(ax, self.coordinate)
        line = self.result["denoised"]
        half_width = Z_95 * self.result["stderr"]
        ax.plot(x, self.data, ".", label="data", **self.dots)
        if "spike" in self.result and (self.result["spike"] > 0).any():
            bad = self.result["spike"] > 0
            ax.plot(
                x[bad], self.data[bad], "x", color=SPIKE_COLOUR, ms=3.5, mew=0.8, label="spikes"
            )
        if self.period is not None:  # no line across the picture where a direction passes north
            wraps = abs(np.diff(line, prepend=line[:1])) > self.period / 2
            line = np.where(wraps, np.nan, line)
        low = np.clip(line - half_width, *self.bounds)
        high = np.clip(line + half_width, *self.bounds)
        style: dict[str, Any] = {"alpha": 0.3, "lw": 0, "zorder": 2, "rasterized": True}
        ax.fill_between(
            x, low, high, ~self.filled, color=ESTIMATE_COLOUR, label="95% band", **style
        )
        measured = np.where(self.filled, np.nan, line)
        ax.plot(x, measured, color=ESTIMATE_COLOUR, lw=0.9, label="estimate", zorder=3)
        is_drawn = np.isfinite(measured)
        alone = is_drawn & ~binary_opening(is_drawn, np.ones(2))
        if alone.any():  # a line cannot show an estimate between two gaps
            ax.plot(x[alone], measured[alone], "_", color=ESTIMATE_COLOUR, ms=3, zorder=3)
        if self.filled.any():
            joined = binary_dilation(self.filled)  # each fill is drawn up to the samples beside it
            ax.fill_between(x, low, high, joined, color=FILLED_COLOUR, **style)
            fills = np.where(joined, line, np.nan)
            ax.plot(x, fills, color=FILLED_COLOUR, lw=0.9, label="filled", zorder=3)
        ax.set_ylabel(label(self.source))
        ax.set_title(self._title(), loc="left", fontsize="medium")
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.98),
            ncols=5,
            frameon=False,
            markerscale=2,
            columnspacing=1,
            handletextpad=0.4,
        )
        ax.margins(x=0.005)

    def draw_residual(self, ax: "Axes") -> None:
        x = set_time_axis(ax, self.coordinate)
        residual = np.where(self.result.get("spike", 0), np.nan, self.result["residual"])
        ax.plot(x, residual, ".", **self.dots)
        limits = np.outer(self.result["local_sigma"], [-Z_95, Z_95])
        lower, _ = ax.plot(x, limits, color="0.15", lw=0.7, ls="--")
        lower.set_label(r"$\pm 1.96\,\sigma$")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 0.9), frameon=False)
        ax.set_ylabel(label(self.source, "residual", width=16))
        said = ";  ".join(f"{subject}: {phrase}" for subject, phrase in self.found.items())
        lines = textwrap.wrap(said, CAPTION_WIDTH) + self.hint
        ax.set_title(literal("\n".join(lines)), loc="left", fontsize="small")
        ax.margins(x=0.005)

    def _title(self) -> str:
        parts = place(self.source)
        status = Status(int(self.result["status"][0]))
        if status != Status.DENOISED:
            parts.insert(0, f"unchanged: {status.name.lower().replace('_', ' ')}")
        return literal(textwrap.fill(", ".join(parts), 55))


def _draw_curves(figure: Any, curves: Curves) -> None:
    """Draw each level's rule: a panel for each wavelet, or two if its neighbours matter."""
    from matplotlib import cm, colormaps, colors

    panels = {}
    for wavelet, levels in curves.items():
        rules = np.array(list(levels.values()))
        if np.allclose(rules[:, 0], rules[:, 1], atol=INVISIBLE):
            panels[wavelet] = list(levels), rules[:, 0]
        else:
            for k, kind in enumerate(NEIGHBOURS):
                panels[f"{wavelet},\n{kind} neighbours"] = list(levels), rules[:, k]
    depth = max(max(levels) for levels in curves.values())
    norm = colors.Normalize(0.5, depth + 0.5)
    palette = colormaps["viridis"].resampled(depth)
    # An odd rule, t(-x) = -t(x), is shown by its positive half.
    odd = all(np.allclose(t, -t[:, ::-1], atol=INVISIBLE) for _, t in panels.values())
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, (numbers, rules)) in zip(axes, panels.items(), strict=True):
        ax.plot(GRID, GRID, color="0.5", lw=0.7, ls=":")
        for level, rule in zip(numbers, rules, strict=True):
            ax.plot(GRID, rule, color=palette(norm(level)), lw=1.2)
        limits = (-0.15 if odd else GRID[0], GRID[-1])
        ax.set(xlim=limits, ylim=limits, xlabel=r"coefficient / $\sigma$")
        ax.set_title(title, fontsize="small")
    axes[0].set_ylabel(r"shrunk / $\sigma$")
    bar = figure.colorbar(
        cm.ScalarMappable(norm, palette), ax=axes, pad=0.02, label="scale [samples]"
    )
    shown = range(1, depth + 1, 1 + depth // 8)
    bar.set_ticks(shown, labels=[str(2**level) for level in shown])
