"""Bad samples, alone or in runs of up to three. Steps and wider peaks are left as they are.

A running median gives the first guess of the signal, and a denoised series the second. Each sample
is pulled to the guess by a weight that falls steeply with its distance.
"""

import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import Array, valid_mask
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.simd import VECTOR, broadcast, load, maximum, minimum, store
from xgeb.noise.model import Noise, Samples

REACH = 7  # of the median; a shorter one fails where runs meet
HALF_WEIGHT = 3.2  # noise levels
MARKED = 3.5  # noise levels; Gaussian noise passes this once in 8000 samples
RAISED = 2.5  # noise levels, from which a sample belongs to an excursion
EDGE = 3.5  # noise levels, by which the signal changes from one sample to the next at a step
ABRUPT = 4.5  # noise levels, from one sample to the next
LONGEST_RUN = 3
CROWDED = 0.004  # short excursions a sample, from which runs are expected to meet


@dataclasses.dataclass
class Spikes:
    part: Array  # what is taken from each sample
    size: Array  # each sample's distance from the signal, in noise levels; 0 if it is protected
    protected: Array  # the samples of wide peaks

    @property
    def marked(self) -> Array:
        return self.size > MARKED


def without(samples: Samples, found: Spikes | None) -> Samples:
    return samples if found is None else dataclasses.replace(samples, x=samples.x - found.part)


