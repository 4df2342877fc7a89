"""Outliers that no estimator may see: fill values that no attribute declares, and absurd numbers.

Left among the samples they would ruin their neighbours. They are set aside as gaps, and put back as
they were. Spikes, which are measurements gone wrong, are the subject of `noise/spikes.py`.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array, take_rows
from xgeb.compiled.jit import inlined, kernel
from xgeb.series.tile import Tile
from xgeb.settings import Settings

SHORTEST = 16  # samples; no shorter series is denoised
FEWEST_ORDINARY = 8  # samples, for their range to mean something
FAR = 1.5  # times the range of the ordinary samples, beyond that range
FEW = 3  # far values. Where there are more, they may be a second state of the signal.
MOST_FILL_VALUES = 16  # different ones in a series
# With `despike`, a value this near and this rare is a spike that hit the sensor's limit.
CLIPPED = 15.0  # ranges of the ordinary samples
RARE = 0.03  # of the samples
# A value is absurd if its round-off is this share of the others' range, or it is this many away.
ROUND_OFF = 1e-4
ABSURD = 1e8
HUGE = 1e307  # as good as infinite, for a quarter of a value

# Among neighbours, the limits are closer, since a value would spread to other series.
UNUSUAL = 100  # times a series' usual distance from its median
OUT_OF_SCALE = 1e9  # noise levels from the window's middle, or times its typical noise level


@dataclasses.dataclass
class Outliers:
    """The values that were set aside, and their places in the tile."""

    rows: Array
    columns: Array
    values: Array
    absurd: Array  # whether the value is merely absurd, and no fill value

    def put_back(self, out: Array) -> None:
        out[self.rows, self.columns] = self.values

    def replace_absurd(self, out: Array, active: Array) -> "Outliers":
        """Interpolate the estimate over the absurd values, and return those."""
        chosen = self.absurd & active[self.rows]
        for r in np.unique(self.rows[chosen]):
            places = self.columns[chosen & (self.rows == r)]
            known = np.isfinite(out[r])
            known[self.columns[self.rows == r]] = False
            out[r, places] = np.interp(places, np.flatnonzero(known), out[r, known])
        return take_rows(self, chosen)


def tile_without_outliers(
    raw: Array, sigma: Array | None, settings: Settings
) -> tuple[Tile, Outliers | None]:
    """Return the tile of the ordinary samples. Outliers become NaN in `raw`."""
    tile = Tile.drop_gaps(raw)
    drowning = _drowning(raw, sigma) if settings.weights_samples else np.zeros((len(raw), 1), bool)
    rows = np.flatnonzero(tile.may_have_outliers | drowning.any(axis=1))
    rows = rows[tile.lengths[rows] >= SHORTEST]
    if not rows.size:
        return tile, None
    values = raw[rows]
    fill, absurd = _classify(values, tile.lengths[rows], settings.despike)
    if settings.period is not None:  # on a circle, no reading is far from the others
        fill &= abs(values) > settings.period
    if settings.noise == "counts":
        fill &= values != 0
    some, columns = np.nonzero(fill | absurd | drowning[rows])
    if not some.size:
        return tile, None
    found = Outliers(rows[some], columns, values[some, columns], ~fill[some, columns])
    raw[found.rows, found.columns] = np.nan
    return Tile.drop_gaps(raw), found


def _drowning(raw: Array, sigma: Array | None) -> Array:
    """Return the samples whose known noise is so large that its round-off would reach others."""
    if sigma is None or sigma.shape[1] <= 1:
        return np.zeros((len(raw), 1), bool)
    found = np.zeros(raw.shape, bool)
    largest = np.fmax.reduce(sigma, axis=1) / OUT_OF_SCALE
    for r in np.flatnonzero(largest > np.fmin.reduce(sigma, axis=1)):
        known = np.isfinite(raw[r]) & (sigma[r] > 0)
        if known.any():
            usual = np.quantile(sigma[r, known], 0.25, method="lower")
            distance = abs(raw[r] - np.median(raw[r, known & (sigma[r] <= usual)]))
            found[r] = np.minimum(sigma[r], distance) / OUT_OF_SCALE > usual
    return found


def _classify(values: Array, lengths: Array, despike: bool) -> tuple[Array, Array]:
    """Return which values are fill values, and which are absurd."""
    fill_values = np.full((lengths.size, MOST_FILL_VALUES), np.nan)
    limits = np.empty((lengths.size, 2))
    absurd = min(ROUND_OFF / float(np.finfo(values.dtype).eps), ABSURD)
    distinct, counts = np.empty((2, values.shape[1]))
    _find(np.sort(values), lengths, absurd, despike, distinct, counts, fill_values, limits)
    is_fill = np.zeros(values.shape, bool)
    for k in range(np.isfinite(fill_values).sum(axis=1).max()):
        is_fill |= values == fill_values[:, k, None]
    return is_fill, (values < limits[:, :1]) | (values > limits[:, 1:])


@kernel
def _find(
    ordered: Array,
    lengths: Array,
    absurd: float,
    despike: bool,
    values: Array,
    counts: Array,
    fill_values: Array,
    limits: Array,
) -> None:
    """Write each series' fill values, and the limits beyond which any value is absurd."""
    for r in range(lengths.size):
        n = 0
        for i in range(lengths[r]):
            if i == 0 or ordered[r, i] != ordered[r, i - 1]:
                values[n] = ordered[r, i] / 4  # a quarter, so that no difference overflows
                counts[n] = 0
                n += 1
            counts[n - 1] += 1
        low, high = _ordinary(values, n)
        extent = values[high] - values[low]
        ordinary = 0.0
        for k in range(low, high + 1):
            ordinary += counts[k]
        reach = min(absurd * extent, HUGE) if ordinary >= FEWEST_ORDINARY else HUGE
        limits[r, 0] = 4 * (values[low] - reach)
        limits[r, 1] = 4 * (values[high] + reach)
        if ordinary < FEWEST_ORDINARY:
            continue
        few = n - (high - low + 1) <= FEW
        found = 0
        for k in range(n):
            distance = max(values[low] - values[k], values[k] - values[high])
            if distance <= 0 or found == MOST_FILL_VALUES:
                continue
            if counts[k] > 1 or _is_customary(4 * values[k]):
                clipped = despike and distance < CLIPPED * extent and counts[k] < RARE * lengths[r]
                if (few or _stands_apart(values, n, k, extent)) and not clipped:
                    fill_values[r, found] = 4 * values[k]
                    found += 1


