"""Maps, images and time-height sections of the data, the estimate and what was removed."""

import dataclasses
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xgeb.arrays import Array
from xgeb.cf.attributes import text
from xgeb.diagnostics import findings
from xgeb.labelled import dimension
from xgeb.labelled.variable import CheckedVariable
from xgeb.plotting.panels import (
    CAPTION_WIDTH,
    fields_at,
    hint,
    label,
    literal,
    place,
    set_time_axis,
)
from xgeb.series import circular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

# In inches. Maps stand side by side, and sections above each other, on one time axis.
SIZE = (12.0, 4.4)
SECTION_SIZE = (10.0, 9.0)
MISSING_COLOUR = "0.75"
OUTLYING = 0.005  # the share of the values that lies beyond each end of a linear colour scale
BRIGHTEST = 0.001  # the share that lies beyond a logarithmic one, which has room for a thin cloud
# Where the brightest are this many times the median size, a linear scale gives half of the picture
# one colour. For Gaussian values the ratio is 5.
SPANS_DECADES = 20
LONGEST_LABEL = 48  # characters; an axis with a longer `long_name` shows its own name
OUTAGE = 3  # times the usual interval: a longer one is left blank


@dataclasses.dataclass(frozen=True)
class Maps:
    """Two-dimensional data and their estimate, which is NaN where a gap was not filled."""

    data: xr.DataArray
    denoised: Array
    period: float | None
    hint: Sequence[str] = ()  # lines under the title
    filled: Array | None = None  # where the estimate stands for no measurement

    @classmethod
    def of(cls, array: xr.DataArray, checked: CheckedVariable, where: Mapping[Any, int]) -> "Maps":
        fields = fields_at(checked.with_fields("denoised", *findings.POLLED_FIELDS), where)
        data = array.isel(where).compute()
        filled = fields["filled"] > 0 if "filled" in fields else None
        return cls(data, fields["denoised"], checked.period, hint(fields, checked), filled)

    def draw(self, figure: "Figure") -> "Figure":
        data = np.where(np.isnan(self.denoised), np.nan, self.data.values)
        removed = data - self.denoised
        if self.period is not None:
            removed = circular.difference(removed, self.period)
        is_section = self._time_dimension() is not None
        if is_section:
            figure.set_size_inches(SECTION_SIZE)
            axes = figure.subplots(3, 1, sharex=True, sharey=True)
        else:
            axes = figure.subplots(1, 3, sharex=True, sharey=True)
        colours, norm = self._colour_scale()
        self._panel(axes[0], "data", data, colours, norm)
        kept = self._estimate_panel(axes[1], colours, norm)
        lost = self._panel(axes[2], "removed", removed, "RdBu_r", _centred_norm(removed))
        for ax in axes:
            ax.tick_params(labelbottom=True)
        if not is_section:
            for ax in axes[1:]:
                ax.set_ylabel("")
        bar: dict[str, Any] = {"location": "right" if is_section else "bottom", "extend": "both"}
        aspect = 15 if is_section else 25
        figure.colorbar(
            kept, ax=axes[:2], aspect=2 * aspect, label=label(self.data, width=60), **bar
        )
        figure.colorbar(lost, ax=axes[2], aspect=aspect, label=label(self.data, "removed"), **bar)
        lines = textwrap.wrap(", ".join(place(self.data)), CAPTION_WIDTH)
        figure.suptitle(literal("\n".join([*lines, *self.hint])), fontsize="medium")
        return figure

    def draw_estimate(self, ax: "Axes") -> "Figure":
        mesh = self._estimate_panel(ax, *self._colour_scale())
        ax.figure.colorbar(mesh, ax=ax, label=label(self.data))
        return ax.get_figure(root=True)  # type: ignore[return-value]

    def _estimate_panel(self, ax: "Axes", colours: str, norm: "Normalize") -> Any:
        if self.filled is None or not self.filled.any():
            return self._panel(ax, "estimate", self.denoised, colours, norm)
        share = self.filled.sum() / np.isfinite(self.denoised).sum()
        title = f"estimate; the outlined {share:.0%} is filled"
        return self._panel(ax, title, self.denoised, colours, norm, self.filled)

    def _time_dimension(self) -> Hashable | None:
        return dimension.time_dimension(self.data)

    def _colour_scale(self) -> tuple[str, "Normalize"]:
        from matplotlib import colors

        if self.period is None:
            return "viridis", _norm(self.denoised)
        start = -self.period / 2 if _limits(self.denoised, OUTLYING)[0] < 0 else 0
        return "twilight", colors.Normalize(start, start + self.period)

    def _panel(
        self,
        ax: "Axes",
        title: str,
        values: Array,
        colours: str,
        norm: "Normalize",
        outlined: Array | None = None,
    ) -> Any:
        outline = np.zeros(values.shape) if outlined is None else outlined.astype(float)
        y_dim, x_dim = self.data.dims
        time_dim = self._time_dimension()
        if time_dim == y_dim:
            x_dim, y_dim = y_dim, x_dim
            values = values.T
            outline = outline.T
        if time_dim is None:
            x, x_label = _axis(self.data[x_dim])
            ax.set_xlabel(x_label)
        else:
            x = set_time_axis(ax, self._times(time_dim))
            _, outline = _with_blank_outages(x, outline)
            x, values = _with_blank_outages(x, values)
        y, y_label = _axis(self.data[y_dim])
        ax.set(facecolor=MISSING_COLOUR, ylabel=y_label)
        ax.set_title(title, loc="left", fontsize="medium")
        mesh = ax.pcolormesh(x, y, values, cmap=colours, norm=norm, rasterized=True)
        if min(outline.shape) > 1 and (outline == 0).any() and (outline == 1).any():
            ax.contour(x, y, outline, [0.5], colors="white", linewidths=0.6)
        ax.yaxis.set_inverted(text(self.data[y_dim], "positive").lower() == "down")
        return mesh

    def _times(self, dim: Hashable) -> xr.DataArray:
        """Return the times along a dimension or, if they are out of order, its indexes."""
        times = self.data[dimension.clock(self.data, dim) or dim]
        if _runs_one_way(times.values):
            return times
        return xr.DataArray(np.arange(times.size), name=dim, attrs={"units": "index"})


