"""Tell bursts of noise from rough stretches of signal, which also fill the finest level.

White noise is no stronger in the next levels than in the finest. Jumps, peaks, chirps and
turbulence are. In doubt a burst counts as signal: to leave noise does less harm than to lose that.
"""

import dataclasses

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.rows import row_sums
from xgeb.noise.local_energy import WINDOW, Windows
from xgeb.wavelets.transform import Transform

LEVELS = 4
AROUND = 12  # windows to either side, over which the levels are compared
PLAINLY = 4.0  # levels 2 and 3 over the finest: noise seldom passes this
ALLOWED = 2.0  # times the nearest plain noise, which a rough window may still have
BLOCK = 8  # windows
LASTING = 6  # blocks; a change that holds this long is one of the noise
FEWEST = 12  # blocks, for a series to show what is usual in it
HUSHED = 0.08  # of the usual energy: features do not make a tenth of a series this quiet
LOUD = 25.0  # times the energy of its quiet blocks
SPARSE = 4.0  # times the usual step; so far apart, samples may miss what signal does between them
ROUGH = 1.25  # levels 2 to 4 over the finest, in all of a series' bursts together
NO_FLOOR = 3.0  # the same, in most of a series: then its finest level is not white noise anywhere


@dataclasses.dataclass
class Roughness:
    ceiling: Array  # [series, window]: the most energy that noise can be given there
    slower: Array  # [series, window]: the mean energy in levels 2 to 4
    second: Array  # and in level 2


def measure(seen: Windows, levels: Transform, rows: Array, times: Array | None) -> Roughness:
    """Compare the chosen series' windows with their LEVELS finest levels."""
    found = Roughness(
        np.full_like(seen.energy, 1e30), *np.zeros((2, *seen.energy.shape), np.float32)
    )
    values = levels.blocks.values
    scratch = np.empty((3, seen.energy.shape[1] + 1))
    counts = seen.counts * rows
    sparse = np.zeros(seen.energy.shape, bool)
    if times is not None:
        lapse = np.diff(times[:, ::WINDOW])[:, : seen.energy.shape[1]]
        sparse[:, : lapse.shape[1]] = minimum_filter1d(lapse, 3) > SPARSE * WINDOW
    _measure(
        values,
        levels.spans,
        seen.energy,
        counts,
        seen.reference,
        scratch,
        found.ceiling,
        found.slower,
        found.second,
        sparse,
    )
    return found


@kernel
def _measure(
    values: Array,
    spans: Array,
    energy: Array,
    counts: Array,
    reference: Array,
    scratch: Array,
    ceiling: Array,
    slower: Array,
    second: Array,
    sparse: Array,
) -> None:
    fine = scratch[0]
    next_two = scratch[1]
    rough = scratch[2]  # the first two are running sums
    for r in range(counts.size):
        n = counts[r]
        for j in range(1, LEVELS if n else 0):
            _add_energy(
                values[spans[r, j].first : spans[r, j].last], 1 / reference[r], slower[r, :n]
            )
            for w in range(n if j == 1 else 0):
                second[r, w] = slower[r, w] * (LEVELS - 1)
            if j == 2:
                fine[0] = next_two[0] = 0
                for w in range(n):
                    fine[w + 1] = fine[w] + min(energy[r, w], 1e10)
                    next_two[w + 1] = next_two[w] + slower[r, w] * (LEVELS - 1) / 2
        for w in range(n):
            a = max(w - AROUND, 0)
            b = min(w + AROUND + 1, n)
            rough[w] = next_two[b] - next_two[a] > PLAINLY * (fine[b] - fine[a]) or sparse[r, w]
        _carry(energy[r, :n], rough, ceiling[r])


