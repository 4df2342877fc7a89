"""Read the periodogram of each segment's residual: test its sinusoids, and propose more.

A position `at` is in bins of the FFT, and `taken` holds the positions of the sinusoids in the fit.
The periodogram is in units of the samples' variance, so that it fits float32 whatever their units.
The powers in the records are in the samples' own units.
"""

import math
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel, strict_helper
from xgeb.compiled.simd import VECTOR, broadcast, load_upto, maximum, minimum, reduce_add
from xgeb.cycles import periodogram
from xgeb.cycles.periodogram import BAND, TINY, critical_ratio
from xgeb.cycles.segments import FIXED, FREE, HARMONIC, MAX_SINUSOIDS

# The tests. At a level L, noise passes at one frequency with the chance exp(-L).
# A search tries n / 2 frequencies or so, and at the level log(n) + 5 noise passes in one series of
# a hundred or fewer. A harmonic is a single test. A sideband, as tides have, is one of a few: it
# lies within a few independent frequencies of a much stronger sinusoid.
SEARCH_MARGIN = 5.0
HARMONIC_LEVEL = 4.0
SIDEBAND_LEVEL = 6.0
SIDEBAND_REACH = 3
CARRIER_RATIO = 10

# A peak's own leakage raises the floor around it. So it is proposed at a share of the search level,
# and tested once it has been fitted and taken out. Lower shares miss less, and cost more fits.
CLEAN_SHARE = 0.85
LEAKY_SHARE = 0.45  # through gaps, or near another sinusoid
LEAKY_REACH = 4  # independent frequencies that count as near
OWN_LEAKAGE = 8.0  # about as many independent values of a floor as a peak's leakage spoils
# Gaps count as leaky only where the floor is this many times the white one, or for a peak with this
# share of the energy. Elsewhere the lower share would let in dozens of the noise's own peaks.
RAISED_FLOOR = 2.0
LARGE_PEAK = 0.04

# Two adjacent bins hold at least 8 / pi^2 = 0.81 of a sinusoid's power, and noise may take a little
# of that. So a band is passed over unless two of its bins reach about 0.75 of the shares above.
TWO_BIN_SHARE = 0.75
CLEAN_GATE = 0.6
LEAKY_GATE = 0.35

FAINTEST = 0.02  # of the strongest peak; a weaker one may be its sidelobe, as the next round tells
MIN_PEAK_PERIODS = 1.5  # in the span; anything slower is much like a trend
SAMPLES_PER_SINUSOID = 12  # four for each of its three parameters

# Distances in independent frequencies, below which two sinusoids cannot be fitted apart.
SAME_PEAK = 0.7
SAME_HARMONIC = 0.9
SAME_AS_NYQUIST = 0.49  # a sinusoid's alias lies twice as far off

# Harmonics are sought of the strongest sinusoids, until some in a row are missing. A symmetric wave
# lacks every second one. Each further test is another chance for noise to pass.
FUNDAMENTALS = 2
MAX_HARMONIC = 8
MAX_MISSES = 2
NEAR_HARMONIC = 0.4  # independent frequencies; a fitted one may miss its multiple by this much
NYQUIST_SLACK = 0.1  # bins by which the error of a fundamental may carry a harmonic past Nyquist

REFIT_RATIO = 50  # a fit is repeated once its floor proves this many times below its tolerance
MIN_ENERGY = 1e-25  # below this, a segment is its trend to rounding
UNTESTED = 1e300  # the threshold of a sinusoid until it is tested; kernels assume no infinities


@kernel
def find_peaks(
    records: Array,
    chosen: Array,
    sinusoids: Array,
    spectra: Array,
    rows: Array,
    size: int,
    min_share: float,
    power: Array,
    floors: Array,
    tops: Array,
    positions: Array,
) -> None:
    """Test the sinusoids of the chosen segments, and propose the peaks that may be significant.

    spectra[rows[k]] is the FFT, over `size` points, of segment chosen[k]. Peaks with far less than
    `min_share` of the energy are passed over. The last four arrays are scratch.
    """
    for k in range(chosen.size):
        segment = records[chosen[k]]
        own = sinusoids[chosen[k]]
        spectrum = spectra[rows[k]]
        segment.active = False
        if not segment.energy > MIN_ENERGY:
            continue
        periodogram.compute(spectrum, 1 / math.sqrt(segment.energy), power, floors, tops)

        n = segment.stop - segment.start
        half = floors.size // 2
        segment.grid_span = size * segment.grid_step
        segment.nyquist = size / 2
        segment.resolution = segment.grid_span / segment.span
        segment.variance = segment.energy / n
        segment.search_level = math.log(n) + SEARCH_MARGIN
        segment.white_floor = _sum_from(floors, half) / (floors.size - half) * segment.variance

        taken = positions[: segment.count]
        for j in range(segment.count):
            taken[j] = own[j].frequency * segment.grid_span

        _test_fitted(segment, own, power, taken)
        min_power = min_share * n / 4  # half the height of a sinusoid with that share
        _propose_peaks(segment, own, min_power, spectrum, power, floors, tops, taken)
        if segment.count == segment.fitted:
            _propose_harmonics(segment, own, spectrum, power, taken)


