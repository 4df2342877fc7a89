"""Risk above the oracle's as n grows (Theorems 6.2 to 6.4).

python examples/evidence/regret.py [FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np
from report import save, table
from scipy.stats import norm

import xgeb

MEANS = {  # by quantile, so that every n has the same distribution
    "zero": lambda u: 0 * u,
    "sparse: 1/32 at 4": lambda u: 4.0 * (u < 1 / 32),
    "dense: N(0, 4)": lambda u: 2 * norm.ppf(u),
    "clustered: -6, 0, 3, 12": lambda u: np.array([-6.0, 0, 3, 12])[(4 * u).astype(int)],
}
METHODS = {
    "zhang2005 (6.24)": "zhang2005",
    "plain GEB (6.4)": xgeb.Zhang2005(hybrid=False),
    "soft threshold": "universal",
    "James-Stein": xgeb.Zhang2005(james_stein=True, j_star=62),  # every block counts as small
    "default": "geb",
}


def regret(means, n, draws):
    """Return the ideal risk, and each method's risk above it."""
    theta = MEANS[means]((np.arange(n) + 0.5) / n)
    x = theta + np.random.default_rng(n).normal(size=(draws, n))
    # The oracle's loss on the same draws has the ideal risk as its mean, and cancels their luck.
    grid = np.linspace(x.min(), x.max(), 4000)
    oracle = np.interp(x, grid, xgeb.theory.oracle_rule(grid, theta.round(2)))
    losses = {
        name: (np.array([xgeb.shrink(row, method=method) for row in x]) - theta) ** 2
        for name, method in METHODS.items()
    }
    above = {name: float(np.mean(loss - (oracle - theta) ** 2)) for name, loss in losses.items()}
    return xgeb.theory.ideal_risk(theta.round(2)), above


if __name__ == "__main__":
    sizes, rows = 4 ** np.arange(3, 11), []
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.8), layout="constrained")
    for ax, means in zip(axes, MEANS, strict=True):
        results = {n: regret(means, n, min(max(2**21 // n, 4), 200)) for n in sizes}
        for name in METHODS:
            values = np.array([results[n][1][name] for n in sizes])
            style = {"lw": 6, "ms": 0, "alpha": 0.4} if "6.24" in name else {"ms": 3}
            ax.loglog(sizes, np.where(values > 0, values, np.nan), "o-", label=name, **style)
        ax.set(title=means, xlabel="n")
        rows += [[means, n, results[n][0], *results[n][1].values()] for n in sizes[[2, -1]]]
    axes[0].set_ylabel("mean squared error minus ideal risk")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    table(["means", "n", "ideal risk", *METHODS], rows)
    save(figure, "regret")
