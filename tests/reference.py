"""The slow, obvious versions: the paper's equations, transcribed."""

import numpy as np
import pywt
from scipy.stats import norm


def kappa(x):
    return 1 - np.sqrt(2) * np.mean(np.exp(-(x**2) / 2))


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def plain_geb(x, rho0=0.4, eta=0.0):
    """(6.4), with the n-by-n sum (2.9)."""
    a = np.sqrt(2 * np.log(x.size))
    u = a * (x[:, None] - x)
    small = np.abs(u) < 1e-4
    v = np.where(small, 1, u)
    f = a / np.pi * np.where(small, 1 - u**2 / 6, np.sin(v) / v).mean(axis=1)
    slope = a**2 / np.pi * np.where(small, -u / 3, (np.cos(v) - np.sin(v) / v) / v).mean(axis=1)
    return x + slope / np.maximum(f, (1 + eta) * rho0 * a / np.sqrt(x.size))


def takes_geb(x, b0=2.0):
    return kappa(x) > b0 * np.log(x.size) / np.sqrt(x.size)


def hybrid(x, rho0=0.4, eta=0.0, b0=2.0, A0=0.0):
    """(2.8)."""
    if takes_geb(x, b0):
        return plain_geb(x, rho0, eta)
    return soft(x, np.sqrt(2 * (1 + A0) * np.log(x.size)))


def james_stein(x):
    return x * max(1 - (x.size - 2) / np.sum(x**2), 0)


def sureshrink(x):
    universal = np.sqrt(2 * np.log(x.size))
    if np.mean(x**2 - 1) <= np.log2(x.size) ** 1.5 / np.sqrt(x.size):
        return soft(x, universal)
    candidates = [0, *np.abs(x)[np.abs(x) <= universal]]
    risks = [np.sum(np.minimum(x**2, t**2) - 2 * (np.abs(x) <= t)) for t in candidates]
    return soft(x, candidates[np.argmin(risks)])


def mad(x):
    return np.median(np.abs(x)) / norm.ppf(0.75)


def decimated(y, rule, levels, wavelet="sym8", mode="periodization", sigma=None):
    """(4.4), through PyWavelets."""
    approximation, details = y, []
    for _ in range(levels):
        approximation, detail = pywt.dwt(approximation, wavelet, mode)
        details.insert(0, detail)
    sigma = sigma or mad(details[-1])
    shrunk = [sigma * rule(detail / sigma) for detail in details]
    return pywt.waverec([approximation, *shrunk], wavelet, mode)[: y.size]


def random_design(t, y, sigma, cutoff, j_star, rule):
    """(4.6), (4.8) and (1.7), for t in (0, 1]."""
    n, epsilon = y.size, sigma / np.sqrt(y.size)
    estimate = np.full(n, y.mean())

    def cell(j, k):
        return ((k - 1) / 2**j < t) & (t <= k / 2**j)

    for j in range(cutoff + 1):
        halves = [(cell(j + 1, 2 * k - 1), cell(j + 1, 2 * k)) for k in range(1, 2**j + 1)]
        halves = [(a, b) for a, b in halves if a.any() and b.any()]
        beta = np.array(
            [(y[a].mean() - y[b].mean()) / np.sqrt(n / a.sum() + n / b.sum()) for a, b in halves]
        )
        if j >= j_star:
            beta = epsilon * rule(beta / epsilon)
        for (a, b), coefficient in zip(halves, beta, strict=True):
            estimate += coefficient * np.sqrt(2**j) * (1.0 * a - b)
    return estimate


def neighbour_split_posterior(x, steps=2000):
    """The default rule with no bins, no table and plain EM, for a cyclic block."""
    loudness = np.clip(((np.roll(x, 1) ** 2 + np.roll(x, -1) ** 2) / 2 - 1) / 7, 0, 1)
    atoms = np.arange(-7, 8)
    likelihood = norm.pdf(x[:, None] - atoms)
    estimate = np.zeros(x.size)
    for membership, zeros in ((1 - loudness, 10), (loudness, 4)):
        prior = np.ones(atoms.size)
        for _ in range(steps):
            prior = prior * (membership / (likelihood @ prior) @ likelihood) + zeros * (atoms == 0)
            prior = (prior + prior[::-1]) / 2
        estimate += membership * (likelihood @ (prior * atoms)) / (likelihood @ prior)
    return estimate