@inlined
def _test_fitted(segment: Any, sinusoids: Array, power: Array, taken: Array) -> None:
    """Note each sinusoid's floor and threshold, and the signal that the significant ones leave."""
    slowest = 2.0 * power.size - 2
    explained = TINY
    for j in range(segment.count):
        sinusoid = sinusoids[j]
        at = sinusoid.frequency * segment.grid_span
        floor, independent = periodogram.floor_at(power, at, segment.resolution, taken)
        sinusoid.floor = floor * segment.variance
        if sinusoid.floor < sinusoid.tolerance / REFIT_RATIO:
            segment.needs_refit = True

        level = HARMONIC_LEVEL if sinusoid.kind == HARMONIC else segment.search_level
        for k in range(segment.count):
            other = sinusoids[k]
            distance = abs(other.frequency - sinusoid.frequency) * segment.span
            if distance < SIDEBAND_REACH and other.power > CARRIER_RATIO * sinusoid.power:
                level = minimum(level, SIDEBAND_LEVEL)
            if other.power > sinusoid.power and _is_harmonic(sinusoid, other, segment.span):
                level = HARMONIC_LEVEL
        sinusoid.threshold = sinusoid.floor * critical_ratio(level, independent)
        if sinusoid.power > sinusoid.threshold:
            slowest = minimum(slowest, at)
            explained += sinusoid.power

    # The power above the white floor, from an octave below the slowest sinusoid upwards.
    first = np.int64(slowest / 2) + 1
    excess = _sum_from(power, first) * segment.variance - segment.white_floor * (power.size - first)
    segment.unexplained = excess / (segment.resolution * explained)


@inlined
def _is_harmonic(sinusoid: Any, fundamental: Any, span: float) -> bool:
    multiple = np.rint(sinusoid.frequency / fundamental.frequency)
    distance = abs(sinusoid.frequency - multiple * fundamental.frequency) * span
    return bool(2 <= multiple <= MAX_HARMONIC and distance < NEAR_HARMONIC)


@inlined
def _propose_peaks(
    segment: Any,
    sinusoids: Array,
    min_power: float,
    spectrum: Array,
    power: Array,
    floors: Array,
    tops: Array,
    taken: Array,
) -> None:
    """Propose the local maxima that may be significant. Most bands are ruled out as a whole."""
    level = segment.search_level
    resolution = segment.resolution
    raised_floor = RAISED_FLOOR * segment.white_floor / segment.variance
    large_peak = maximum(LARGE_PEAK * (segment.stop - segment.start) / 2, level)
    first_bin = np.int64(MIN_PEAK_PERIODS * resolution + 0.5)
    scale = 1 / math.sqrt(segment.energy)
    strongest = 0.0
    for band in range(floors.size):
        rough_floor = _rough_floor(floors, band)
        top = maximum(tops[band], tops[maximum(band - 1, 0)])  # a pair may straddle two bands
        if top < LEAKY_GATE * level * rough_floor:
            continue
        gaps_leak = segment.leaky and (rough_floor > raised_floor or tops[band] > large_peak)
        leaky = gaps_leak or _is_near((band + 0.5) * BAND, taken, float(BAND))
        gate = maximum((LEAKY_GATE if leaky else CLEAN_GATE) * level * rough_floor, min_power)
        if top < gate:
            continue

        for k in range(maximum(band * BAND, first_bin), minimum((band + 1) * BAND, power.size)):
            at = float(k)
            height: float = np.float64(power[np.uint64(k)])
            if height < gate / 2:
                continue
            above = power[k + 1] if k + 1 < power.size else 0.0
            neighbour = maximum(power[k - 1], above)
            two_bins = height + neighbour
            if height < neighbour or two_bins < gate or height < FAINTEST * strongest:
                continue

            floor, independent = periodogram.floor_at(power, at, resolution, taken)
            if gaps_leak or _is_near(at, taken, LEAKY_REACH * resolution):
                ratio = LEAKY_SHARE * level
            else:
                unspoilt = maximum(LEAKY_SHARE, 1 - OWN_LEAKAGE / independent)
                ratio = maximum(CLEAN_SHARE * level, unspoilt * critical_ratio(level, independent))
            if two_bins <= TWO_BIN_SHARE * ratio * floor:
                continue

            kind = FIXED if segment.periodic else FREE
            if kind == FREE:
                at, height = periodogram.interpolate_peak(spectrum, at, scale)
            if height > ratio * floor:
                strongest = maximum(strongest, height)
                _propose(segment, sinusoids, at, height, floor, kind)

    # Some were proposed before the strongest was met.
    faintest = FAINTEST * strongest * segment.variance
    while segment.count > segment.fitted and sinusoids[segment.count - 1].power < faintest:
        segment.count -= 1


