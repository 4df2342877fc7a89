"""`xgeb.denoise`, `xgeb.inspect`, `xgeb.analyze` and `xgeb.plot`.

Numba and Dask take a second to import, so each function imports its work when it is first called.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import pandas as pd
import xarray as xr

from xgeb.options import Names, Options, shows_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Container = TypeVar("Container", xr.DataArray, xr.Dataset, xr.DataTree)


@shows_options
def denoise(
    obj: Container,
    dim: Hashable | None = None,
    *,
    variables: Names = None,
    **options: Unpack[Options],
) -> Container:
    """Remove the noise from every series along `dim`.

    The noise level and the amount of smoothing are learned from the data, so no option is needed.
    On a grid, add `across` to let neighbouring cells help each other. Dask input gives a lazy
    result.

    Parameters
    ----------
    obj : DataArray, Dataset or DataTree
        The data. They are not changed.
    dim : str, optional
        The dimension to denoise along. The default is the only dimension, or else time.
    variables : str or sequence of str, optional
        For a Dataset or DataTree, the variables to denoise. By default, the measured variables.
    **options

    Returns
    -------
    DataArray, Dataset or DataTree
        The same kind of object, with the same coordinates and attributes. Gaps stay gaps, unless
        you pass `fill`. A series that is too short, or has no measurable noise, comes back
        unchanged, and the `status` from `analyze` says so.

    Notes
    -----
    Each wavelet level is shrunk by an estimate of the oracle rule t(x) = x + f'(x) / f(x), after
    C.-H. Zhang (2005), The Annals of Statistics 33, 54-100.

    Examples
    --------
    >>> import numpy as np
    >>> truth = xr.DataArray(10 * np.sin(np.arange(2000) / 100), dims="time")
    >>> noisy = truth + np.random.default_rng(0).normal(size=2000)
    >>> clean = noisy.geb.denoise("time")
    >>> print(f"{float((noisy - truth).std()):.1f} to {float((clean - truth).std()):.1f}")
    1.0 to 0.1
    """
    from xgeb.labelled.denoising import denoise_container

    return denoise_container(obj, dim, variables, options)


@shows_options
def inspect(
    obj: xr.DataArray | xr.Dataset | xr.DataTree,
    dim: Hashable | None = None,
    *,
    variables: Names = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Tell what `denoise` would do with each variable, and why. Nothing is denoised.

    Parameters
    ----------
    obj : DataArray, Dataset or DataTree
        The data. Dask arrays stay lazy.
    dim : str, optional
        The dimension to denoise along. The default is the only dimension, or else time.
    variables : str or sequence of str, optional
        For a Dataset or DataTree, the variables to denoise. By default, the measured variables.
    **options

    Returns
    -------
    pandas.DataFrame
        A row for each data variable, with the `action`, its `reason`, and the `flag` or condition
        that says which samples are trusted.

    Examples
    --------
    >>> import numpy as np
    >>> flag = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    >>> data = xr.Dataset(
    ...     {"TEMP": ("time", np.zeros(99)), "TEMP_QC": ("time", np.ones(99, "i1"), flag)}
    ... )
    >>> data.geb.inspect()
    variable  action              reason          flag
    TEMP      denoise along time  a measurement   TEMP_QC not in 4
    TEMP_QC   copy                flags or codes
    """
    from xgeb.labelled.inspection import inspect_container

    return inspect_container(obj, dim, variables, options)


@shows_options
def analyze(
    array: xr.DataArray, dim: Hashable | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """Denoise, and report what was removed and how sure the result is, in one pass.

    Parameters
    ----------
    array : DataArray
        The data. Dask input gives a lazy result.
    dim : str, optional
        The dimension to denoise along. The default is the only dimension, or else time.
    **options

    Returns
    -------
    Dataset
        - For each sample: `denoised`, `residual`, `stderr`, `local_sigma` where the noise may
          vary, `spike` with `despike`, and `filled` with `fill`.
        - For each series: `status`, `sigma`, `floor_share`, `risk`, `residual_autocorrelation`,
          `phi` for red noise, `rounding_step`, `correlation`, `spikes`, `markers` and `advice`.
        - For each of a series' strongest cycles: `cycle_period` and `cycle_amplitude`.
        - For each wavelet and level: `kappa` and `branch`, with the level's `scale` in samples.
          With `across` there are no levels.

        With `by`, the results that are not for each sample have the dimension `series`.

    Examples
    --------
    >>> import numpy as np
    >>> noise = xr.DataArray(np.random.default_rng(0).normal(0, 3, 5000), dims="time")
    >>> round(noise.geb.analyze("time").sigma.item())
    3
    """
    from xgeb.labelled.analysis import analyze_array

    return analyze_array(array, dim, options)


@shows_options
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

    If `sel` or `isel` picks a step along `dim`, the figure shows maps instead: the data, the
    estimate and what was removed. The same holds for a single image with `across`. Plotting needs
    the extra `plot`.

    Parameters
    ----------
    array : DataArray
        The data. Only the series that the picture needs are computed.
    dim : str, optional
        The dimension to denoise along. The default is the only dimension, or else time.
    sel, isel : dict, optional
        For a grid, the series or the step to draw, by label (the nearest, for numbers) or by index.
        With `by`, `sel` picks the series by that variable's label.
    ax : matplotlib.axes.Axes, optional
        Draw only one panel, into these axes: the series with its estimate and band, or the map of
        the estimate.
    **options

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> grid = xr.DataArray(np.random.default_rng(0).normal(size=(500, 3)), dims=("time", "x"))
    >>> figure = grid.geb.plot("time", isel={"x": 1})
    >>> figure.axes[1].get_ylabel()
    'residual'
    >>> plt.close(figure)
    """
    from xgeb.labelled.analysis import for_plot
    from xgeb.plotting import plot_array

    array, dim, sel, options = for_plot(array, dim, sel or {}, options)
    return plot_array(array, dim, sel, isel, ax, options)