@inlined
def _is_customary(value: float) -> bool:
    """Return whether a value is all nines, as -99 and 999.9 are, or the end of 16 bits."""
    size = abs(value)
    if not 99 <= size < 1e7:  # float32 holds seven nines
        return False
    power = 10.0 ** np.ceil(np.log10(size))
    short = power - size
    off = min(abs(short - 1), abs(short - 0.1), abs(short - 0.01))
    all_nines = off <= 6e-8 * power  # within the round-off of float32
    return bool(all_nines or size == 32767 or size == 32768 or size == 65535)


@inlined
def _stands_apart(values: Array, n: int, k: int, extent: float) -> bool:
    below = k == 0 or values[k] - values[k - 1] > extent
    return bool(below and (k == n - 1 or values[k + 1] - values[k] > extent))


@inlined
def _ordinary(values: Array, n: int) -> tuple[int, int]:
    """Return the ends of the densest half of the values, grown until a far jump stops it."""
    half = max(n // 2, 1)
    low = 0
    for k in range(n - half):
        if values[k + half] - values[k] < values[low + half] - values[low]:
            low = k
    high = low + half
    while True:
        reach = FAR * (values[high] - values[low])
        if low > 0 and values[low] - values[low - 1] <= reach:
            low -= 1
        elif high < n - 1 and values[high + 1] - values[high] <= reach:
            high += 1
        else:
            return low, high


def within_reach_of_neighbours(data: Array, valid: Array, sigma: Array) -> Array:
    """Return `valid` without the values so far out that they would drown other series.

    The series lie along the last axis, and `sigma` has a noise level for each.
    """
    halves = np.where(valid, data / 2, np.nan)  # their differences cannot overflow
    extent = np.fmax.reduce(halves, axis=-1) - np.fmin.reduce(halves, axis=-1)
    wide = extent / UNUSUAL > sigma
    valid = valid.copy()
    if wide.any():
        distance = abs(halves[wide] - np.nanmedian(halves[wide], axis=-1, keepdims=True))
        usual = np.maximum(np.nanquantile(distance, 0.9, axis=-1), sigma[wide])
        valid[wide] &= distance / UNUSUAL <= usual[:, None]
    if valid.any():
        middle, typical = typical_value_and_sigma(data, valid, sigma)
        valid &= abs(halves - middle / 2) / OUT_OF_SCALE < typical
        valid &= ((sigma / OUT_OF_SCALE < typical) & (sigma > typical / OUT_OF_SCALE))[..., None]
    return valid


def typical_value_and_sigma(data: Array, valid: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the medians of the series' first samples, and of their noise levels."""
    used = valid.any(axis=-1)
    firsts = np.take_along_axis(data, valid.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    value = np.quantile(firsts[used], 0.5, method="lower")
    return value, np.quantile(sigma[used], 0.5, method="lower")
