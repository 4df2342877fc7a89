"""Which values are looked at, where a look at all of them would take too long.

Nothing here is random, so that a run can be repeated exactly. A region suits values that are still
on disk, since it touches few chunks. Scattered series suit a block that is in memory.
"""

import numpy as np

from xgeb.arrays import Array, Region, fit_shape, golden_sample, replace_at


def middle(shape: tuple[int, ...], sizes: list[int] | tuple[int, ...]) -> Region:
    """Return the region of these sizes in the middle of an array."""
    region = []
    for length, size in zip(shape, sizes, strict=True):
        start = (length - size) // 2
        region.append(slice(start, start + size) if length else slice(0, 0))
    return tuple(region)


def middle_series(shape: tuple[int, ...], axis: int, steps: int, most_values: int) -> Region:
    """Return the first steps of as many series as `most_values` allows, from the middle.

    The middle, because the edges of a grid are often masked.

    >>> middle_series((1000, 10), axis=0, steps=50, most_values=100)
    (slice(0, 50, None), slice(4, 6, None))
    """
    cross_section = replace_at(shape, axis, 1)
    sizes = fit_shape(cross_section, most_values // max(steps, 1))
    return replace_at(middle(cross_section, sizes), axis, slice(0, steps))


def start_middle_and_end(shape: tuple[int, ...], most_values: int) -> list[Region]:
    """Return three regions of up to `most_values` each, or fewer where they would coincide.

    >>> start_middle_and_end((10,), most_values=2)
    [(slice(0, 2, None),), (slice(4, 6, None),), (slice(8, 10, None),)]
    """
    sizes = [min(size, n) for size, n in zip(fit_shape(shape, most_values), shape, strict=True)]
    start = tuple(slice(0, size) for size in sizes)
    end = tuple(slice(n - size, n) for size, n in zip(sizes, shape, strict=True))
    regions = []
    for region in (start, middle(shape, sizes), end):
        if region not in regions:
            regions.append(region)
    return regions


def scattered(eligible: Array, count: int) -> tuple[Array, ...]:
    """Return the indexes of about `count` of the places where `eligible` is true, from all over.

    >>> scattered(np.arange(100) >= 50, 3)
    (array([61, 80, 92]),)
    """
    places = np.flatnonzero(eligible)
    chosen = places[golden_sample(count, places.size)]
    return np.unravel_index(chosen, eligible.shape)
