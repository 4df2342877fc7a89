"""The four test signals of Donoho and Johnstone (1994), Biometrika 81, 425-455, Table 1."""

import numpy as np

PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
STEPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
WIDTHS = np.array([0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005])

SHAPES = {
    "Blocks": lambda t: (1 + np.sign(t[:, None] - PLACES)) / 2 @ STEPS,
    "Bumps": lambda t: (1 + np.abs(t[:, None] - PLACES) / WIDTHS) ** -4.0 @ HEIGHTS,
    "HeaviSine": lambda t: 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
    "Doppler": lambda t: np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
}


def signal(name, n, snr=7.0, at=None):
    """Return a signal at i / n, or at the given points, scaled to the standard deviation `snr`."""
    regular = SHAPES[name](np.arange(1, n + 1) / n)
    return (regular if at is None else SHAPES[name](at)) * snr / regular.std()
