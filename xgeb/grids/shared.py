"""The estimate that a window's series make together, for one stretch of the record.

Arrays have the axes (cells..., step). Every estimate shrinks in an orthonormal basis, by rules that
are learned block by block, and Stein's risk estimate blends them.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from xgeb.arrays import Array
from xgeb.grids import bands, blend, bricks, components, cosines, gaps, noise, patches
from xgeb.grids.bands import Candidate
from xgeb.grids.noise import Level

COSINE_CELLS = (25, 1600)  # small patches follow detail, and large ones average the most
COMPONENT_CELLS = (16, 196)
SLOW = 8  # frequencies; the mean, these and the rest each have their own blend
MOMENT = 32  # the fewest steps that share the weights of the local blend,
VOTES = 4096  # the fewest samples in such a moment of the window,
NEAR = 32  # and the cells
BURSTS = 3.15  # kurtosis; that of a normal law is 3
SPELL = 64  # steps
FEWEST_STEPS = 16


class Shared(NamedTuple):
    """For each sample: the estimate, its slope against the sample, and the noise's variance."""

    values: Array
    slopes: Array
    variance: Array


def estimate(x: Array, seen: Array, variance: Array, noise_model: str) -> Shared:
    """Denoise the samples that are `seen`, whose noise is "known", "white" or free to vary.

    Unless it is known, `variance` is only where the search for the noise's level starts.
    """
    steps = seen.any(axis=tuple(range(x.ndim - 1)))
    variance = np.broadcast_to(variance, x.shape)
    result = Shared(x.copy(), np.ones_like(x), variance.copy())
    if steps.sum() >= FEWEST_STEPS:
        kept = slice(None) if steps.all() else steps  # an empty step is as good as none
        level = Level.of(variance[..., kept])
        parts = _estimate(np.ascontiguousarray(x[..., kept]), seen[..., kept], level, noise_model)
        for whole, part in zip(result, parts, strict=True):
            whole[..., kept] = part
    return result


def _estimate(x: Array, seen: Array, start: Level, noise_model: str) -> Shared:
    def measured(x: Array) -> Level:
        if noise_model == "known":
            return start
        return noise.measure(x, seen, start, varies=noise_model != "white")

    share = seen.mean(axis=-1, dtype=x.dtype)
    clouded = ((share > 0) & (share < 1)).any()
    if not seen.all():
        x = gaps.first_guess(x, seen)
    for _ in range(3 * clouded):
        x = gaps.regress(x, seen, start.variance)
    level = measured(x)
    for _ in range(_refills(share)):
        x = gaps.regress(x, seen, level.variance) if clouded else x
        x = np.where(seen, x, _by_frequency(x, level.variance, share).values)
        level = measured(x) if clouded else level
    steady = _by_frequency(x, level.variance, share)
    bursts = _has_bursts(x, share > 0)
    is_image = x.ndim == 2
    if not (bursts or is_image or level.course.shape[-1] > 1):
        return Shared(steady.values, steady.dof, level.local)
    every = [steady, bricks.estimate(x, level.local)]
    if bursts and is_image:
        every.append(bricks.estimate(x, level.local, bricks.SIDE // 2))
    if level.course.shape[-1] > 1 and x.shape[-1] > SPELL:
        every.append(_by_spell(x, level.local, share))
    values, slopes = _by_moment(x, seen, level.local, every)
    return Shared(values, slopes, level.local)


def _by_spell(x: Array, variance: Array, share: Array) -> Candidate:
    """Take the record in spells so short that the noise has about one level in each."""

    def spell(where: slice) -> Candidate:
        return _by_frequency(x[..., where], variance[..., where].mean(axis=-1), share)

    return Candidate(*patches.stitched(x.shape[-1], SPELL, SPELL // 4, spell))


def _has_bursts(x: Array, used: Array) -> bool:
    """Return whether the changes from step to step have heavier tails than a normal law.

    If not, a basis that is local in time has little to gain, and it costs a quarter more.
    """
    squares = np.square(np.diff(x))
    squares /= np.maximum(squares.mean(axis=-1, keepdims=True), 1e-30)
    return bool(np.vecdot(squares, squares)[used].mean() > BURSTS * squares.shape[-1])


def _refills(share: Array) -> int:
    """Return how often the stand-ins are replaced by the estimate. Land alone gains little."""
    missing = 1 - share[share > 0].mean()
    return int(missing > 0.01) + int(missing > 0.1)


def _by_frequency(x: Array, variance: Array, share: Array) -> Candidate:
    """Blend the estimates that take the cosines of the whole stretch; give each cell's slope."""
    length = x.shape[-1]
    spectra = scipy.fft.dct(x, norm="ortho")
    used = share > 0
    present = np.maximum(share, 0.1)
    # Stand-ins have no noise, but they do have errors: the root is halfway between the two.
    felt = variance * np.sqrt(present)
    every = [cosines.estimate(spectra, felt, cells) for cells in COSINE_CELLS]
    every += [components.estimate(spectra, felt, used, cells) for cells in COMPONENT_CELLS]
    residuals = np.empty((*used.shape, len(every), length), x.dtype)
    for k, candidate in enumerate(every):
        np.subtract(spectra, candidate.values, out=residuals[..., k, :])
    dof = np.stack([c.dof for c in every], axis=-2) / bands.widths(length)
    dof = _with_gaps(dof, present[..., None, None]) * bands.widths(length)
    slopes = np.zeros(used.shape)
    edges = bands.edges(length)
    for first, last in itertools.pairwise([0, 1, int((edges < SLOW).sum()), edges.size - 1]):
        where = slice(edges[first], edges[last])
        spent = dof[..., first:last].sum(axis=-1)
        penalty = spent * (variance * present)[..., None]
        w = blend.weights(residuals[..., where], penalty, used / variance)
        spectra[..., where] -= blend.mix(w, residuals[..., where])
        slopes += np.vecdot(w, spent) / length
    values = scipy.fft.idct(spectra, norm="ortho", overwrite_x=True)
    return Candidate(values, slopes[..., None].astype(x.dtype))


def _with_gaps(slopes: Array, present: Array) -> Array:
    """Return the slopes against the samples that are there, from which the stand-ins were made."""
    return slopes / (present + (1 - present) * np.clip(slopes, 0, 1))


def _by_moment(x: Array, seen: Array, variance: Array, every: list[Candidate]) -> list[Array]:
    """Blend estimates anew for each place and moment, and return the values and their slopes."""
    variance = np.broadcast_to(variance, x.shape)

    def moment(where: slice) -> tuple[Array, Array]:
        values = np.stack([c.values[..., where] for c in every], axis=-2)
        slopes = np.stack([np.broadcast_to(c.dof, x.shape)[..., where] for c in every], axis=-2)
        there = seen[..., None, where]
        local = variance[..., None, where]
        residuals = (x[..., None, where] - values) * there
        w = blend.weights(
            residuals, np.vecdot(slopes, local * there), 1 / local.mean(axis=(-2, -1)), NEAR
        )
        return blend.mix(w, values), blend.mix(w, slopes)

    steps = max(MOMENT, VOTES // int(seen.any(axis=-1).sum()))
    return patches.stitched(x.shape[-1], steps, MOMENT // 4, moment)
