"""Wild values: markers of missing data that no attribute declares, and absurd lone numbers.

Left among the samples they would ruin their neighbours. They are set aside as gaps, and put back as
they were.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.compiled.workspace import Workspace
from xgeb.options import Settings
from xgeb.series.tile import Tile

FAR = 1.5  # times the range of the ordinary samples, beyond that range
FEW = 3  # far values. Where there are more, they may be a second state of the signal.
# With `despike`, a value this near and this rare is a spike that hit the sensor's limit.
CLIPPED, RARE = 15.0, 0.03
MOST = 16  # markers in one series


@dataclasses.dataclass
class Wild:
    """The values that were set aside, and their places in the tile."""

    rows: Array
    columns: Array
    values: Array
    lone: Array  # whether the value is merely absurd, and no marker

    def put_back(self, out: Array) -> None:
        out[self.rows, self.columns] = self.values

    def fill_lone(self, out: Array, active: Array) -> "Wild":
        """Interpolate the estimate over the absurd values; return those places."""
        chosen = self.lone & active[self.rows]
        for r in np.unique(self.rows[chosen]):
            places, known = self.columns[chosen & (self.rows == r)], np.isfinite(out[r])
            known[self.columns[self.rows == r]] = False
            out[r, places] = np.interp(places, np.flatnonzero(known), out[r, known])
        return Wild(*(part[chosen] for part in vars(self).values()))


def condense_without_wild(
    raw: Array, settings: Settings, space: Workspace
) -> tuple[Tile, Wild | None]:
    """Return the tile of the ordinary samples. Wild ones become NaN in `raw`."""
    tile = Tile.condense(raw, space)
    rows = np.flatnonzero(tile.hollow & (tile.lengths >= 16))
    if not rows.size:
        return tile, None
    values = np.where(tile.present[rows], raw[rows], np.nan)
    marked, absurd = _judge(values, tile.lengths[rows], settings.despike)
    if settings.period is not None:  # on a circle, no reading is far from the others
        marked &= abs(values) > settings.period
    if settings.noise == "counts":
        marked &= values != 0
    some, columns = np.nonzero(marked | absurd)
    if not some.size:
        return tile, None
    wild = Wild(rows[some], columns, values[some, columns], ~marked[some, columns])
    raw[wild.rows, wild.columns] = np.nan
    return Tile.condense(raw, space), wild


def _judge(values: Array, lengths: Array, despike: bool) -> tuple[Array, Array]:
    """Return which values are markers, and which are absurd."""
    markers, limits = np.full((lengths.size, MOST), np.nan), np.empty((lengths.size, 2))
    # Farther out than this, a value's round-off is a ten-thousandth of the others' range.
    absurd = min(1e-4 / float(np.finfo(values.dtype).eps), 1e8)
    scratch = np.empty((2, values.shape[1]))
    _find(np.sort(values), lengths, absurd, despike, scratch, markers, limits)
    marked = np.zeros(values.shape, bool)
    for column in markers.T[: np.isfinite(markers).sum(axis=1).max()]:
        marked |= values == column[:, None]
    return marked, (values < limits[:, :1]) | (values > limits[:, 1:])


@kernel
def _find(
    ordered: Array,
    lengths: Array,
    absurd: float,
    despike: bool,
    scratch: Array,
    markers: Array,
    limits: Array,
) -> None:
    """Write each series' markers, and the limits beyond which any value is absurd."""
    values, counts = scratch[0], scratch[1]  # of the distinct values; a quarter, against overflow
    for r in range(lengths.size):
        n = 0
        for i in range(lengths[r]):
            if i == 0 or ordered[r, i] != ordered[r, i - 1]:
                values[n], counts[n], n = ordered[r, i] / 4, 0, n + 1
            counts[n - 1] += 1
        low, high = _ordinary(values, n)
        extent, found, ordinary = values[high] - values[low], 0, 0.0
        for k in range(low, high + 1):
            ordinary += counts[k]
        reach = min(absurd * extent, 1e307) if ordinary >= 8 else 1e307
        limits[r, 0], limits[r, 1] = 4 * (values[low] - reach), 4 * (values[high] + reach)
        for k in range(n if ordinary >= 8 else 0):
            distance = max(values[low] - values[k], values[k] - values[high])
            if distance > 0 and found < MOST and (counts[k] > 1 or _is_customary(4 * values[k])):
                few = n - (high - low + 1) <= FEW
                clipped = despike and distance < CLIPPED * extent and counts[k] < RARE * lengths[r]
                if (few or _stands_apart(values, n, k, extent)) and not clipped:
                    markers[r, found], found = 4 * values[k], found + 1


@inlined
def _is_customary(value: float) -> bool:
    """Return whether a value is all nines, as -99 and 999.9 are, or the end of 16 bits."""
    size = abs(value)
    if not 99 <= size < 1e7:
        return False
    power = 10.0 ** np.ceil(np.log10(size))
    short = power - size
    off = min(abs(short - 1), abs(short - 0.1), abs(short - 0.01))
    return bool(off <= 6e-8 * power or size == 32767 or size == 32768 or size == 65535)


@inlined
def _stands_apart(values: Array, n: int, k: int, extent: float) -> bool:
    below = k == 0 or values[k] - values[k - 1] > extent
    return bool(below and (k == n - 1 or values[k + 1] - values[k] > extent))


@inlined
def _ordinary(values: Array, n: int) -> tuple[int, int]:
    """Return the ends of the densest half of the values, grown until a far jump stops it."""
    half, low = max(n // 2, 1), 0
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
