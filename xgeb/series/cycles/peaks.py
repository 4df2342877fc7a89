"""Read the spectrum of what is left of each stretch: judge its lines, and propose more."""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel, strict_helper
from xgeb.series.cycles import spectrum
from xgeb.series.cycles.spectrum import BAND, BEYOND_CHANCE, HARMONIC, SIDEBAND
from xgeb.series.cycles.stretches import FIXED, FREE, MOST, OVERTONE, ROOM, part

OVERTONES = 8
CROWDED = 4.0  # times the mean density of the samples
# A line's own leakage raises the floor around it, so it is tried at this share of the threshold,
# and judged once it has been taken out.
PROMISING = 0.45
# Through gaps, that matters only where the floor is this many times the white one, or to a line
# with this share of the energy. Elsewhere it would let in dozens of the noise's own peaks.
RAISED, LARGE = 2.0, 0.04
FAINTEST = 0.02  # of the strongest peak; a weaker one may be its leakage, as the next round tells


@kernel
def put_on_grid(
    records: Array, chosen: Array, rest: Array, times: Array, weights: Array, grid: Array
) -> None:
    """Add up uneven samples at the nearest places of a grid of zeros.

    Samples that crowd together count for less, or their short stretch would blur every line.
    """
    for k in range(chosen.size):
        stretch, row = records[chosen[k]], grid[k]
        own, t, per_step = part(rest, stretch), part(times, stretch), 1 / stretch.bin
        n, origin, total = own.size, 0.5 - t[0] * per_step, 0.0
        per_lapse = CROWDED * n / (8 * stretch.span)
        for i in range(n):
            before, after = np.uint64(max(i - 8, 0)), np.uint64(min(i, n - 9))
            lapse = min(t[before + np.uint64(8)] - t[before], t[after + np.uint64(8)] - t[after])
            weights[i] = min(lapse * per_lapse, 1.0) + 1e-6
            total += weights[i]
        for i in range(n):
            row[np.uint64(np.int64(t[i] * per_step + origin))] += own[i] * weights[i] * (n / total)


@kernel
def read(
    records: Array,
    chosen: Array,
    spectra: Array,
    size: int,
    lines: Array,
    power: Array,
    bands: Array,
    taken: Array,
) -> None:
    """Propose the peaks that stand out of each chosen stretch's transform."""
    for k in range(chosen.size):
        stretch, own = records[chosen[k]], lines[chosen[k]]
        stretch.busy = False
        if stretch.energy > 1e-25:
            spectrum.fill_power(spectra[k], 1 / math.sqrt(stretch.energy), power, bands)
            alive = _judge(stretch, own, size, power, bands[0], taken)
            _add_peaks(stretch, own, size, spectra[k], power, bands, taken[:alive])


@strict_helper
def _scales(stretch: Any, size: int) -> tuple[float, float, float, float]:
    """Return the bins of a cycle a step and of a resolved frequency, the unit of power, and chance.

    Powers are in units of the samples' variance, which keeps them from the samples' own units.
    """
    n, per_cycle = stretch.stop - stretch.start, size * stretch.bin
    return per_cycle, per_cycle / stretch.span, stretch.energy / n, math.log(n) + BEYOND_CHANCE


@inlined
def _judge(stretch: Any, lines: Array, size: int, power: Array, floors: Array, taken: Array) -> int:
    """Note what each line needs to stand out, and what they leave; write and count their bins."""
    per_cycle, width, unit, chance = _scales(stretch, size)
    alive, lowest, explained = 0, float(power.size), 1e-30
    for j in range(stretch.lines):
        if lines[j].power:
            taken[alive], alive = lines[j].frequency * per_cycle, alive + 1
    for j in range(stretch.lines):
        line, at = lines[j], lines[j].frequency * per_cycle
        if line.power:
            floor, values = spectrum.floor_at(power.view(np.int32), at, width, taken[:alive])
            # With the line's own leakage gone, a closer fit may be worth it.
            stretch.unsettled |= floor * unit < line.floor / 50
            line.floor = floor * unit
            level = HARMONIC if line.kind == OVERTONE else chance
            for k in range(stretch.lines):
                apart = abs(lines[k].frequency - line.frequency) * stretch.span
                if apart < 3 and lines[k].power > 10 * line.power:
                    level = min(level, SIDEBAND)
            line.needed = line.floor * spectrum.threshold(level, values)
            if line.power > line.needed:
                lowest, explained = min(lowest, at), explained + line.power / unit
    left, above = np.float32(0), power[int(lowest / 2) + 1 :]
    for k in range(above.size if alive else 0):
        left += above[k]
    stretch.unexplained = (left - _white(floors) * above.size) / (width * explained)
    return alive


@strict_helper
def _white(floors: Array) -> float:
    """Return the mean floor of the upper half of the frequencies."""
    total, first = 0.0, floors.size // 2
    for k in range(first, floors.size):
        total += floors[k]
    return total / (floors.size - first)


