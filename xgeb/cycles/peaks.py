"""Read the spectrum of what is left of each stretch: judge its lines, and propose more."""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel, strict_helper
from xgeb.compiled.simd import VECTOR, broadcast, load_upto, maximum, minimum, reduce_add
from xgeb.cycles import periodogram
from xgeb.cycles.periodogram import BAND, BEYOND_CHANCE, HARMONIC, SIDEBAND
from xgeb.cycles.segments import FIXED, FREE, MOST, OVERTONE, ROOM

OVERTONES = 8
# A line's own leakage raises the floor around it, so it is tried at this share of the threshold,
# and judged once it has been taken out. It spoils about this many values of a wider floor.
PROMISING = 0.45
OWN_LEAKAGE = 8.0
# Shares of the threshold, over a rough floor. Two bins hold 0.8 of a line, or more.
GATE = 0.6
LEAKY_GATE = 0.35
# Through gaps, that matters only where the floor is this many times the white one, or to a line
# with this share of the energy. Elsewhere it would let in dozens of the noise's own peaks.
RAISED = 2.0
LARGE = 0.04
FAINTEST = 0.02  # of the strongest peak; a weaker one may be its leakage, as the next round tells


@kernel
def read(
    records: Array,
    chosen: Array,
    spectra: Array,
    rows: Array,
    size: int,
    least: float,
    lines: Array,
    power: Array,
    floors: Array,
    tops: Array,
    bins: Array,
) -> None:
    """Propose the peaks that stand out of each chosen stretch's transform.

    Peaks with far less than the `least` share of the energy are passed over.
    Powers are in units of the samples' variance, which keeps them from the samples' own units.
    """
    for k in range(chosen.size):
        stretch = records[chosen[k]]
        own = lines[chosen[k]]
        transform = spectra[rows[k]]
        stretch.busy = False
        if not stretch.energy > 1e-25:
            continue
        periodogram.fill_power(transform, 1 / math.sqrt(stretch.energy), power, floors, tops)
        upper = floors.size // 2
        alive = 0
        stretch.white = _sum(floors, upper) / (floors.size - upper) * _scales(stretch, size)[2]
        for j in range(stretch.lines):
            if own[j].power:
                bins[alive] = own[j].frequency * size * stretch.bin
                alive = alive + 1
        taken = bins[:alive]
        _judge(stretch, own, size, power, taken)
        lowest = least * (stretch.stop - stretch.start) / 4
        _add_peaks(stretch, own, size, lowest, transform, power, floors, tops, taken)
        if stretch.lines == stretch.fitted:
            _add_overtones(stretch, own, size, transform, power, taken)


@strict_helper
def _scales(stretch: Any, size: int) -> tuple[float, float, float, float]:
    """Return the bins in a cycle a step and in a resolved frequency, power's unit, and chance."""
    n = stretch.stop - stretch.start
    per_cycle = size * stretch.bin
    return per_cycle, per_cycle / stretch.span, stretch.energy / n, math.log(n) + BEYOND_CHANCE


@strict_helper
def _sum(values: Array, start: Any) -> float:
    summed = broadcast(np.float32(0))
    for i in range(start, values.size, VECTOR):
        summed += load_upto(values, i, values.size, 0)
    return np.float64(reduce_add(summed))


@inlined
def _judge(stretch: Any, lines: Array, size: int, power: Array, taken: Array) -> None:
    """Note what each line needs to stand out, and what they leave."""
    per_cycle, width, unit, chance = _scales(stretch, size)
    lowest = 2.0 * power.size - 2
    explained = 1e-30
    for j in range(stretch.lines):
        line = lines[j]
        if line.power:
            at = line.frequency * per_cycle
            floor, values = periodogram.floor_at(power, at, width, taken)
            line.floor = floor * unit
            # With the line's own leakage gone, a closer fit may be worth it.
            stretch.unsettled |= line.floor < line.tolerance / 50
            level = HARMONIC if line.kind == OVERTONE else chance
            for k in range(stretch.lines):
                apart = abs(lines[k].frequency - line.frequency) * stretch.span
                if apart < 3 and lines[k].power > 10 * line.power:
                    level = minimum(level, SIDEBAND)
            line.needed = line.floor * periodogram.threshold(level, values)
            if line.power > line.needed:
                lowest = minimum(lowest, at)
                explained = explained + line.power
    above = np.int64(lowest / 2) + 1
    left = _sum(power, above) * unit - stretch.white * (power.size - above)
    stretch.unexplained = left / (width * explained)


