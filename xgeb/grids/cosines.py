"""A fixed basis: cosines over each patch, with a variance for each wavenumber and band.

It wins on smooth fields and short records.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from xgeb.arrays import Array
from xgeb.grids import bands, patches
from xgeb.grids.bands import Candidate

CONTEXT = 30  # a band of this many values leans halfway on the wavenumbers beside it
MARGIN = 1.5  # standard errors by which a variance must pass the noise's: most blocks are empty


class Frame(NamedTuple):
    """Matrices for one axis: to the cosines of every patch, back, and over near wavenumbers."""

    analysis: Array
    synthesis: Array
    context: Array


@functools.lru_cache(maxsize=64)
def frame(length: int, size: int, overlap: int) -> Frame:
    cover = patches.cover(length, size, overlap)
    basis = scipy.fft.dct(np.eye(cover.size), norm="ortho", axis=0)
    analysis = np.zeros((len(cover.starts), cover.size, length))
    synthesis = analysis.copy()
    for k, where in enumerate(cover.slices):
        analysis[k, :, where] = basis
        synthesis[k, :, where] = basis * cover.tapers[k]
    near = np.tri(cover.size, k=1) - np.tri(cover.size, k=-2)
    near[1:, 0] = 0  # a patch's mean says little about its slopes
    context = np.kron(np.eye(len(cover.starts)), near / near.sum(axis=1, keepdims=True))
    return Frame(analysis.reshape(-1, length), synthesis.reshape(-1, length).T.copy(), context)


def estimate(spectra: Array, variance: Array, cells: int) -> Candidate:
    """Shrink the cells' spectra in patches of this many cells. `variance` is each one's noise."""
    shape = spectra.shape[:-1]
    sides = patches.sides(shape, cells)
    frames = [frame(n, s, patches.overlap_of(s)) for n, s in zip(shape, sides, strict=True)]
    coefficients = patches.along_axes([f.analysis for f in frames], spectra)
    noise = patches.along_axes([f.analysis**2 for f in frames], variance[..., None])
    width = bands.widths(spectra.shape[-1]).astype(spectra.dtype)
    gain, dof = _learn(bands.energy(coefficients) / (width * noise), width, frames)
    return Candidate(
        patches.along_axes([f.synthesis for f in frames], bands.scaled(coefficients, gain)),
        patches.along_axes([f.synthesis * f.analysis.T for f in frames], dof),
    )


def _learn(own: Array, width: Array, frames: list[Frame]) -> tuple[Array, Array]:
    """Return each block's gain and degrees of freedom, from its mean square and those near it."""
    lean = CONTEXT / (width + CONTEXT)
    pooled = (1 - lean) * own + lean * patches.along_axes([f.context for f in frames], own)
    centre = patches.outer([np.diag(f.context) for f in frames])[..., None].astype(own.dtype)
    share = 1 - lean + lean * centre
    count = width / (share**2 + lean**2 * centre * (1 - centre))
    gain, extra = bands.rule(own, pooled, share, 1 + MARGIN * np.sqrt(2 / count))
    return gain, width * gain + extra