def _norm(values: Array) -> "Normalize":
    """Return a linear colour scale, or a logarithmic one for values that span decades."""
    from matplotlib import colors

    linear_below = _linear_range(values)
    if linear_below is None:
        return colors.Normalize(*_limits(values, OUTLYING))
    low = _limits(values, OUTLYING)[0]
    high = _limits(values, BRIGHTEST)[1]
    if low > 0:  # the noisy data may still be negative, which would look like a gap if not clipped
        return colors.LogNorm(low, high, clip=True)
    return colors.SymLogNorm(linear_below, vmin=low, vmax=high)


def _centred_norm(values: Array) -> "Normalize":
    """Return such a scale with zero at its middle."""
    from matplotlib import colors

    linear_below = _linear_range(values)
    if linear_below is None:
        reach = _limits(abs(values), OUTLYING)[1] or 1
        return colors.Normalize(-reach, reach)
    reach = _limits(abs(values), BRIGHTEST)[1]
    return colors.SymLogNorm(linear_below, vmin=-reach, vmax=reach)


def _linear_range(values: Array) -> float | None:
    """Return the power of ten nearest to the median size; None if the sizes span no decades."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return None
    median = np.median(sizes)
    if _limits(abs(values), BRIGHTEST)[1] < SPANS_DECADES * median:
        return None
    return 10.0 ** round(float(np.log10(median)))


def _limits(values: Array, beyond: float) -> Array:
    """Return a range that leaves out a share of the values at each end."""
    finite = values[np.isfinite(values)]
    return np.quantile(finite, [beyond, 1 - beyond]) if finite.size else np.array([0, 1])


def _with_blank_outages(x: Array, values: Array) -> tuple[Array, Array]:
    """Add an empty column on each side of an outage. Else the nearest profiles would fill it."""
    intervals = np.diff(x)
    if not intervals.size:
        return x, values
    usual = np.sort(intervals)[intervals.size // 2]
    after = 1 + np.flatnonzero(abs(intervals) > OUTAGE * abs(usual))
    places = np.column_stack([x[after - 1] + usual, x[after] - usual]).ravel()
    columns = after.repeat(2)
    return np.insert(x, columns, places), np.insert(values, columns, np.nan, axis=1)


def _axis(coordinate: xr.DataArray) -> tuple[Array, str]:
    """Return places along an axis and its label: the coordinate, if that runs one way."""
    values = coordinate.values
    kind = coordinate.dtype.kind
    if kind in "fiuM" and _runs_one_way(values):
        is_wordy = len(text(coordinate, "long_name")) > LONGEST_LABEL
        name = str(coordinate.name) if is_wordy else ""
        return values, label(coordinate, name, "" if kind == "M" else None)
    return np.arange(values.size), label(coordinate, str(coordinate.name), "index")


def _runs_one_way(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
