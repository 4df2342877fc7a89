"""A local basis: cosines over small bricks of cells and steps, shrunk by the default rule.

It wins on what moves or is brief, such as fronts, on the edges in an image, and where the level of
the noise changes along the record.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import cosines, patches
from xgeb.grids.bands import Candidate
from xgeb.rules.base import SPAN, Blocks
from xgeb.rules.geb import Geb

SIDE = 8  # steps, and the most cells along one axis
CELLS = 16
PIECE = 128  # steps whose bricks learn their rules together


def estimate(x: Array, variance: Array, side: int = SIDE) -> Candidate:
    """Return the estimate, and its slope at each sample. `variance` broadcasts against `x`."""
    variance = np.broadcast_to(variance, x.shape)

    def piece(where: slice) -> Candidate:
        return _piece(x[..., where], variance[..., where], side)

    return Candidate(*patches.stitched(x.shape[-1], PIECE, SIDE, piece))


def _piece(x: Array, variance: Array, most: int) -> Candidate:
    sides = [min(side, most) for side in (*patches.sides(x.shape[:-1], CELLS), x.shape[-1])]
    # An image has one axis fewer, and can afford more overlap.
    overlaps = [s * 3 // 4 if x.ndim == 2 else patches.overlap_of(s) for s in sides]
    frames = [cosines.frame(*each) for each in zip(x.shape, sides, overlaps, strict=True)]
    means = [f.analysis[::s] ** 2 for f, s in zip(frames, sides, strict=True)]
    spreads = [f.synthesis[:, ::s] * s**0.5 for f, s in zip(frames, sides, strict=True)]
    level = np.sqrt(patches.along_axes(means, variance))
    coefficients = patches.along_axes([f.analysis for f in frames], x)
    blocks = _by_wavenumber(coefficients, sides)
    values = np.divide(blocks, level, order="C")
    slopes = _shrink(values.reshape(-1, level.size), -(-sides[-1] // (sides[-1] - overlaps[-1])))
    np.multiply(values, level, out=blocks)
    removed = patches.along_axes([f.synthesis for f in frames], coefficients)
    return Candidate(x - removed, patches.along_axes(spreads, slopes.reshape(level.shape)))


def _by_wavenumber(coefficients: Array, sides: list[int]) -> Array:
    """Return a view with the axes (wavenumbers..., bricks...)."""
    pairs = [n for size, s in zip(coefficients.shape, sides, strict=True) for n in (size // s, s)]
    return coefficients.reshape(pairs).transpose(*range(1, len(pairs), 2), *range(0, len(pairs), 2))


def _shrink(blocks: Array, spacing: int) -> Array:
    """Replace each row by what its own rule removes, and return the mean slope of each column."""
    count, size = blocks.shape
    spans = np.zeros(count, SPAN)
    spans["start"] = spans["first"] = size * np.arange(count)
    spans["stop"] = spans["last"] = spans["start"] + size
    spans["spacing"] = spacing
    spans["total"] = blocks.size
    spans["sigma"][1:] = 1  # the bricks' means are kept
    slopes = np.ones_like(blocks)
    Geb().shrink(Blocks(blocks.reshape(-1), slopes.reshape(-1), spans))
    blocks[0] = 0
    return slopes.mean(axis=0)
