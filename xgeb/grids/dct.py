"""Shrinkage in fixed bases: discrete cosine transforms (DCT) of overlapping patches.

`shrink_spectra` takes the whole stretch of the record at once. It wins on smooth fields and short
records. `shrink_blocks`, the block DCT, is local in time as well. It wins on what moves or is
brief, such as fronts, on the edges in an image, and where the noise changes along the record.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from xgeb.arrays import Array
from xgeb.grids import bands, patches
from xgeb.grids.bands import Candidate
from xgeb.rules.base import SPAN, Blocks
from xgeb.rules.geb import Geb

# A band of this many values takes half of its variance from the wavenumbers around it. More
# pooling steadies the variance, and blurs it.
POOLING_WIDTH = 30
NOISE_MARGIN = 1.5  # standard errors by which a variance must pass the noise's: most hold no signal

# The size of a block trades following an edge against averaging more noise.
BLOCK_SIDE = 8  # steps, and the most cells along one axis
BLOCK_CELLS = 16
RULE_STEPS = 128  # the blocks within this many steps learn their rules together


class _Frame(NamedTuple):
    """Matrices for one axis: to the DCT of every patch, back, and a mean over near wavenumbers."""

    analysis: Array
    synthesis: Array
    pooling: Array


@functools.lru_cache(maxsize=64)
def _frame(length: int, size: int, overlap: int) -> _Frame:
    cover = patches.cover(length, size, overlap)
    basis = scipy.fft.dct(np.eye(cover.size), norm="ortho", axis=0)
    analysis = np.zeros((len(cover.starts), cover.size, length))
    synthesis = analysis.copy()
    for k, where in enumerate(cover.slices):
        analysis[k, :, where] = basis
        synthesis[k, :, where] = basis * cover.tapers[k]
    adjacent = np.tri(cover.size, k=1) - np.tri(cover.size, k=-2)  # tridiagonal
    adjacent[1:, 0] = 0  # a patch's mean says little about its gradients
    pooling = np.kron(np.eye(len(cover.starts)), adjacent / adjacent.sum(axis=1, keepdims=True))
    return _Frame(analysis.reshape(-1, length), synthesis.reshape(-1, length).T.copy(), pooling)


def shrink_spectra(spectra: Array, variance: Array, cells: int) -> Candidate:
    """Shrink the cells' spectra in patches of `cells`, by a gain for each wavenumber and band.

    `variance` is that of each cell's noise.
    """
    shape = spectra.shape[:-1]
    frames = [
        _frame(length, side, patches.overlap_of(side))
        for length, side in zip(shape, patches.sides(shape, cells), strict=True)
    ]
    coefficients = patches.along_axes([f.analysis for f in frames], spectra)
    noise = patches.along_axes([f.analysis**2 for f in frames], variance[..., None])
    width = bands.widths(spectra.shape[-1]).astype(spectra.dtype)
    gain, dof = _band_gains(bands.energy(coefficients) / (width * noise), width, frames)
    return Candidate(
        patches.along_axes([f.synthesis for f in frames], bands.apply_gain(coefficients, gain)),
        patches.along_axes([f.synthesis * f.analysis.T for f in frames], dof),
    )


def _band_gains(power: Array, width: Array, frames: list[_Frame]) -> tuple[Array, Array]:
    """Return the gains and degrees of freedom, from each mean square and those around it."""
    borrowed = POOLING_WIDTH / (width + POOLING_WIDTH)
    around = patches.along_axes([f.pooling for f in frames], power)
    pooled = (1 - borrowed) * power + borrowed * around
    centre = patches.outer([np.diag(f.pooling) for f in frames])[..., None].astype(power.dtype)
    own_share = 1 - borrowed + borrowed * centre
    effective_count = width / (own_share**2 + borrowed**2 * centre * (1 - centre))
    floor = 1 + NOISE_MARGIN * np.sqrt(2 / effective_count)
    return bands.wiener_gain(power, pooled, own_share, floor, width)


def shrink_blocks(x: Array, variance: Array) -> Candidate:
    """Shrink the DCT of small blocks of cells and steps, by a GEB rule for each wavenumber.

    `variance` broadcasts against `x`. The result's `dof` is each sample's slope.
    """
    variance = np.broadcast_to(variance, x.shape)

    def piece(where: slice) -> Candidate:
        return _shrink_piece(x[..., where], variance[..., where])

    return Candidate(*patches.overlap_add(x.shape[-1], RULE_STEPS, BLOCK_SIDE, piece))


def _shrink_piece(x: Array, variance: Array) -> Candidate:
    box = (*patches.sides(x.shape[:-1], BLOCK_CELLS), x.shape[-1])
    sides = [min(side, BLOCK_SIDE) for side in box]
    overlaps = [patches.overlap_of(side) for side in sides]
    frames = [_frame(*each) for each in zip(x.shape, sides, overlaps, strict=True)]
    # Wavenumber 0 of each block gives matrices that average over the blocks, and spread back.
    to_blocks = [f.analysis[::s] ** 2 for f, s in zip(frames, sides, strict=True)]
    from_blocks = [f.synthesis[:, ::s] * s**0.5 for f, s in zip(frames, sides, strict=True)]
    sigma = np.sqrt(patches.along_axes(to_blocks, variance))

    coefficients = patches.along_axes([f.analysis for f in frames], x)
    by_wavenumber = _view_by_wavenumber(coefficients, sides)
    z = np.divide(by_wavenumber, sigma, order="C")
    spacing = math.ceil(sides[-1] / (sides[-1] - overlaps[-1]))  # of blocks that do not overlap
    slopes = _keep_noise_only(z.reshape(-1, sigma.size), spacing)
    np.multiply(z, sigma, out=by_wavenumber)
    residual = patches.along_axes([f.synthesis for f in frames], coefficients)
    return Candidate(x - residual, patches.along_axes(from_blocks, slopes.reshape(sigma.shape)))


def _view_by_wavenumber(coefficients: Array, sides: list[int]) -> Array:
    """Return a view with the axes (wavenumbers..., blocks...)."""
    shape: list[int] = []
    for size, side in zip(coefficients.shape, sides, strict=True):
        shape += [size // side, side]
    block_axes = range(0, len(shape), 2)
    wavenumber_axes = range(1, len(shape), 2)
    return coefficients.reshape(shape).transpose(*wavenumber_axes, *block_axes)


def _keep_noise_only(z: Array, spacing: int) -> Array:
    """Replace each row by what its own GEB rule removes. Return the mean slope of each column."""
    count, size = z.shape
    spans = np.zeros(count, SPAN)
    spans["start"] = spans["first"] = size * np.arange(count)
    spans["stop"] = spans["last"] = spans["start"] + size
    spans["spacing"] = spacing
    spans["total"] = z.size
    spans["sigma"][1:] = 1  # row 0 holds the blocks' means, which are kept
    slopes = np.ones_like(z)
    Geb().shrink(Blocks(z.reshape(-1), slopes.reshape(-1), spans))
    z[0] = 0
    return slopes.mean(axis=0)
