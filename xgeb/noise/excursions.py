"""Excursions from a running median: which are runs of bad samples, and which are signal.

A bad run is short, and starts and ends abruptly. A peak is wide, or has a flank or a tail.

The thresholds are empirical. Each trades spikes that are missed against peaks that are cut.
"""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel

LONGEST_RUN = 3  # samples

# Distances from the median, in sigmas.
RAISED = 2.5  # from here on, a sample belongs to an excursion
CLEAR = 6  # from here on, it is neither noise nor the foot of a low peak
LARGEST_SIZE = 1e3  # its eighth power fits in float32
LARGEST_Z = 1e9  # keeps sums of squares finite

# Changes from one sample to the next, in sigmas.
ABRUPT = 4.5  # into and out of a run that sits on a peak. These changes must also exceed
OVER_FLANK = 2.5  # this times the changes beside the run,
OVER_RISE = 2  # and this times the change across it

# The shape of a peak, in shares of its height.
FLANK_STEP = 0.42  # no step on one of its flanks is larger
UNEVEN_FEET = 0.35  # if it is as short as a run, the samples on its two sides differ by more
BASE = 0.15  # its width is measured at this height,
CROWDED_BASE = 0.25  # or at this one where runs may meet
CROWDED = 0.004  # short excursions a sample, from which runs are expected to meet
# A plateau, unlike two runs that meet, has no change point and little scatter.
PLATEAU_CONTRAST = 2.8  # standard errors, between the means before and after any point
PLATEAU_VARIANCE = 2.5  # times that of the noise

# A tail leads away from the top of a peak in steps that shrink gradually.
TAIL = 4  # steps
TAIL_STEP = 0.6  # none is a larger share of them all,
TAIL_DECAY = 1 / 3  # and none is a smaller share of the one before,
TAIL_SLACK = 2.5  # but for this many sigmas of noise

SMALLEST_SIGMA = 1e-30  # can be divided by in float32


@kernel
def bridge_runs(x: Array, sigmas: Array, lengths: Array) -> None:
    """Overwrite each run that leaps from a quiet level and returns to it.

    Going from left to right, it has removed one run before it judges the next.
    """
    for r in range(lengths.size):
        row = x[r]
        sigma = sigmas[r]
        n = lengths[r]
        for start in range(2, n - 1):
            level = row[start - 1]
            if abs(row[start] - level) <= CLEAR * sigma[start]:
                continue
            needed = max(CLEAR * sigma[start], OVER_FLANK * abs(level - row[start - 2]))
            stop = start
            while stop < n and stop - start <= 2 * LONGEST_RUN and abs(row[stop] - level) > needed:
                stop += 1
            returns = stop < n and abs(row[stop] - level) < ABRUPT * sigma[start]
            if returns and _is_one_run_or_two(row[start:stop], sigma[start]):
                for i in range(start, stop):
                    row[i] = level if i % 2 else row[stop]  # a constant would seem free of noise


@helper
def _is_one_run_or_two(x: Array, sigma: float) -> bool:
    return x.size <= LONGEST_RUN or _is_level_runs(x, sigma)


@helper
def _is_level_runs(x: Array, sigma: float) -> bool:
    """Return whether abrupt changes cut the samples into short runs, of two or more on average."""
    runs = 1
    length = 1
    for k in range(1, x.size):
        if abs(x[k] - x[k - 1]) > ABRUPT * sigma:
            runs += 1
            length = 0
        length += 1
        if length > LONGEST_RUN:
            return False
    return 1 < runs <= x.size // 2


@kernel
def protect_peaks(
    x: Array,
    medians: Array,
    sigmas: Array,
    lengths: Array,
    after_gap: Array,
    z: Array,
    protected: Array,
) -> None:
    """Mark the excursions from the median that are not runs of bad samples.

    `z` is scratch for each sample's signed distance from the median, in sigmas.
    """
    real = x.dtype.type
    for r in range(lengths.size):
        n = lengths[r]
        row = x[r]
        median = medians[r]
        sigma = sigmas[r]
        for i in range(n):
            distance = (row[i] - median[i]) / max(sigma[i], real(SMALLEST_SIGMA))
            z[i] = min(max(distance, real(-LARGEST_Z)), real(LARGEST_Z))
        z[n] = 0

        runs = 0
        start, stop = _next_excursion(z, 0, n)
        while start < n:
            if stop - start <= LONGEST_RUN and abs(z[start]) > 2 * RAISED:
                runs += 1
            start, stop = _next_excursion(z, stop, n)
        crowded = runs > CROWDED * n

        start, stop = _next_excursion(z, 0, n)
        while start < n:
            at_edge = start == 0 or stop == n
            for gap in after_gap[r, start : stop + 1]:
                at_edge |= gap
            if _is_peak(row[:n], z, start, stop, sigma[start], crowded, at_edge):
                for i in range(start, stop):
                    protected[r, i] = True
            start, stop = _next_excursion(z, stop, n)