@inlined
def _add_energy(level: Array, scale: float, energy: Array) -> None:
    """Add a level's share. It has one, two or four coefficients to a window."""
    each = max(int(level.size / energy.size + 0.5), 1)
    for w in range(min(energy.size, level.size // each)):
        total = 0.0
        for i in range(w * each, (w + 1) * each):
            total += (level[np.uint64(i)] * scale) ** 2
        energy[w] += min(total / (each * (LEVELS - 1)), 1e10)


@inlined
def _carry(energy: Array, rough: Array, ceiling: Array) -> None:
    """Give each rough window the level of the nearest plain ones, on the louder side."""
    level = -1.0
    for w in range(energy.size):
        if rough[w]:
            ceiling[w] = ALLOWED * level
        else:
            level = energy[w] if level < 0 else 0.7 * level + 0.3 * energy[w]
    level = -1.0
    for w in range(energy.size - 1, -1, -1):
        if rough[w]:
            louder = max(ceiling[w], ALLOWED * level)
            ceiling[w] = louder if louder > 0 else 1e30
        else:
            level = energy[w] if level < 0 else 0.7 * level + 0.3 * energy[w]


def explains(seen: Windows, found: Roughness) -> Array:
    """Return which series are loud only in short, rough bursts, or are rough throughout.

    So is a thermistor in a thermocline: real variation comes and goes, above one floor of noise.
    """
    blocks = seen.counts // BLOCK
    strict, energy, slower, second = (
        _by_block(v, blocks) for v in (seen.strict, seen.energy, found.slower, found.second)
    )
    inside = valid_mask(blocks, strict.shape[1])
    each = np.arange(blocks.size)
    ordered = np.sort(np.where(inside, strict, np.inf))
    tenth, base, usual = (ordered[each, blocks * k // 10] for k in (1, 3, 5))
    lasting = _lasts(strict, inside) | ((tenth < HUSHED * usual) & (blocks >= FEWEST))
    ratio = np.log(np.clip(_with_neighbours(slower) / (_with_neighbours(energy) + 1e-30), 0.5, 5))
    weight = np.clip(strict / (base[:, None] + 1e-30) - 2, 0, 50)  # by how loud a block is
    total = row_sums(weight, blocks) + 1e-30
    in_bursts = row_sums(weight * ratio, blocks) / total
    # Few bursts say little. In a short series they are more likely to be features.
    doubt = (
        np.where(blocks >= FEWEST, 0.9, 0.3) * np.sqrt(row_sums(weight**2, blocks) + 1e-30) / total
    )
    throughout = 4 * ((ratio > np.log(NO_FLOOR)) & inside).sum(axis=1) > 3 * blocks
    throughout &= in_bursts > np.log(NO_FLOOR)
    rough = throughout | (~lasting & (in_bursts > np.log(ROUGH) + doubt))
    return np.asarray(rough & ~_is_loud_and_white(strict, energy, second, tenth, blocks))


def _lasts(strict: Array, inside: Array) -> Array:
    """Return where some LASTING blocks in a row are all clearly louder than some others."""
    loudest = minimum_filter1d(strict, LASTING, mode="constant").max(axis=1)
    high = np.where(inside, strict, np.inf)
    quietest = maximum_filter1d(high, LASTING, mode="constant", cval=np.inf).min(axis=1)
    return np.asarray(loudest > 1.7 * quietest)


def _is_loud_and_white(
    strict: Array, energy: Array, second: Array, quiet: Array, blocks: Array
) -> Array:
    """Return where many blocks are far louder than the quiet ones, and no louder in level 2.

    Strong signal may come and go with the noise, as sunlight does, and fill the slower levels.
    """
    loud = strict > LOUD * quiet[:, None]
    ratio = np.log(np.clip(second / (energy + 1e-30), 0.25, 4))
    return np.asarray(
        (loud.sum(axis=1) >= FEWEST) & (row_sums(loud * ratio, blocks) < 0.2 * loud.sum(axis=1))
    )


def _by_block(windows: Array, blocks: Array) -> Array:
    most = windows.shape[1] // BLOCK
    sums = sum(windows[:, k : most * BLOCK : BLOCK].astype(float) for k in range(BLOCK))
    return np.asarray(sums * valid_mask(blocks, most))


def _with_neighbours(blocks: Array) -> Array:
    padded = np.pad(blocks, ((0, 0), (1, 1)))
    return np.asarray(padded[:, :-2] + blocks + padded[:, 2:])