def first_guess(samples: Samples) -> Spikes:
    """Find the spikes by their distance from a running median."""
    x = samples.x
    lengths = samples.lengths
    median = running_median(x, lengths)
    distance = abs(x - median)
    # On a steep slope each sample is its own median, so the bends must tell of the noise.
    bends = abs(np.diff(x, 2)) * valid_mask(lengths - 2, x.shape[1] - 2)
    np.maximum(distance[:, 1:-1], bends / 6, out=distance[:, 1:-1])
    local = running_median(distance, lengths)
    wide = running_median(local[:, ::16].copy(), -(-lengths // 16)).repeat(16, axis=1)
    # 0.64 is the median of that distance under unit noise.
    usual = wide[:, : x.shape[1]] / 0.64 + _allowance(samples)
    level = np.maximum(usual, 0.9 * local + _allowance(samples))
    protected = np.zeros(x.shape, bool)
    _protect(x, median, usual, lengths, np.empty(x.shape[1] + 2), protected)
    found = _pull_to(median, level, samples, protected)
    _cut_abrupt_runs(x, usual, lengths * protected.any(axis=1), protected, found.part, found.size)
    return found


def refine(samples: Samples, guess: Spikes, residual: Array, noise: Noise) -> Spikes:
    """Find them again, by their distance from the estimate of the samples without the guess."""
    cleaned = samples.x - guess.part
    level = noise.sigma[:, None].astype(cleaned.dtype) * np.sqrt(noise.relative_variance(cleaned))
    level = 1.1 * level + _allowance(samples)  # the estimate has an error of its own
    return _pull_to(cleaned - residual, level, samples, guess.protected)


def _allowance(samples: Samples) -> Array:
    """A rounded or counted value may be a step off, however little noise there is around it."""
    return (samples.rounding.step / 2)[:, None].astype(samples.x.dtype)


def _pull_to(signal: Array, level: Array, samples: Samples, protected: Array) -> Spikes:
    found = Spikes(np.zeros_like(signal), np.zeros_like(signal), protected)
    _pull(samples.x, signal, level, samples.lengths, protected, found.part, found.size)
    return found


def running_median(x: Array, lengths: Array) -> Array:
    """Return the median of 15 samples around each, with mirrored ends; 0 past a series' end."""
    out = np.zeros_like(x)
    scratch = np.zeros((2, x.shape[1] + 2 * (REACH + VECTOR)), x.dtype)
    _running_median(x, lengths, scratch[0], scratch[1], out)
    return out


@inlined
def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return minimum(a, b), maximum(a, b)


@kernel
def _running_median(x: Array, lengths: Array, padded: Array, medians: Array, out: Array) -> None:
    for r in range(lengths.size):
        n = lengths[r]
        row = x[r]
        inner = padded[REACH:]
        for i in range(n):
            inner[i] = row[i]
        for k in range(REACH if n else 0):  # the end itself is not repeated: it may be a spike
            padded[REACH - 1 - k] = row[min(k + 4, n - 1)]
            inner[n + k] = row[max(n - 5 - k, 0)]
        for i in range(0, n, VECTOR):
            a = b = c = d = e = f = g = h = broadcast(x.dtype.type(1e38))
            for k in range(2 * REACH + 1):  # keep the eight smallest, in order
                a, rest = _ordered(a, load(padded, i + k))
                b, rest = _ordered(b, rest)
                c, rest = _ordered(c, rest)
                d, rest = _ordered(d, rest)
                e, rest = _ordered(e, rest)
                f, rest = _ordered(f, rest)
                g, rest = _ordered(g, rest)
                h, rest = _ordered(h, rest)
            store(medians, i, h)
        for i in range(n):
            out[r, i] = medians[i]


@kernel
def _pull(
    x: Array,
    signal: Array,
    level: Array,
    lengths: Array,
    protected: Array,
    part: Array,
    size: Array,
) -> None:
    real = x.dtype.type
    for r in range(lengths.size):
        n = lengths[r]
        row = x[r]
        guess = signal[r]
        noise = level[r]
        kept = protected[r]
        taken = part[r]
        sizes = size[r]
        for i in range(n):
            z = min(abs(row[i] - guess[i]) / max(noise[i], real(1e-30)), real(1e3))
            sizes[i] = z * real((noise[i] > 0) & (not kept[i]))
        for i in range(n):
            if sizes[i] > 2:  # at a step the guess may be on the wrong side, or between the two
                first = max(i - LONGEST_RUN, 0)
                jump = real(0)
                low = high = guess[first]
                for k in range(first + 1, min(i + LONGEST_RUN + 1, n)):
                    low = min(low, guess[k])
                    high = max(high, guess[k])
                    jump = max(jump, abs(guess[k] - guess[k - 1]))
                if jump > EDGE * noise[i]:
                    beyond = max(low - row[i], row[i] - high, real(0)) / noise[i]
                    sizes[i] = min(sizes[i], beyond)
        for i in range(n):
            power = sizes[i] * real(1 / HALF_WEIGHT)
            power *= power
            power *= power
            power *= power
            taken[i] = (row[i] - guess[i]) * (power / (real(1) + power))


@kernel
def _cut_abrupt_runs(
    x: Array, level: Array, lengths: Array, protected: Array, part: Array, size: Array
) -> None:
    """Find the runs that sit on a peak, by how abruptly they start and end."""
    for r in range(lengths.size):
        row = x[r]
        for i in range(2, lengths[r] - LONGEST_RUN - 2):
            entry = row[i] - row[i - 1]
            if not protected[r, i] or abs(entry) < ABRUPT * level[r, i]:
                continue
            for stop in range(i + 1, i + LONGEST_RUN + 1):
                leaving = row[stop - 1] - row[stop]
                beside = max(abs(row[i - 1] - row[i - 2]), abs(row[stop + 1] - row[stop]))
                least = max(ABRUPT * level[r, i], 2.5 * beside, 2 * abs(row[stop] - row[i - 1]))
                if entry * leaving > 0 and min(abs(entry), abs(leaving)) > least > 0:
                    for k in range(i, stop):
                        share = (k - i + 1) / (stop - i + 1)
                        part[r, k] = row[k] - row[i - 1] - share * (row[stop] - row[i - 1])
                        size[r, k] = min(abs(part[r, k]) / max(level[r, k], 1e-30), 1e3)
                        protected[r, k] = False
                    break


@kernel
def _protect(
    x: Array, median: Array, level: Array, lengths: Array, z: Array, protected: Array
) -> None:
    """Mark the excursions from the median that are wider than a run of bad samples."""
    for r in range(lengths.size):
        n = lengths[r]
        short = 0
        z[0] = z[n + 1] = 0
        row = x[r]
        middle = median[r]
        noise = level[r]
        inner = z[1:]
        real = x.dtype.type
        for i in range(n):
            size = (row[i] - middle[i]) / max(noise[i], real(1e-30))
            inner[i] = min(max(size, real(-1e9)), real(1e9))
        for counting in (True, False):
            start = 1
            while start <= n:
                while abs(z[np.uint64(start)]) <= RAISED and start < n:
                    start += 1
                stop = start
                sign = 1.0 if z[start] > 0 else -1.0
                while sign * z[stop] > RAISED:
                    stop += 1
                if counting:
                    short += 0 < stop - start <= LONGEST_RUN and abs(z[start]) > 2 * RAISED
                elif stop - start >= LONGEST_RUN and (
                    (
                        start > 1
                        and stop <= n
                        and _has_a_flank(
                            z[start - 1 : stop + 1], x[r, start - 2 : stop], level[r, start - 1]
                        )
                    )
                    or _is_wide(z[start:stop], short > CROWDED * n)
                ):
                    for i in range(start, stop):
                        protected[r, i - 1] = True
                start = max(stop, start + 1)


@inlined
def _has_a_flank(z: Array, x: Array, level: float) -> bool:
    """Return whether an excursion, with a sample to either side, rises or falls in small steps."""
    top = 1
    rise = 0.0
    fall = 0.0
    for k in range(1, x.size - 1):
        top = k if abs(z[k]) > abs(z[top]) else top
    for k in range(1, x.size):
        if k <= top:
            rise = max(rise, abs(x[k] - x[k - 1]))
        else:
            fall = max(fall, abs(x[k] - x[k - 1]))
    if max(abs(z[0]), abs(z[z.size - 1])) > RAISED:  # a run of the other sign lies next to it
        return False
    height = max(abs(z[top]) * level, abs(x[top] - x[0]), abs(x[top] - x[x.size - 1]))
    goes_on = x.size - 2 > LONGEST_RUN or abs(x[0] - x[x.size - 1]) > 0.35 * height
    return bool(goes_on and min(rise, fall) < 0.42 * height)


@inlined
def _is_wide(z: Array, crowded: bool) -> bool:
    """Return whether an excursion is wider than a run and, where runs may meet, than two."""
    top = total = part = contrast = scatter = 0.0
    for value in z:
        top = max(top, abs(value))
        total = total + value
    wide = 0
    mean = total / z.size
    for k in range(z.size):
        wide += abs(z[k]) > (0.25 if crowded else 0.15) * top
        part += z[k] - mean
        if k < z.size - 1:  # how surely the samples so far differ from those that follow
            contrast = max(contrast, part * part * z.size / ((k + 1) * (z.size - k - 1)))
        scatter += (z[k] - mean) ** 2
    flat = contrast < 2.8**2 and scatter < 2.5 * z.size
    return wide > LONGEST_RUN and (not crowded or z.size > 2 * LONGEST_RUN or flat)
