"""Figures 1 to 4 of the paper, and the default beside them.

python examples/evidence/paper_figures.py [FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from report import save, table
from signals import SHAPES, signal

import xgeb

N = 2048
ESTIMATES = {
    "Fig. 3: zhang2005": {"method": "zhang2005", "boundary": "periodic"},
    "Fig. 4: sureshrink": {"method": "sureshrink", "boundary": "periodic"},
    "the default": {},
}

rng, t, rows = np.random.default_rng(2005), np.arange(1, N + 1) / N, []
figure, axes = plt.subplots(5, 4, figsize=(12, 9), sharex=True, sharey="col", layout="constrained")
for column, name in zip(axes.T, SHAPES, strict=True):
    truth = signal(name, N)
    noisy = xr.DataArray(truth + rng.normal(size=N), dims="t")
    results = {label: xgeb.analyze(noisy, **options) for label, options in ESTIMATES.items()}
    curves = {"Fig. 1: signal": truth, "Fig. 2: with noise": noisy}
    curves |= {label: result.denoised for label, result in results.items()}
    for ax, left, (label, curve) in zip(column, axes[:, 0], curves.items(), strict=True):
        error = float(np.mean((curve - truth) ** 2))
        ax.plot(t, curve, color="black", lw=0.6)
        ax.set_title(f"mean squared error {error:.3f}" if error else name, fontsize="medium")
        left.set_ylabel(label)
    column[-1].set_xlabel("t")
    paper, _, default = (result.branch.values for result in results.values())
    rows.append(
        [name, *(f"`{''.join('-TG'[b] for b in levels)}`" for levels in (*paper, *default))]
    )
table(["signal", "zhang2005", "default, Haar", "default, sym8"], rows)
save(figure, "paper_figures")
