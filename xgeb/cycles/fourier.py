"""The Fourier transform of real rows, in a time that grows as their length."""

import numpy as np
from scipy import fft

from xgeb.arrays import Array

LONG = 1 << 18  # samples, from which one transform leaves the processor's cache
PARTS = 64


def spectra(grid: Array) -> Array:
    """Return `rfft` of each row."""
    size = grid.shape[1]
    if size < LONG or size % PARTS**2:
        return np.asarray(fft.rfft(grid))
    out = np.empty((len(grid), size // (2 * PARTS) + 1, PARTS), np.result_type(grid, 1j))
    for row, bins in zip(grid, out, strict=True):
        _in_parts(row.reshape(PARTS, -1), bins)
    return np.ascontiguousarray(out.reshape(len(grid), -1)[:, : size // 2 + 1])


def _in_parts(parts: Array, bins: Array) -> None:
    """Write bin j * PARTS + k to bins[j, k], by one step of Cooley and Tukey's splitting."""
    across = fft.rfft(parts, axis=0)
    half = PARTS // 2
    angles = np.arange(half + 1)[:, None, None] * (-2j * np.pi / parts.size)
    # Each factor is the product of two from small tables.
    turned = across.reshape(half + 1, -1, PARTS)
    turned *= np.exp(angles * np.arange(PARTS)).astype(turned.dtype)
    turned *= np.exp(angles * np.arange(0, parts.shape[1], PARTS)[:, None]).astype(turned.dtype)
    along = fft.fft(across, overwrite_x=True)
    bins[:, : half + 1] = along[:, : len(bins)].T
    np.conjugate(along[half - 1 : 0 : -1, ::-1][:, : len(bins)].T, out=bins[:, half + 1 :])
