"""The default beside the paper's random design: python examples/evidence/uneven_times.py"""

import numpy as np
import xarray as xr
from report import table
from signals import SHAPES, signal

import xgeb

DESIGNS = {
    "uniform": lambda rng, n: rng.random(n),
    "crowded at the start": lambda rng, n: rng.random(n) ** 3,
}


def error(design, n, method):
    """Return the geometric mean over the four signals of the mean squared error."""
    rng, errors = np.random.default_rng(n), np.empty((10, len(SHAPES)))
    for draw in errors:
        t = DESIGNS[design](rng, n)
        truth = np.array([signal(name, 2048, at=t) for name in SHAPES])
        noisy = xr.DataArray(truth + rng.normal(size=truth.shape), {"time": t}, ("signal", "time"))
        draw[:] = ((xgeb.denoise(noisy, method=method) - truth) ** 2).mean("time")
    return float(np.exp(np.log(errors.mean(axis=0)).mean()))


table(
    ["times", "N", "MSE of geb", "MSE of zhang2005-irregular"],
    [
        [design, n, error(design, n, "geb"), error(design, n, "zhang2005-irregular")]
        for design in DESIGNS
        for n in (1024, 8192, 65536)
    ],
)
