"""Maps of the data, the estimate and what was removed."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xgeb.arrays import Array
from xgeb.labelled.variable import CheckedVariable
from xgeb.plotting.panels import fields_at, label, literal, place
from xgeb.series import circular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (12.0, 4.4)  # inches
MISSING_COLOUR = "0.75"


@dataclasses.dataclass(frozen=True)
class Maps:
    """Two-dimensional data and their estimate, which is NaN where they are missing."""

    data: xr.DataArray
    denoised: Array
    period: float | None

    @classmethod
    def of(cls, array: xr.DataArray, checked: CheckedVariable, where: Mapping[Any, int]) -> "Maps":
        denoised = fields_at(checked, where)["denoised"]
        return cls(array.isel(where).compute(), denoised, checked.job.settings.period)

    def draw(self, figure: "Figure") -> "Figure":
        data = np.where(np.isnan(self.denoised), np.nan, self.data.values)
        removed = data - self.denoised
        if self.period is not None:
            removed = circular.difference(removed, self.period)
        reach = _limits(abs(removed))[1] or 1
        axes = figure.subplots(1, 3, sharex=True, sharey=True)
        self._panel(axes[0], "data", data, **self._colours())
        kept = self._panel(axes[1], "estimate", self.denoised, **self._colours())
        lost = self._panel(axes[2], "removed", removed, "RdBu_r", -reach, reach)
        for ax in axes[1:]:
            ax.set_ylabel("")
        bar: dict[str, Any] = {"location": "bottom", "extend": "both"}
        figure.colorbar(kept, ax=axes[:2], aspect=50, label=label(self.data, width=80), **bar)
        figure.colorbar(lost, ax=axes[2], aspect=25, label=label(self.data, "removed"), **bar)
        figure.suptitle(literal(", ".join(place(self.data))), fontsize="medium")
        return figure

    def draw_estimate(self, ax: "Axes") -> "Figure":
        mesh = self._panel(ax, "estimate", self.denoised, **self._colours())
        ax.figure.colorbar(mesh, ax=ax, label=label(self.data))
        return ax.get_figure(root=True)  # type: ignore[return-value]

    def _colours(self) -> dict[str, Any]:
        low, high = _limits(self.denoised)
        if self.period is None:
            return {"colours": "viridis", "low": low, "high": high}
        start = -self.period / 2 if low < 0 else 0
        return {"colours": "twilight", "low": start, "high": start + self.period}

    def _panel(
        self, ax: "Axes", title: str, values: Array, colours: str, low: float, high: float
    ) -> Any:
        y_dim, x_dim = self.data.dims
        y, y_name = _axis(self.data[y_dim])
        x, x_name = _axis(self.data[x_dim])
        ax.set(facecolor=MISSING_COLOUR, xlabel=x_name, ylabel=y_name)
        ax.set_title(title, loc="left", fontsize="medium")
        return ax.pcolormesh(x, y, values, cmap=colours, vmin=low, vmax=high, rasterized=True)


def _limits(values: Array) -> Array:
    """Return a range of colours that a few outliers do not set."""
    finite = values[np.isfinite(values)]
    return np.quantile(finite, [0.005, 0.995]) if finite.size else np.array([0, 1])


def _axis(coordinate: xr.DataArray) -> tuple[Array, str]:
    """Return places along an axis and its label: the coordinate, if that runs one way."""
    values = coordinate.values
    kind = coordinate.dtype.kind
    if kind in "fiuM" and ((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()):
        return values, label(coordinate, units="" if kind == "M" else None)
    return np.arange(values.size), label(coordinate, str(coordinate.name), "index")
