"""Tell bursts of noise from rough stretches of signal, which also fill the finest wavelet level.

White noise is no stronger in the next levels than in the finest. Jumps, peaks, chirps and
turbulence are. In doubt a burst counts as signal: to leave noise does less harm than to lose that.

The thresholds are empirical. Each trades noise that is left in against signal that is erased.
"""

import dataclasses

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import row_sums
from xgeb.noise.local_energy import WINDOW, Windows
from xgeb.wavelets.transform import Transform

LEVELS = 4  # the finest level, and those that it is compared with
COARSER_LEVELS = LEVELS - 1
LARGEST_ENERGY = 1e10  # a larger one would drown the others in a running sum
NO_CEILING = 1e30  # fits in float32
TINY = 1e-30  # keeps 0 / 0 away

# Whether one window is rough.
NEIGHBOURHOOD = 12  # windows to either side, over which the levels are compared
ROUGH_WINDOW = 4.0  # energy in levels 2 and 3 over that in the finest: noise seldom passes this
SPARSE = 4.0  # times the usual step; so far apart, samples may miss what signal does between them
CEILING = 2.0  # times the energy of the nearest smooth windows, which a rough one may still have
FORGETTING = 0.3  # the nearest window's weight in an exponential mean of those

# Whether a series' bursts are rough. That is judged in groups of windows.
GROUP = 8  # windows
FEWEST_GROUPS = 12  # for a series to show what is usual in it
LASTING_GROUPS = 6  # a change that holds this long is one of the noise,
LASTING_CHANGE = 1.7  # if the energy changes by this factor
QUIET_DECILE = 0.08  # of the median energy: features do not make a tenth of a series this quiet
BURST = 2  # times the third decile of the energy; a group's weight is its excess over this,
HEAVIEST_BURST = 50  # up to this, so that no single group decides
RATIO_LIMITS = (0.5, 5)  # of the energy in levels 2 to 4 over the finest, for the same reason
ROUGH_BURSTS = 1.25  # that ratio, in all of a series' bursts together
# Added to its logarithm, over the root of the number of bursts, since few bursts say little. In a
# short series they are more likely to be features.
MARGIN_IF_LONG = 0.9
MARGIN_IF_SHORT = 0.3
NO_FLOOR = 3.0  # with this ratio in most of a series, its finest level is nowhere white noise
MOST = 0.75

# Whether a series has loud white noise in spite of that.
LOUD = 25.0  # times the first decile of the energy
SECOND_RATIO_LIMITS = (0.25, 4)  # of the energy in level 2 over the finest
WHITE_LOG_RATIO = 0.2  # the most that its logarithm may be on average; for white noise it is 0


@dataclasses.dataclass
class Roughness:
    """Energies as [series, window], in the units of the windows' own."""

    ceiling: Array  # the most that can be put down to noise
    coarser: Array  # the mean of levels 2 to 4
    second: Array  # level 2 alone


def measure(windows: Windows, swt: Transform, selected: Array, times: Array | None) -> Roughness:
    """Compare the selected series' local energy with that in their LEVELS finest levels."""
    roughness = Roughness(
        ceiling=np.full_like(windows.energy, NO_CEILING),
        coarser=np.zeros_like(windows.energy),
        second=np.zeros_like(windows.energy),
    )
    width = windows.energy.shape[1]
    # Sparse windows count as rough from the start. The kernel marks the others.
    is_rough = np.zeros(windows.energy.shape, bool)
    if times is not None:
        durations = np.diff(times[:, ::WINDOW])[:, :width]
        # A single long window is only a gap.
        is_rough[:, : durations.shape[1]] = minimum_filter1d(durations, 3) > SPARSE * WINDOW
    _measure(
        swt.blocks.values,
        swt.spans,
        windows.energy,
        np.where(selected, windows.counts, 0),
        windows.reference,
        np.zeros(width + 1),
        np.zeros(width + 1),
        is_rough,
        roughness.ceiling,
        roughness.coarser,
        roughness.second,
    )
    return roughness


@kernel
def _measure(
    coefficients: Array,
    spans: Array,
    energy: Array,
    counts: Array,
    reference: Array,
    finest_sums: Array,
    next_two_sums: Array,
    is_rough: Array,
    ceiling: Array,
    coarser: Array,
    second: Array,
) -> None:
    for r in range(counts.size):
        n = counts[r]
        if n == 0:
            continue
        for j in range(1, LEVELS):
            level = coefficients[spans[r, j].first : spans[r, j].last]
            _add_level(level, 1 / reference[r], coarser[r, :n])
            if j == 1:  # so far, `coarser` holds level 2 alone
                for w in range(n):
                    second[r, w] = coarser[r, w] * COARSER_LEVELS
            elif j == 2:  # and now levels 2 and 3
                for w in range(n):
                    finest_sums[w + 1] = finest_sums[w] + min(energy[r, w], LARGEST_ENERGY)
                    next_two_sums[w + 1] = next_two_sums[w] + coarser[r, w] * COARSER_LEVELS / 2
        for w in range(n):
            start = max(w - NEIGHBOURHOOD, 0)
            stop = min(w + NEIGHBOURHOOD + 1, n)
            finest = finest_sums[stop] - finest_sums[start]
            next_two = next_two_sums[stop] - next_two_sums[start]
            is_rough[r, w] |= next_two > ROUGH_WINDOW * finest
        _write_ceiling(energy[r, :n], is_rough[r], ceiling[r])