@inlined
def _rough_floor(floors: Array, band: int) -> float:
    """Return a floor that errs low: three quarters of the mean over a band and its neighbours."""
    following = floors[minimum(band + 1, floors.size - 1)]
    if band < 2:  # slow signal may lift the first band far above the others
        return np.float64(minimum(floors[band], following))
    return (floors[band - 1] + floors[band] + following) / 4


@inlined
def _propose_harmonics(
    segment: Any, sinusoids: Array, spectrum: Array, power: Array, taken: Array
) -> None:
    """Propose the significant harmonics of the strongest sinusoids."""
    scale = 1 / math.sqrt(segment.energy)
    kind = np.int64(HARMONIC)  # for a literal, Numba would compile `_propose` once more
    previous_power = UNTESTED
    for _ in range(minimum(taken.size, FUNDAMENTALS)):
        fundamental = 0.0
        strongest = 0.0
        for j in range(segment.fitted):
            if strongest < sinusoids[j].power < previous_power:
                fundamental = sinusoids[j].frequency * segment.grid_span
                strongest = sinusoids[j].power
        previous_power = strongest

        misses = 0
        for multiple in range(2, MAX_HARMONIC + 1):
            at = multiple * fundamental
            if not 0 < at < segment.nyquist + NYQUIST_SLACK or misses == MAX_MISSES:
                break
            if _is_near(at, taken, SAME_HARMONIC * segment.resolution):
                continue
            floor, independent = periodogram.floor_at(power, at, segment.resolution, taken)
            height = periodogram.power_at(spectrum, at, scale)
            if height > floor * critical_ratio(HARMONIC_LEVEL, independent):
                _propose(segment, sinusoids, at, height, floor, kind)
                misses = 0
            else:
                misses += 1


@strict_helper
def _propose(
    segment: Any, sinusoids: Array, at: float, height: float, floor: float, kind: Any
) -> None:
    """Insert a sinusoid among those proposed, strongest first, unless it is there already."""
    n = segment.stop - segment.start
    # A period shorter than two spacings of the bursts, and longer than two bursts, peaks at all
    # its aliases alike. Only the slowest is proposed, and `resolve_aliases` then tries the others.
    periods = at / segment.resolution
    if 0.5 * segment.bursts < periods < 0.5 * segment.bursts * segment.span / n:
        return
    for j in range(segment.count):
        if abs(sinusoids[j].frequency * segment.grid_span - at) < SAME_PEAK * segment.resolution:
            return
    if segment.nyquist - at < SAME_AS_NYQUIST * segment.resolution:
        at = segment.nyquist
        if kind == FREE:
            kind = FIXED

    power = height * segment.variance
    slot = segment.count
    while slot > segment.fitted and sinusoids[slot - 1].power < power:
        sinusoids[slot] = sinusoids[slot - 1]
        slot -= 1
    sinusoid = sinusoids[slot]
    sinusoid.frequency = at / segment.grid_span
    sinusoid.kind = kind
    sinusoid.power = power
    sinusoid.floor = floor * segment.variance
    sinusoid.cos = 0.0
    sinusoid.sin = 0.0
    sinusoid.threshold = UNTESTED

    # Where there is no more room, the weakest drops out.
    room = minimum(MAX_SINUSOIDS, n // SAMPLES_PER_SINUSOID)
    segment.count = minimum(segment.count + 1, room)


@strict_helper
def _is_near(at: float, taken: Array, distance: float) -> bool:
    near = False
    for j in range(taken.size):
        near |= abs(at - taken[j]) < distance
    return near


@strict_helper
def _sum_from(values: Array, start: Any) -> float:
    sums = broadcast(np.float32(0))
    for i in range(start, values.size, VECTOR):
        sums += load_upto(values, i, values.size, 0)
    return np.float64(reduce_add(sums))