@inlined
def _is_peak(
    x: Array, z: Array, start: int, stop: int, sigma: float, crowded: bool, at_edge: bool
) -> bool:
    """Return whether the excursion x[start:stop] is signal. An edge is an end or a gap."""
    top = start
    lowest = abs(z[start])
    for i in range(start, stop):
        lowest = min(lowest, abs(z[i]))
        if abs(z[i]) > abs(z[top]):
            top = i
    if lowest > CLEAR and _is_level_runs(x[start:stop], sigma):
        return False
    # Among many spikes, a few have a short tail by chance. Few of those lie at an edge.
    if at_edge or stop - start > TAIL:
        sign = 1.0 if z[top] > 0 else -1.0
        if _has_a_tail(x, top, -1, sign, sigma) or _has_a_tail(x, top, 1, sign, sigma):
            return True
    if stop - start < LONGEST_RUN:
        return False
    if _is_wide(z[start:stop], crowded):
        return True
    if start == 0 or stop == x.size:
        return False
    return _has_a_flank(z[start - 1 : stop + 1], x[start - 1 : stop + 1], sigma)


@helper
def _has_a_tail(x: Array, top: int, direction: int, sign: float, sigma: float) -> bool:
    """Return whether the samples fall away smoothly on one side of the top.

    The other side may be a leap, as at the onset of a flood, or a gap, or the record's end.
    """
    foot = top + direction * TAIL
    if not 0 <= foot < x.size:
        return False
    fall = sign * (x[top] - x[foot])
    previous = 0.0
    for i in range(top, foot, direction):
        step = sign * (x[i] - x[i + direction])
        if step > TAIL_STEP * fall or step < TAIL_DECAY * previous - TAIL_SLACK * sigma:
            return False
        previous = step
    return bool(fall > ABRUPT * sigma)


@inlined
def _next_excursion(z: Array, start: int, n: int) -> tuple[int, int]:
    """Return the next stretch of raised samples of one sign, or (n, n). z[n] must be 0."""
    first = start
    while first < n and abs(z[np.uint64(first)]) <= RAISED:
        first += 1
    sign = 1.0 if z[first] > 0 else -1.0
    stop = min(first + 1, n)
    while sign * z[stop] > RAISED:
        stop += 1
    return first, stop


@inlined
def _has_a_flank(z: Array, x: Array, sigma: float) -> bool:
    """Return whether an excursion, with a sample to either side, rises or falls in small steps."""
    last = x.size - 1
    if max(abs(z[0]), abs(z[last])) > RAISED:  # a run of the other sign lies next to it
        return False
    top = 1
    for k in range(1, last):
        if abs(z[k]) > abs(z[top]):
            top = k
    steepest_rise = 0.0
    steepest_fall = 0.0
    for k in range(1, x.size):
        if k <= top:
            steepest_rise = max(steepest_rise, abs(x[k] - x[k - 1]))
        else:
            steepest_fall = max(steepest_fall, abs(x[k] - x[k - 1]))
    height = max(abs(z[top]) * sigma, abs(x[top] - x[0]), abs(x[top] - x[last]))
    outlasts_a_run = x.size - 2 > LONGEST_RUN or abs(x[0] - x[last]) > UNEVEN_FEET * height
    return bool(outlasts_a_run and min(steepest_rise, steepest_fall) < FLANK_STEP * height)


@inlined
def _is_wide(z: Array, crowded: bool) -> bool:
    """Return whether an excursion is wider than a run and, where runs may meet, than two."""
    n = z.size
    height = 0.0
    total = 0.0
    for value in z:
        height = max(height, abs(value))
        total += value
    mean = total / n
    base = (CROWDED_BASE if crowded else BASE) * height
    width = 0
    cusum = 0.0
    squared_contrast = 0.0
    sum_of_squares = 0.0
    for k in range(n):
        if abs(z[k]) > base:
            width += 1
        cusum += z[k] - mean
        if k < n - 1:  # how surely the samples so far differ from those that follow
            squared_contrast = max(squared_contrast, cusum * cusum * n / ((k + 1) * (n - k - 1)))
        sum_of_squares += (z[k] - mean) ** 2
    is_plateau = squared_contrast < PLATEAU_CONTRAST**2 and sum_of_squares < PLATEAU_VARIANCE * n
    may_be_two_runs = crowded and n <= 2 * LONGEST_RUN and not is_plateau
    return width > LONGEST_RUN and not may_be_two_runs


@kernel
def cut_runs_on_peaks(
    x: Array, sigma: Array, lengths: Array, protected: Array, part: Array, size: Array
) -> None:
    """Interpolate the runs that sit on a peak. They start and end more abruptly than it does."""
    for r in range(lengths.size):
        row = x[r]
        for start in range(2, lengths[r] - LONGEST_RUN - 2):
            before = row[start - 1]
            jump_in = row[start] - before
            if not protected[r, start] or abs(jump_in) < ABRUPT * sigma[r, start]:
                continue
            for stop in range(start + 1, start + LONGEST_RUN + 1):
                after = row[stop]
                jump_out = row[stop - 1] - after
                flank = max(abs(before - row[start - 2]), abs(row[stop + 1] - after))
                rise = after - before
                needed = max(ABRUPT * sigma[r, start], OVER_FLANK * flank, OVER_RISE * abs(rise))
                if jump_in * jump_out > 0 and min(abs(jump_in), abs(jump_out)) > needed > 0:
                    for k in range(start, stop):
                        fraction = (k - start + 1) / (stop - start + 1)
                        part[r, k] = row[k] - before - fraction * rise
                        distance = abs(part[r, k]) / max(sigma[r, k], SMALLEST_SIGMA)
                        size[r, k] = min(distance, LARGEST_SIZE)
                        protected[r, k] = False
                    break
