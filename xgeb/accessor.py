"""`.geb`. Each method is one call to a public function, imported late to keep start-up quick."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset, xr.DataTree)


@xr.register_datatree_accessor("geb")
@xr.register_dataset_accessor("geb")
class Accessor(Generic[Labelled]):
    """Wavelet denoising by general empirical Bayes."""

    def __init__(self, obj: Labelled) -> None:
        self._obj: Labelled = obj

    def denoise(self, dim: Hashable | None = None, **options: Any) -> Labelled:
        """Remove the noise along `dim`. See `xgeb.denoise` for the options."""
        from xgeb.labelled.denoising import denoise

        return denoise(self._obj, dim, **options)


@xr.register_dataarray_accessor("geb")
class ArrayAccessor(Accessor[xr.DataArray]):
    """Wavelet denoising by general empirical Bayes."""

    def analyze(self, dim: Hashable | None = None, **options: Any) -> xr.Dataset:
        """Return the estimate, its error and diagnostics. See `xgeb.analyze`."""
        from xgeb.labelled.analysis import analyze

        return analyze(self._obj, dim, **options)

    def plot(self, dim: Hashable | None = None, **options: Any) -> "Figure":
        """Draw a series or a map, its estimate and what was removed. See `xgeb.plot`."""
        from xgeb.plotting import plot

        return plot(self._obj, dim, **options)