@inlined
def _add_level(level: Array, scale: float, coarser: Array) -> None:
    """Add one level's share of the mean energy. It has one, two or four coefficients a window."""
    per_window = max(int(level.size / coarser.size + 0.5), 1)
    for w in range(min(coarser.size, level.size // per_window)):
        total = 0.0
        for i in range(w * per_window, (w + 1) * per_window):
            total += (level[np.uint64(i)] * scale) ** 2
        coarser[w] += min(total / (per_window * COARSER_LEVELS), LARGEST_ENERGY)


@inlined
def _write_ceiling(energy: Array, is_rough: Array, ceiling: Array) -> None:
    """Limit each rough window by the nearest smooth ones, on the side where they are louder."""
    nearby = -1.0  # negative until a smooth window has been met
    for w in range(energy.size):
        if is_rough[w]:
            ceiling[w] = CEILING * nearby
        elif nearby < 0:
            nearby = energy[w]
        else:
            nearby = (1 - FORGETTING) * nearby + FORGETTING * energy[w]
    nearby = -1.0
    for w in range(energy.size - 1, -1, -1):
        if is_rough[w]:
            louder = max(ceiling[w], CEILING * nearby)
            ceiling[w] = louder if louder > 0 else NO_CEILING
        elif nearby < 0:
            nearby = energy[w]
        else:
            nearby = (1 - FORGETTING) * nearby + FORGETTING * energy[w]


def explains_bursts(windows: Windows, roughness: Roughness) -> Array:
    """Return which series are loud only in short, rough bursts, or are rough throughout.

    So is a thermistor in a thermocline: real variation comes and goes, above one floor of noise.
    """
    groups = windows.counts // GROUP
    robust = _sum_groups(windows.robust_energy, groups)
    finest = _sum_groups(windows.energy, groups)
    coarser = _sum_groups(roughness.coarser, groups)
    second = _sum_groups(roughness.second, groups)
    valid = valid_mask(groups, robust.shape[1])
    is_long = groups >= FEWEST_GROUPS

    ordered = np.sort(np.where(valid, robust, np.inf))
    rows = np.arange(groups.size)
    first_decile = ordered[rows, groups // 10]
    third_decile = ordered[rows, 3 * groups // 10]
    median = ordered[rows, groups // 2]
    has_quiet_part = is_long & (first_decile < QUIET_DECILE * median)
    noise_changes = has_quiet_part | _has_lasting_change(robust, valid)

    ratio = _sum_with_neighbours(coarser) / (_sum_with_neighbours(finest) + TINY)
    log_ratio = np.log(np.clip(ratio, *RATIO_LIMITS))
    weights = np.clip(robust / (third_decile[:, None] + TINY) - BURST, 0, HEAVIEST_BURST)
    total_weight = row_sums(weights, groups) + TINY
    in_bursts = row_sums(weights * log_ratio, groups) / total_weight
    margin = np.where(is_long, MARGIN_IF_LONG, MARGIN_IF_SHORT)
    margin = margin * np.sqrt(row_sums(weights**2, groups) + TINY) / total_weight
    rough_bursts = ~noise_changes & (in_bursts > np.log(ROUGH_BURSTS) + margin)

    without_floor = (valid & (log_ratio > np.log(NO_FLOOR))).sum(axis=1)
    rough_throughout = (without_floor > MOST * groups) & (in_bursts > np.log(NO_FLOOR))

    is_loud = robust > LOUD * first_decile[:, None]
    loud_white_noise = _is_white_where_loud(is_loud, finest, second, groups)
    return np.asarray((rough_bursts | rough_throughout) & ~loud_white_noise)


def _has_lasting_change(energy: Array, valid: Array) -> Array:
    """Return where some LASTING_GROUPS in a row are all clearly louder than some others."""
    loudest = minimum_filter1d(energy, LASTING_GROUPS, mode="constant").max(axis=1)
    padded = np.where(valid, energy, np.inf)
    quietest = maximum_filter1d(padded, LASTING_GROUPS, mode="constant", cval=np.inf).min(axis=1)
    return np.asarray(loudest > LASTING_CHANGE * quietest)


def _is_white_where_loud(is_loud: Array, finest: Array, second: Array, groups: Array) -> Array:
    """Return which series have many loud groups, and in those no more energy in level 2.

    Strong signal may come and go with the noise, as sunlight does, and fill the coarser levels.
    """
    log_ratio = np.log(np.clip(second / (finest + TINY), *SECOND_RATIO_LIMITS))
    total = row_sums(np.where(is_loud, log_ratio, 0), groups)
    count = is_loud.sum(axis=1)
    return np.asarray((count >= FEWEST_GROUPS) & (total < WHITE_LOG_RATIO * count))


def _sum_groups(energy: Array, groups: Array) -> Array:
    """Return the sums of GROUP windows at a time; 0 past each series' last whole group."""
    width = energy.shape[1] // GROUP
    sums = sum(energy[:, k : width * GROUP : GROUP].astype(float) for k in range(GROUP))
    return np.where(valid_mask(groups, width), sums, 0)


def _sum_with_neighbours(energy: Array) -> Array:
    padded = np.pad(energy, ((0, 0), (1, 1)))
    return np.asarray(padded[:, :-2] + energy + padded[:, 2:])
