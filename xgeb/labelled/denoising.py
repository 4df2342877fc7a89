"""`xgeb.denoise`."""

from collections.abc import Hashable, Iterable, Sequence

import xarray as xr

from xgeb.arrays import Bounds
from xgeb.labelled import neighbours
from xgeb.labelled.containers import Labelled, denoise_container
from xgeb.labelled.known_noise import Sigma
from xgeb.options import Across, Boundary, NoiseModel, resolve
from xgeb.rules.base import Method


def denoise(
    obj: Labelled,
    dim: Hashable | None = None,
    *,
    method: str | Method = "geb",
    wavelet: str | Sequence[str] | None = None,
    levels: int | None = None,
    invariant: bool | None = None,
    boundary: Boundary = "reflect",
    noise: NoiseModel | None = None,
    despike: bool = False,
    cycles: bool | None = None,
    sigma: Sigma = None,
    bounds: Bounds | None = None,
    period: float | None = None,
    across: Across = None,
    variables: Hashable | Iterable[Hashable] | None = None,
) -> Labelled:
    """Remove the noise from every series along `dim`.

    Each wavelet level is shrunk by an estimate of the oracle rule t(x) = x + f'(x) / f(x), after
    C.-H. Zhang (2005), The Annals of Statistics 33, 54-100. Dask input gives a lazy result.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. It is not changed.
    dim
        The dimension to work along: by default the only one, else time.
    method
        "geb", "zhang2005", "zhang2005-irregular", "sureshrink", "universal", or an
        `xgeb.Zhang2005`.
    wavelet
        An orthogonal PyWavelets name, or several to blend.
    levels
        How many detail levels to shrink, from the finest.
    invariant
        The stationary transform (True) or the decimated one. Like `wavelet` and `levels`, it
        defaults to the method's own choice.
    boundary
        How the series continues past its ends: "reflect" or "periodic".
    noise
        "auto": uncorrelated, of a level that may change, in data that may be rounded. It is the
        default for "geb", and "white" (one level) is for the other methods. "varying" insists that
        the level changes, "red" is correlated noise, and "counts" is Poisson noise.
    despike
        Also remove lone bad samples, and runs of up to three.
    cycles
        Find steady cycles, fit them in true time, and denoise what is left. On for "geb".
    sigma
        The noise's standard deviation, if it is known: a number, or a DataArray that broadcasts
        against the data and may vary along `dim`.
    bounds
        (low, high) for the result; either may be None.
    period
        The full turn of a circular quantity. Directions in degrees are recognised without it.
    across
        A dimension, or several, whose series share their signal and have independent noise, such
        as ("lat", "lon"). They help each other. Without it, one series never changes another.
    variables
        For a Dataset or DataTree, the variables to denoise: by default the measured ones.

    Returns
    -------
    The same kind of object, with gaps where the input has them. A series that is too short, or
    has no measurable noise, is unchanged; `xgeb.analyze` tells which.

    Examples
    --------
    >>> import numpy as np
    >>> truth = xr.DataArray(10 * np.sin(np.arange(2000) / 100), dims="time")
    >>> noisy = truth + np.random.default_rng(0).normal(size=2000)
    >>> bool(((denoise(noisy) - truth) ** 2).mean() < 0.05)
    True
    """
    settings = resolve(
        method=method,
        wavelet=wavelet,
        levels=levels,
        invariant=invariant,
        boundary=boundary,
        noise=noise,
        despike=despike,
        cycles=cycles,
        bounds=bounds,
        period=period,
        across=across,
    )
    if isinstance(obj, xr.DataArray):
        neighbours.check_found(settings, obj.dims)
    return denoise_container(obj, dim, variables, settings, sigma)