@inlined
def _add_peaks(
    stretch: Any,
    lines: Array,
    size: int,
    transform: Array,
    power: Array,
    bands: Array,
    taken: Array,
) -> None:
    _, width, unit, chance = _scales(stretch, size)
    scale, bits, last = 1 / math.sqrt(stretch.energy), power.view(np.int32), power.size - 1
    floors, strongest = bands[0], 0.0
    white, large = _white(floors), LARGE * (stretch.stop - stretch.start) / 2
    for band in range(floors.size):
        following = floors[min(band + 1, floors.size - 1)]
        rough = (
            min(floors[band], following)
            if band < 2
            else (floors[band - 1] + floors[band] + following) / 4
        )
        # Gaps, and lines that lie close together, leak more.
        smeared = stretch.gappy and (rough > RAISED * white or bands[1, band] > large)
        leaky = smeared or _is_near((band + 0.5) * BAND, taken, float(BAND))
        gate = (0.35 if leaky else 0.6) * chance * rough  # two bins hold 0.8 of a line, or more
        stop = (
            min((band + 1) * BAND, power.size)
            if max(bands[1, band], bands[1, max(band - 1, 0)]) >= gate
            else 0
        )
        for k in range(max(band * BAND, int(1.5 * width + 0.5)), stop):
            beside = max(power[k - 1], power[min(k + 1, last)] if k < last else np.float32(0))
            if power[k] < max(beside, gate - beside, FAINTEST * strongest):
                continue
            floor, values = spectrum.floor_at(bits, float(k), width, taken)
            needed = max(0.85 * chance, PROMISING * spectrum.threshold(chance, values))
            if smeared or _is_near(float(k), taken, 4 * width):
                needed = PROMISING * chance
            if power[k] + beside > 0.75 * needed * floor:
                at, top = float(k), float(power[k])
                if not stretch.closed:
                    at, top = spectrum.top_near(transform, k, scale)
                if top > needed * floor:
                    strongest = max(strongest, top)
                    kind = FIXED if stretch.closed else FREE
                    _propose(stretch, lines, size, taken.size, at, top * unit, floor * unit, kind)
    while (
        stretch.lines > stretch.fitted
        and lines[stretch.lines - 1].power < FAINTEST * strongest * unit
    ):
        stretch.lines -= 1
    if stretch.lines == stretch.fitted:
        _add_overtones(stretch, lines, size, transform, power, taken)


@inlined
def _add_overtones(
    stretch: Any, lines: Array, size: int, transform: Array, power: Array, taken: Array
) -> None:
    """Propose the multiples of the two strongest lines that stand out."""
    per_cycle, width, unit, _ = _scales(stretch, size)
    ceiling = 1e300
    for _ in range(min(taken.size, 2)):
        base, top, misses = 0.0, 0.0, 0
        for j in range(stretch.fitted):
            if top < lines[j].power < ceiling:
                base, top = lines[j].frequency * per_cycle, lines[j].power
        ceiling = top
        for multiple in range(2, OVERTONES + 1):
            at = multiple * base
            if not 0 < at < size / 2 + 0.1 or misses == 2:
                break
            if not _is_near(at, taken, 0.9 * width):
                floor, values = spectrum.floor_at(power.view(np.int32), at, width, taken)
                own = spectrum.power_at(transform, at, 1 / math.sqrt(stretch.energy))
                misses = 0 if own > floor * spectrum.threshold(HARMONIC, values) else misses + 1
                if not misses:
                    _propose(
                        stretch,
                        lines,
                        size,
                        taken.size,
                        at,
                        own * unit,
                        floor * unit,
                        np.int64(OVERTONE),
                    )


@strict_helper
def _is_near(at: float, taken: Array, distance: float) -> bool:
    near = False
    for j in range(taken.size):
        near |= abs(at - taken[j]) < distance
    return near


@strict_helper
def _propose(
    stretch: Any,
    lines: Array,
    size: int,
    alive: int,
    at: float,
    power: float,
    floor: float,
    kind: Any,
) -> None:
    """Add a line at bin `at` among those proposed, strongest first, unless it has been tried."""
    per_cycle, width, _, _ = _scales(stretch, size)
    # Between the pace of bursts and their length, every line is an echo of slower signal.
    periods, samples = at / width, stretch.stop - stretch.start
    if 0.5 * stretch.bursts < periods < 0.5 * stretch.bursts * stretch.span / samples:
        return
    for j in range(stretch.lines):
        if abs(lines[j].frequency * per_cycle - at) < 0.7 * width:
            return
    most = min(MOST, (stretch.stop - stretch.start) // 12)
    end = min(stretch.fitted + most - alive, ROOM - 1)
    j = stretch.lines
    while j > stretch.fitted and lines[j - 1].power < power:
        lines[j] = lines[j - 1]
        j -= 1
    if size / 2 - at < 0.49 * width:  # too near the highest frequency to be told from it
        at, kind = size / 2, max(kind, FIXED)
    line, stretch.lines = lines[j], min(stretch.lines + 1, end)
    line.frequency, line.kind, line.power, line.floor = at / per_cycle, kind, power, floor
    line.cos, line.sin, line.needed = 0.0, 0.0, 1e300
