"""One round of the search: read the spectrum of what is left, and fit the lines that stand out."""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.series.cycles import sinusoids, spectrum
from xgeb.series.cycles.sinusoids import FIXED, OVERTONE
from xgeb.series.cycles.spectrum import BAND, BEYOND_CHANCE, FEWEST_PERIODS, HARMONIC

MOST = 24  # lines in a stretch
TRIED = 3 * MOST
HARMONICS = 8
SWEEPS = 8
PARTS = 8  # of a stretch, in which its lines' help is weighed
SLOW = 12  # samples to either side in a running line
# A line's own leakage raises the floor around it, so it is tried at this share of the threshold,
# and judged once it has been taken out.
PROMISING = 0.45

STRETCH = np.dtype(
    [
        ("row", np.int64),  # its samples are x[row, start:stop]
        ("start", np.int64),
        ("stop", np.int64),
        ("span", np.float64),  # of its times, in steps
        ("bin", np.float64),  # steps in a place of the grid that is transformed
        (
            "closed",
            np.int64,
        ),  # whether its end joins its start: then it has whole periods, no trend
        ("lines", np.int64),
        ("tried", np.int64),
        ("busy", np.int64),  # whether the last round changed its lines
        ("energy", np.float64),  # of its samples, about their trend
        ("trend", np.float64, 2),
        ("unexplained", np.float64),  # the signal left at the lines' scales and finer, over theirs
    ],
    align=True,
)


@inlined
def _times_of(stretch: Any, times: Array, places: Array) -> tuple[Array, Array]:
    row = stretch.row if len(times) > 1 else 0  # even series share one row of times
    return times[row, stretch.start : stretch.stop], places[row, stretch.start : stretch.stop]


@kernel
def centre_times(stretches: Array, given: Array, times: Array, places: Array) -> None:
    """Write each stretch's span, its times from a whole step near their mean, and those over it."""
    for k in range(stretches.size):
        stretch = stretches[k]
        own = given[stretch.row if len(given) > 1 else 0, stretch.start : stretch.stop]
        stretch.span = own[own.size - 1] - own[0] + 1
        if k == 0 or len(times) > 1:
            t, place = _times_of(stretch, times, places)
            total = 0.0
            for i in range(own.size):
                total += own[i] - own[0]
            middle = own[0] + np.rint(total / own.size)
            for i in range(own.size):
                t[i] = own[i] - middle
                place[i] = t[i] * (1 / stretch.span)


@kernel
def put_on_grid(
    stretches: Array,
    chosen: Array,
    rest: Array,
    times: Array,
    places: Array,
    even: bool,
    first: bool,
    grid: Array,
) -> None:
    """Write what is left of each chosen stretch to a row of the grid, with zeros at the gaps."""
    for k in range(chosen.size):
        stretch = stretches[chosen[k]]
        own, row = rest[stretch.row, stretch.start : stretch.stop], grid[k]
        t, place = _times_of(stretch, times, places)
        if first:
            sinusoids.detrend(own, place, stretch.trend, stretch.closed)
            stretch.energy = _energy(own)
        empty = row[own.size if even else 0 :]
        for i in range(empty.size):
            empty[i] = 0
        if even:
            for i in range(own.size):
                row[i] = own[i]
        else:
            for i in range(own.size):
                row[np.uint64((t[i] - t[0]) / stretch.bin + 0.5)] += own[i]