@inlined
def _add_peaks(
    stretch: Any,
    lines: Array,
    size: int,
    lowest: float,
    transform: Array,
    power: Array,
    floors: Array,
    tops: Array,
    taken: Array,
) -> None:
    _, width, unit, chance = _scales(stretch, size)
    raised = RAISED * stretch.white / unit
    large = maximum(LARGE * (stretch.stop - stretch.start) / 2, chance)  # not by chance
    last = power.size - 1
    strongest = 0.0
    top_before = tops[0]
    for band in range(floors.size):
        own = floors[band]
        following = floors[minimum(band + 1, floors.size - 1)]
        rough = minimum(own, following) if band < 2 else (floors[band - 1] + own + following) / 4
        highest = maximum(tops[band], top_before)
        top_before = tops[band]
        if highest < LEAKY_GATE * chance * rough:
            continue
        # Gaps, and lines that lie close together, leak more.
        smeared = stretch.gappy and (rough > raised or tops[band] > large)
        leaky = smeared or _is_near((band + 0.5) * BAND, taken, 1.0 * BAND)
        gate = maximum((LEAKY_GATE if leaky else GATE) * chance * rough, lowest)
        if highest < gate:
            continue
        first = maximum(band * BAND, np.int64(1.5 * width + 0.5))
        for k in range(first, minimum((band + 1) * BAND, power.size)):
            at = 1.0 * k
            top = 1.0 * power[np.uint64(k)]
            if top < gate / 2:
                continue
            beside = maximum(power[k - 1], power[k + 1] if k < last else 0.0)
            if top < maximum(maximum(beside, gate - beside), FAINTEST * strongest):
                continue
            floor, values = periodogram.floor_at(power, at, width, taken)
            needed = PROMISING * chance
            if not (smeared or _is_near(at, taken, 4 * width)):
                needed = 0.85 * chance
                if top + beside > 0.75 * needed * floor:
                    share = maximum(PROMISING, 1 - OWN_LEAKAGE / values)
                    needed = maximum(needed, share * periodogram.threshold(chance, values))
            if top + beside > 0.75 * needed * floor:
                if not stretch.closed:
                    at, top = periodogram.top_near(transform, at, 1 / math.sqrt(stretch.energy))
                if top > needed * floor:
                    strongest = maximum(strongest, top)
                    kind = FIXED if stretch.closed else FREE
                    _propose(stretch, lines, size, taken.size, at, top, floor, kind)
    faint = FAINTEST * strongest * unit
    while stretch.lines > stretch.fitted and lines[stretch.lines - 1].power < faint:
        stretch.lines -= 1


@inlined
def _add_overtones(
    stretch: Any, lines: Array, size: int, transform: Array, power: Array, taken: Array
) -> None:
    """Propose the multiples of the two strongest lines that stand out."""
    per_cycle, width, _, _ = _scales(stretch, size)
    ceiling = 1e300
    kind = np.int64(OVERTONE)
    for _ in range(minimum(taken.size, 2)):
        base = 0.0
        top = 0.0
        misses = 0
        for j in range(stretch.fitted):
            if top < lines[j].power < ceiling:
                base = lines[j].frequency * per_cycle
                top = lines[j].power
        ceiling = top
        for multiple in range(2, OVERTONES + 1):
            at = multiple * base
            if not 0 < at < size / 2 + 0.1 or misses == 2:
                break
            if not _is_near(at, taken, 0.9 * width):
                floor, values = periodogram.floor_at(power, at, width, taken)
                own = periodogram.power_at(transform, at, 1 / math.sqrt(stretch.energy))
                misses = 0 if own > floor * periodogram.threshold(HARMONIC, values) else misses + 1
                if not misses:
                    _propose(stretch, lines, size, taken.size, at, own, floor, kind)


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
    per_cycle, width, unit, _ = _scales(stretch, size)
    # Between the pace of bursts and their length, every line is an echo of slower signal.
    periods = at / width
    samples = stretch.stop - stretch.start
    if 0.5 * stretch.bursts < periods < 0.5 * stretch.bursts * stretch.span / samples:
        return
    for j in range(stretch.lines):
        if abs(lines[j].frequency * per_cycle - at) < 0.7 * width:
            return
    most = minimum(MOST, samples // 12)
    end = minimum(stretch.fitted + most - alive, ROOM - 1)
    j = stretch.lines
    power = power * unit
    while j > stretch.fitted and lines[j - 1].power < power:
        lines[j] = lines[j - 1]
        j -= 1
    if size / 2 - at < 0.49 * width:  # too near the highest frequency to be told from it
        at = size / 2
        kind = maximum(kind, FIXED)
    line = lines[j]
    stretch.lines = minimum(stretch.lines + 1, end)
    line.frequency = at / per_cycle
    line.kind = kind
    line.power = power
    line.floor = floor * unit
    line.cos = 0.0
    line.sin = 0.0
    line.needed = 1e300
