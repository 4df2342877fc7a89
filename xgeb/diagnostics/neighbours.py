"""Whether what each series loses by itself is noise, or is signal that its neighbours share.

Noise differs from one series to the next, and a spatially coherent signal such as weather does not.
So neighbouring series are correlated, both in what was removed and in what was kept.
"""

import dataclasses
import math
from collections.abc import Hashable, Sequence

import numpy as np

from xgeb import subsampling
from xgeb.arrays import Array, golden_sample, replace_at
from xgeb.diagnostics.findings import unit_suffix

MOST_AXES = 6  # later ones are not compared
# These bound the time that a block's comparison takes.
MOST_SERIES = 96
MOST_STEPS = 1024
FEWEST_STEPS = 16  # that two series must share for their correlation to count

# A correlation between neighbours is the share of the variance that they have in common.
MOSTLY = 0.5
PARTLY = 0.2


def _per_axis() -> Array:
    return np.zeros(MOST_AXES)


@dataclasses.dataclass
class NeighbourSums:
    """Sums over some series, which add up from block to block."""

    samples: int = 0
    removed_squares: float = 0.0
    # Along each axis: the pairs of neighbours, and the sums of their correlations.
    pairs: Array = dataclasses.field(default_factory=_per_axis)
    removed_correlation: Array = dataclasses.field(default_factory=_per_axis)
    kept_correlation: Array = dataclasses.field(default_factory=_per_axis)

    def __add__(self, other: "NeighbourSums") -> "NeighbourSums":
        return NeighbourSums(
            self.samples + other.samples,
            self.removed_squares + other.removed_squares,
            self.pairs + other.pairs,
            self.removed_correlation + other.removed_correlation,
            self.kept_correlation + other.kept_correlation,
        )


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What the sums show, in words."""

    amount: str  # how much was removed
    meaning: str  # what that seems to be
    advice: str  # empty if there is none


def compare(
    data: Array,
    denoised: Array,
    axis: int,
    period: float | None,
    was_denoised: Array,
    most_series: int = MOST_SERIES,
) -> NeighbourSums:
    """Compare some of the series that were denoised with a neighbour along each other axis."""
    sums = NeighbourSums()
    if data.ndim < 2 or not was_denoised.any() or period is not None:
        return sums
    other_axes = [k for k in range(data.ndim) if k != axis]
    data = np.moveaxis(data, axis, -1)
    denoised = np.moveaxis(denoised, axis, -1)
    series = [index[:, None] for index in subsampling.scattered(was_denoised, most_series)]
    here = (*series, golden_sample(MOST_STEPS, data.shape[-1]))
    with np.errstate(all="ignore"):  # gaps, and series that were left as they were, give NaN
        kept = denoised[here].astype(float)
        removed = data[here] - kept
        changed = np.isfinite(removed) & (np.abs(removed) > 0).any(axis=1, keepdims=True)
        sums.samples = int(changed.sum())
        sums.removed_squares = float(np.square(removed[changed]).sum())
        for position, k in enumerate(other_axes):
            if k >= MOST_AXES or data.shape[position] < 2:
                continue
            neighbour = np.where(here[position] > 0, here[position] - 1, 1)
            there = replace_at(here, position, neighbour)
            kept_there = denoised[there].astype(float)
            of_removed = _correlation(removed, data[there] - kept_there)
            of_kept = _correlation(kept, kept_there)
            valid = np.isfinite(of_removed + of_kept)
            sums.pairs[k] = valid.sum()
            sums.removed_correlation[k] = of_removed[valid].sum()
            sums.kept_correlation[k] = of_kept[valid].sum()
    return sums


def _correlation(a: Array, b: Array) -> Array:
    """Return the correlation of each pair of rows, over the steps that both have."""
    valid = np.isfinite(a + b)
    a = _centred(a, valid)
    b = _centred(b, valid)
    correlation = np.vecdot(a, b) / np.sqrt(np.vecdot(a, a)) / np.sqrt(np.vecdot(b, b))
    return np.where(valid.sum(axis=1) >= FEWEST_STEPS, correlation, np.nan)


def _centred(rows: Array, valid: Array) -> Array:
    """Return each row less the mean of its valid values, and 0 in place of the others."""
    mean = np.where(valid, rows, 0).sum(axis=1, keepdims=True) / valid.sum(axis=1, keepdims=True)
    return np.where(valid, rows - mean, 0)


def verdict(
    sums: NeighbourSums, dims: Sequence[Hashable], units: str, beside_red: bool = False
) -> Verdict | None:
    """Return what the sums show of a variable, or None if no neighbours were compared.

    `beside_red` says that a hint would name red noise. That excludes `across`, which is then
    advised only if something real was lost.
    """
    axes = np.flatnonzero(sums.pairs)
    if not axes.size:
        return None
    of_removed = sums.removed_correlation[axes] / sums.pairs[axes]
    of_kept = sums.kept_correlation[axes] / sums.pairs[axes]
    rms = math.sqrt(sums.removed_squares / max(sums.samples, 1))
    highest = of_removed.max()
    amount = f"{rms:.3g}{unit_suffix(units)} rms, neighbours' correlation {highest:z.2f}"
    if highest >= MOSTLY:
        along, flags = _named(axes[of_removed >= PARTLY], dims)
        meaning = f"probably real: neighbours along {along} share it, as they do weather"
        return Verdict(amount, meaning, f"{flags} would keep what they share")
    if of_kept.max() < MOSTLY:
        return Verdict(amount, "neighbours share too little signal to help each other", "")
    along, flags = _named(axes[of_kept >= MOSTLY], dims)
    if highest >= PARTLY:
        meaning = "shared in part by neighbours, as weather is, or the noise of cells that overlap"
        advice = f"{flags} would use the signal that they share"
    else:  # stations far apart share their seasons, and none of their weather
        meaning = f"not shared by neighbours along {along}"
        question = "Do those neighbours lie close together?"
        advice = f"{question} If so, it is noise, and {flags} should do much better"
    return Verdict(amount, meaning, "" if beside_red else advice)


def _named(axes: Array, dims: Sequence[Hashable]) -> tuple[str, str]:
    """Return the dimensions of some axes: in a list, and as flags."""
    names = [str(dims[k]) for k in axes]
    return ", ".join(names), " ".join(f"--across {name}" for name in names)