@kernel
def advance(
    stretches: Array,
    chosen: Array,
    spectra: Array,
    size: int,
    last_round: bool,
    refit: bool,
    rest: Array,
    times: Array,
    places: Array,
    lines: Array,
    tried: Array,
    power: Array,
    floors: Array,
    waves: Array,
    peaks: Array,
) -> None:
    """Add lines to each chosen stretch; or, when none is left to add, drop those that are weak."""
    for k in range(chosen.size):
        stretch, own_lines, own_tried = stretches[chosen[k]], lines[chosen[k]], tried[chosen[k]]
        own = rest[stretch.row, stretch.start : stretch.stop]
        t, place = _times_of(stretch, times, places)
        stretch.busy = False
        if not stretch.energy > 1e-25:
            continue
        # Powers are in units of the samples' variance, which keeps them from their own units.
        scale, unit = 1 / math.sqrt(stretch.energy), stretch.energy / own.size
        spectrum.fill_power(spectra[k], scale, power, floors)
        per_cycle = size * stretch.bin  # bins for a cycle a step
        width, white = per_cycle / stretch.span, _white_floor(floors)
        tolerance, before = 0.05 * white * unit, stretch.lines
        taken = peaks[2, :before]
        for j in range(before):
            taken[j] = own_lines[j].frequency * per_cycle
        if not last_round:
            chance = math.log(own.size) + BEYOND_CHANCE
            known = own_tried[: stretch.tried]
            count = _peaks(
                spectra[k], scale, power, floors, width, chance, stretch.closed, taken, known, peaks
            )
            searched = count
            if not count:
                count = _harmonics(spectra[k], scale, power, width, own_lines, taken, known, peaks)
            for _ in range(min(count, min(MOST, own.size // 12) - before, TRIED - stretch.tried)):
                at, strength = _take_strongest(peaks, count)
                if strength > 0:
                    own_tried[stretch.tried], stretch.tried = at, stretch.tried + 1
                    line = own_lines[stretch.lines]
                    _start(line, at, size, width, per_cycle, searched == 0)
                    line.locked = max(line.locked, FIXED * stretch.closed)
                    sinusoids.fit(own, t, place, waves, line, stretch.span, tolerance)
                    if line.power > 0.3 * strength * unit:
                        stretch.lines += 1
                    else:  # it was the echo of a stronger line, through the gaps
                        sinusoids.add(own, waves, line.cos, line.sin)
        stretch.busy = stretch.lines > before or (refit and before > 0)
        if stretch.busy:
            _sweep(stretch, own_lines, own, t, place, waves, tolerance, refit)
        elif before:
            _judge(stretch, own_lines, own, t, waves, power, width, taken, unit, white)
            if 0 < stretch.lines < before:
                _sweep(stretch, own_lines, own, t, place, waves, tolerance, True)
            _fade(stretch, own_lines, own, t, waves)


@inlined
def _energy(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += np.float64(values[i]) ** 2
    return total


@inlined
def _white_floor(floors: Array) -> float:
    """Return the mean power in the upper half of the spectrum."""
    upper, total = floors[floors.size // 2 :], 0.0
    for band in range(upper.size):
        total += upper[band]
    return total / upper.size


@inlined
def _start(line: Any, at: float, size: int, width: float, per_cycle: float, locked: bool) -> None:
    alternates = size / 2 - at < 0.49 * width  # too near the highest frequency to be told from it
    line.frequency = (size / 2 if alternates else at) / per_cycle
    line.cos, line.sin, line.locked = 0.0, 0.0, OVERTONE if locked else FIXED * alternates


@inlined
def _peaks(
    transform: Array,
    scale: float,
    power: Array,
    floors: Array,
    width: float,
    chance: float,
    closed: bool,
    taken: Array,
    tried: Array,
    peaks: Array,
) -> int:
    """Write the place and the power of each promising peak; return their number."""
    bits, count, strongest = power.view(np.int32), 0, 0.0
    for band in range(floors.size):
        gate = 0.7 * PROMISING * chance * min(floors[band], floors[min(band + 1, floors.size - 1)])
        for k in range(
            max(band * BAND, int(1.5 * width + 0.5)), min((band + 1) * BAND, power.size)
        ):
            if power[k] < max(gate, 0.02 * strongest) or count == MOST:
                continue
            if power[k] < max(power[k - 1], power[min(k + 1, power.size - 1)]):
                continue
            floor, values = spectrum.floor_at(bits, float(k), width, taken)
            if power[k] < 0.6 * PROMISING * chance * floor:
                continue
            at, top = (
                (float(k), float(power[k])) if closed else spectrum.top_near(transform, k, scale)
            )
            leaks = power[min(k + 3, power.size - 1)] > 8 * floors[floors.size - 1]
            needed = PROMISING * chance if leaks else 0.85 * spectrum.threshold(chance, values)
            fresh = spectrum.is_clear(at, taken, width) and spectrum.is_clear(at, tried, width)
            if top > needed * floor and fresh:
                peaks[0, count], peaks[1, count] = at, top
                count, strongest = count + 1, max(strongest, top)
    for j in range(count):  # far weaker ones may be its leakage; the next round will tell
        peaks[1, j] *= peaks[1, j] > 0.02 * strongest
    return count


@inlined
def _harmonics(
    transform: Array,
    scale: float,
    power: Array,
    width: float,
    lines: Array,
    taken: Array,
    tried: Array,
    peaks: Array,
) -> int:
    """Write the harmonics of the two strongest lines that stand out; return their number."""
    bits, count, ceiling = power.view(np.int32), 0, 1e300
    for _ in range(min(taken.size, 2)):
        parent, top = 0, 0.0
        for j in range(taken.size):
            if top < lines[j].power < ceiling:
                parent, top = j, lines[j].power
        ceiling, misses = top, 0
        for multiple in range(2, HARMONICS + 1):
            at = multiple * taken[parent]
            if at > power.size - 1 + 0.1 or misses == 2:
                break
            if spectrum.is_clear(at, taken, width) and spectrum.is_clear(at, tried, width):
                floor, values = spectrum.floor_at(bits, at, width, taken)
                own = spectrum.power_at(transform, at, scale)
                found = own > floor * spectrum.threshold(HARMONIC, values)
                misses = 0 if found else misses + 1
                if found and spectrum.is_clear(at, peaks[0, :count], width):
                    peaks[0, count], peaks[1, count], count = at, own, count + 1
    return count


@inlined
def _take_strongest(peaks: Array, count: int) -> tuple[float, float]:
    best = 0
    for j in range(count):
        best = j if peaks[1, j] > peaks[1, best] else best
    strength, peaks[1, best] = peaks[1, best], 0
    return peaks[0, best], strength


@helper
def _sweep(
    stretch: Any,
    lines: Array,
    rest: Array,
    t: Array,
    place: Array,
    waves: Array,
    tolerance: float,
    surely: bool,
) -> None:
    """Fit each line in turn to what the others leave, until they have settled."""
    for _ in range(SWEEPS):
        level, rise = stretch.trend[0], stretch.trend[1]
        sinusoids.detrend(rest, place, stretch.trend, stretch.closed)
        gained = rest.size * ((stretch.trend[0] - level) ** 2 + (stretch.trend[1] - rise) ** 2 / 12)
        if stretch.lines == 1 and not surely and gained < 100 * tolerance:
            return
        gained = 0.0
        for j in range(stretch.lines):
            gained += sinusoids.fit(rest, t, place, waves, lines[j], stretch.span, tolerance)
        if gained < 10 * tolerance * stretch.lines:
            return


@inlined
def _judge(
    stretch: Any,
    lines: Array,
    rest: Array,
    t: Array,
    waves: Array,
    power: Array,
    width: float,
    taken: Array,
    unit: float,
    white: float,
) -> None:
    """Drop the lines that do not stand out of what is left, and say how much that is."""
    kept, lowest, explained, searched = 0, float(power.size), 0.0, False
    for j in range(stretch.lines):  # those that were searched for come before their harmonics
        line = lines[j]
        floor, values = spectrum.floor_at(power.view(np.int32), taken[j], width, taken)
        chance = HARMONIC if line.locked == OVERTONE else math.log(rest.size) + BEYOND_CHANCE
        line.doubt = floor * unit * spectrum.threshold(chance, values) / line.power
        if (
            line.doubt < 1
            and taken[j] > FEWEST_PERIODS * width
            and (searched or line.locked != OVERTONE)
        ):
            line.floor, searched = floor * unit, True
            lowest, explained = min(lowest, taken[j]), explained + line.power / unit
            lines[kept], kept = line, kept + 1
        else:
            sinusoids.draw(t, line.frequency, waves)
            sinusoids.add(rest, waves, line.cos, line.sin)
    left, above = 0.0, power[int(lowest / 2) + 1 :]
    for k in range(above.size):
        left += above[k]
    stretch.lines = kept
    unexplained = (left - white * above.size) / (width * explained + 1e-30)
    stretch.unexplained = max(stretch.unexplained, unexplained * (kept > 0))


@inlined
def _fade(stretch: Any, lines: Array, rest: Array, t: Array, waves: Array) -> None:
    """Give back most of a line that barely stands out: it may be noise, picked for its size."""
    for j in range(stretch.lines):
        line = lines[j]
        share = line.doubt**4
        if share > 0.01:
            sinusoids.draw(t, line.frequency, waves)
            sinusoids.add(rest, waves, share * line.cos, share * line.sin)
            line.cos, line.sin = (1 - share) * line.cos, (1 - share) * line.sin


@kernel
def write_curves(
    stretches: Array, x: Array, rest: Array, times: Array, places: Array, curve: Array
) -> None:
    """Write the sum of each stretch's lines, and leave all else in `rest`.

    Lines are dropped if they explain next to nothing outside a quarter of it: that is a burst.
    """
    real = x.dtype.type
    for stretch in stretches:
        where, row = slice(stretch.start, stretch.stop), stretch.row
        own, left, drawn = x[row, where], rest[row, where], curve[row, where]
        place = _times_of(stretch, times, places)[1]
        level, rise = real(stretch.trend[0]), real(stretch.trend[1])
        total = best = second = 0.0
        for part in range(PARTS if stretch.lines else 0):
            gained, start, stop = real(0), part * own.size // PARTS, (part + 1) * own.size // PARTS
            y, r, c, u = own[start:stop], left[start:], drawn[start:], place[start:]
            for i in range(y.size):
                c[i] = y[i] - (r[i] + level + rise * u[i])
                gained += c[i] * (c[i] + real(2) * r[i])
            total, best, second = total + gained, max(best, gained), max(second, min(best, gained))
        stretch.lines *= stretch.closed or best + second < 0.85 * total
        for i in range(own.size):
            drawn[i] = drawn[i] if stretch.lines else real(0)
            left[i] = own[i] - drawn[i]


@kernel
def slow_part(stretches: Array, rest: Array, times: Array, sums: Array, slow: Array) -> None:
    """Move a running line out of `rest` where it holds most of the energy; mark those as busy."""
    for stretch in stretches:
        where, row = slice(stretch.start, stretch.stop), stretch.row
        y, t, line = rest[row, where], times[row if len(times) > 1 else 0, where], slow[row, where]
        n, sum_y, sum_t = y.size, sums[0], sums[1]
        sum_y[0] = sum_t[0] = before = after = 0.0
        for i in range(n):
            sum_y[i + 1], sum_t[i + 1] = sum_y[i] + y[i], sum_t[i] + t[i]
        for i in range(n):
            a = np.uint64(min(max(i - SLOW, 0), n - 2 * SLOW))
            b, c = a + np.uint64(SLOW), a + np.uint64(2 * SLOW)
            lapse = sum_t[c] - 2 * sum_t[b] + sum_t[a]
            slope = (sum_y[c] - 2 * sum_y[b] + sum_y[a]) / max(lapse, 1e-9)
            middle = (sum_t[c] - sum_t[a]) * (0.5 / SLOW)
            line[i] = (sum_y[c] - sum_y[a]) * (0.5 / SLOW) + slope * (t[i] - middle)
            before, after = before + y[i] ** 2, after + (y[i] - line[i]) ** 2
        stretch.busy = n >= 8 * SLOW and before > 4 * after
        for i in range(n):
            line[i] *= stretch.busy
            y[i] -= line[i]
