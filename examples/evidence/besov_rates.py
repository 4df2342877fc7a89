"""Risk against noise level in Besov balls, beside the minimax rate (3.10).

python examples/evidence/besov_rates.py [FOLDER]

This is the sequence model (1.1), with one block a level. At each noise level the signal is the
hardest of a few that lie on the unit sphere of the norm (3.9) with q infinite.
"""

import matplotlib.pyplot as plt
import numpy as np
from report import save, table

import xgeb

LEVELS = 15
BALLS = [(1, 2), (2, 2), (1, 1), (2, 1)]  # alpha and p
METHODS = ["zhang2005", "sureshrink", "geb"]
SIZES = [1] + [2**j for j in range(LEVELS)]
BLOCKS = np.repeat(np.arange(LEVELS + 1), SIZES)


def on_the_sphere(alpha, p, height):
    """Spend each level's allowance on as many coefficients of about this height as it buys."""
    levels = [np.ones(1)]
    for j in range(LEVELS):
        allowance = 2.0 ** (-j * (alpha + 1 / 2 - 1 / p))
        count = int(np.clip((allowance / height) ** p, 1, 2**j))
        levels.append(
            (np.arange(2**j) < count) * (-1) ** np.arange(2**j) * allowance / count ** (1 / p)
        )
    assert np.isclose(xgeb.theory.besov_norm(levels, alpha, p, np.inf), 1)
    return levels


def risks(levels, epsilon, rng):
    """Return the ideal risk (3.1), and each method's (1.2)."""
    beta = np.concatenate(levels)
    ideal = epsilon**2 * sum(b.size * xgeb.theory.ideal_risk(b / epsilon) for b in levels)
    draws = beta + epsilon * rng.normal(size=(3, beta.size))
    losses = [
        [np.sum((xgeb.shrink(y, epsilon, method=m, blocks=BLOCKS) - beta) ** 2) for y in draws]
        for m in METHODS
    ]
    return [ideal, *np.mean(losses, axis=1)]


rng, rows = np.random.default_rng(0), []
figure, axes = plt.subplots(1, 4, figsize=(13, 3.8), layout="constrained")
for ax, (alpha, p) in zip(axes, BALLS, strict=True):
    epsilons = 2.0 ** (-(alpha + 1 / 2) * np.arange(5, 13))  # noise meets signal at levels 5 to 12
    worst = np.array(
        [
            np.max([risks(on_the_sphere(alpha, p, h * e), e, rng) for h in (1e-9, 2, 3.5)], 0)
            for e in epsilons
        ]
    )
    rate = 2 * alpha / (alpha + 1 / 2)
    ax.loglog(epsilons, worst, "o-", ms=3, label=["ideal risk", *METHODS])
    ax.loglog(epsilons, epsilons**rate, "k--", lw=1, label="minimax rate")
    ax.set(title=f"alpha = {alpha}, p = {p}", xlabel="noise level")
    slopes = np.polyfit(np.log(epsilons), np.log(worst), 1)[0]
    cells = [
        f"{slope:.2f} ({ratio:.2f})"
        for slope, ratio in zip(slopes, worst[-1] / worst[-1, 0], strict=True)
    ]
    rows.append([alpha, p, f"{rate:.2f}", *cells])
axes[0].set_ylabel("risk (sum of squared errors)")
figure.legend(
    *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
)
table(["alpha", "p", "minimax", "ideal", *METHODS], rows)
save(figure, "besov_rates")
