"""A few series in a form fit for kernels: in rows, without gaps, centred and scaled."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from xgeb.arrays import DEFAULT_FILL, Array, valid_mask
from xgeb.compiled import workspace
from xgeb.compiled.jit import ZERO, strict_helper, strict_kernel
from xgeb.compiled.rows import SUM_LENGTH
from xgeb.compiled.simd import (
    VECTOR,
    broadcast,
    load_upto,
    maximum,
    minimum,
    prefetch,
    reduce_add,
    reduce_max,
    reduce_min,
    store_upto,
    where,
)
from xgeb.noise import counts, quantisation
from xgeb.noise.model import FLOOR, Noise, Samples
from xgeb.series import circular
from xgeb.settings import Settings

EXACT = 1e-8  # of the smallest other variance: what stands for a known sigma of 0
GLANCE = 256  # samples; most series fill their range within so few


@dataclasses.dataclass
class Tile:
    """Row r of `x` holds the `lengths[r]` samples of a series, and then zeros.

    They are measured from `offset[r]`, in units of `scale[r]`.
    """

    raw: Array  # the series as they were given, with NaN at every gap
    x: Array
    lengths: Array
    scale: Array
    offset: Array
    extremes: Array  # the lowest and the highest sample of each series
    repeats: Array  # samples equal to the one before
    may_have_outliers: Array  # whether a wide part of the series' range holds no sample

    @classmethod
    def drop_gaps(cls, raw: Array) -> "Tile":
        """Drop the gaps from each row of `raw`. What is left keeps its noise white.

        Infinities and NetCDF's default fill value are gaps too, and become NaN in `raw`.
        """
        rows = len(raw)
        tile = cls(
            raw,
            x=workspace.empty(raw.shape, raw.dtype),
            lengths=np.zeros(rows, np.int64),
            scale=np.ones(rows),
            offset=np.zeros(rows),
            extremes=np.zeros((rows, 2), raw.dtype),
            repeats=np.zeros(rows, np.int64),
            may_have_outliers=np.zeros(rows, bool),
        )
        if raw.size:
            tiny = float(np.finfo(raw.dtype).tiny)
            found = tile.scale, tile.offset, tile.extremes, tile.repeats, tile.may_have_outliers
            _drop_gaps(raw, tiny, tile.x, tile.lengths, *found)
        return tile

    @functools.cached_property
    def present(self) -> Array:
        """Where `raw` has samples."""
        return np.asarray(~np.isnan(self.raw))

    @functools.cached_property
    def valid(self) -> Array:
        """Where `x` has samples."""
        return valid_mask(self.lengths, self.x.shape[1])

    def pack(self, like_raw: Any) -> Array:
        """Drop the same gaps from another array."""
        packed = np.zeros(self.x.shape)
        packed[self.valid] = np.broadcast_to(like_raw, self.raw.shape)[self.present]
        return packed

    def unpack(self, like_x: Array) -> Array:
        """Put the gaps back into another array."""
        unpacked = np.full(self.raw.shape, np.nan)
        unpacked[self.present] = like_x[self.valid]
        return unpacked

    def subtract(self, residual: Array, active: Array, in_range: bool) -> Array:
        """Return the active series less their residual, and the others, with their gaps back.

        If `in_range`, no result lies outside the range of its series' samples.
        """
        out = workspace.empty(self.raw.shape, self.raw.dtype)
        limits = self.extremes.copy()
        if not in_range:
            limits[:] = -np.inf, np.inf
        _subtract(self.raw, residual, self.lengths, np.where(active, self.scale, 0), limits, out)
        return out

    def samples(self, sigma: Array | None, settings: Settings) -> Samples:
        """Return what the estimators take. `sigma` has a value for each series, or each step."""
        closely = settings.noise != "white" or settings.despike
        rounding = quantisation.survey(self.x, self.lengths, self.repeats, closely)
        if settings.noise == "counts":
            counts.check(self.raw)
            rounding.step = 1 / self.scale
        if settings.period is not None and self.x.size:
            self.x[:] = circular.unwrap(self.x, self.valid, self.scale, settings.period)
        known = None if sigma is None else self._known_noise(sigma, settings.weights_samples)
        return Samples(self.x, self.lengths, None, self.scale, self.offset, None, rounding, known)

    def _known_noise(self, sigma: Array, weighted: bool) -> Noise:
        by_step = sigma.shape[1] > 1
        sigma = self.pack(sigma) if by_step else np.where(self.lengths[:, None], sigma, 0)
        bad = sigma[~(np.isfinite(sigma) & (sigma >= 0))]
        if bad.size:
            raise ValueError(
                f"sigma is {bad[0]} where the data have a value. It must be finite and not "
                "negative: fill it with sigma.fillna(...), or mask the data there."
            )
        largest = sigma.max(axis=1, initial=0)
        if not by_step:
            return Noise.constant(largest / self.scale)
        variances = (sigma / np.where(largest > 0, largest, 1)[:, None]) ** 2
        varies = ((variances < 1) & self.valid).any(axis=1)
        floor = FLOOR
        if weighted:  # a huge sigma, as for a gap, must not drown the others
            least = variances.min(axis=1, where=variances > 0, initial=1, keepdims=True)
            variances = np.maximum(variances, EXACT * least) * self.valid
            floor = float(np.finfo(float).tiny)
        else:
            variances = variances.astype(self.x.dtype)
        noise = Noise.from_variances(variances, self.lengths, largest / self.scale, floor)
        noise.varies &= varies
        return noise


@strict_kernel
def _drop_gaps(
    raw: Array,
    tiny: float,
    x: Array,
    lengths: Array,
    scale: Array,
    offset: Array,
    extremes: Array,
    repeats: Array,
    may_have_outliers: Array,
) -> None:
    width = raw.shape[1]
    for r in range(len(raw)):
        row = raw[r]
        packed = x[r]
        n = width
        low, high, whole, repeats[r] = _survey(row, n)
        if not whole:
            n = _compress(row, packed)
            row = packed
            low, high, _, repeats[r] = _survey(row, n)
        lengths[r] = n
        extremes[r, 0] = low
        extremes[r, 1] = high
        offset[r] = row[0] if n else 0
        if not low < high:
            n = ZERO
        else:
            # A median of three, so that one outlier cannot move it.
            a = row[n // 4]
            b = row[n // 2]
            c = row[n - 1 - n // 4]
            centre = maximum(minimum(a, b), minimum(maximum(a, b), c))
            rough = 1 / _power_of_two(maximum(abs(low), abs(high)), tiny)
            offset[r] = centre
            scale[r] = _power_of_two(_half_distance(row, n, centre, rough), tiny)
            factor = 1 / scale[r]
            shift = centre * factor
            for i in range(0, n, VECTOR):
                prefetch(row, width + i)  # the next series
                prefetch(packed, width + i)
                store_upto(packed, i, n, load_upto(row, i, n, 0) * factor - shift)
            lowest = low * factor - shift
            highest = high * factor - shift
            may_have_outliers[r] = _has_empty_band(packed, n, lowest, highest)
        for i in range(n, width, VECTOR):
            store_upto(packed, i, width, broadcast(raw.dtype.type(0)))


@strict_helper
def _survey(x: Array, n: Any) -> tuple[Any, Any, bool, Any]:
    """Return the range of x[:n], whether it is without gaps, and the number of repeated samples."""
    low = high = broadcast(x[0])
    gaps = broadcast(x.dtype.type(0))
    one = broadcast(x.dtype.type(1))
    repeats = 0.0
    for start in range(0, n, SUM_LENGTH):
        same = broadcast(x.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            values = load_upto(x, i, n, x[0])
            low = minimum(low, values)
            high = maximum(high, values)
            gaps = where(values == DEFAULT_FILL, one, where(abs(values) < np.inf, gaps, one))
            same = where(values == load_upto(x, i + 1, n, np.nan), same + one, same)
        repeats += reduce_add(same)
    return reduce_min(low), reduce_max(high), reduce_max(gaps) == 0, np.int64(repeats)


@strict_helper
def _compress(row: Array, packed: Array) -> Any:
    """Make each gap NaN, copy the samples to the start of `packed`, and return their number."""
    real = row.dtype.type
    k = np.uint64(0)
    for i in range(row.size):  # no branch: scattered gaps cannot be predicted
        is_sample = (abs(row[i]) < real(np.inf)) & (row[i] != real(DEFAULT_FILL))
        packed[k] = row[i]
        row[i] = row[i] if is_sample else real(np.nan)
        k += np.uint64(is_sample)
    return np.int64(k)


@strict_helper
def _half_distance(x: Array, n: int, centre: Any, factor: float) -> float:
    """Return half the mean distance of x[:n] from the centre. `factor` keeps the sums in range."""
    total = 0.0
    for start in range(0, n, SUM_LENGTH):
        subtotal = broadcast(x.dtype.type(0))
        for i in range(start, minimum(start + SUM_LENGTH, n), VECTOR):
            subtotal += abs(load_upto(x, i, n, centre) * factor - centre * factor)
        total += reduce_add(subtotal)
    return total * (0.5 / n) / factor


@strict_helper
def _power_of_two(size: float, tiny: float) -> float:
    """Return a power of two near `size`. It scales exactly, and keeps later steps from overflow."""
    _, exponent = math.frexp(minimum(maximum(size, 4 * tiny), 0.25 / tiny))
    return math.ldexp(1.0, exponent)


@strict_helper
def _has_empty_band(x: Array, n: int, low: float, high: float) -> bool:
    """Return whether any of three bands across the range is empty, as beside an outlier.

    Each is an eighth of the range wide. This spares most series the sorting in `outliers.py`.
    """
    middle = (low + high) / 2
    reach = (high - low) / 16
    below = within = above = broadcast(x.dtype.type(np.inf))
    for start in range(0, n, GLANCE):
        for i in range(start, minimum(start + GLANCE, n), VECTOR):
            values = load_upto(x, i, n, np.inf) - middle
            below = minimum(below, abs(values + 3 * reach))
            within = minimum(within, abs(values))
            above = minimum(above, abs(values - 3 * reach))
        if reduce_min(below) < reach and reduce_min(within) < reach and reduce_min(above) < reach:
            return False
    return True


@strict_kernel
def _subtract(
    raw: Array, residual: Array, lengths: Array, scale: Array, limits: Array, out: Array
) -> None:
    width = raw.shape[1]
    for r in range(len(raw)):
        row = raw[r]
        part = residual[r]
        result = out[r]
        if lengths[r] < width:  # put the gaps back
            k = np.uint64(0)
            for i in range(width):
                result[i] = part[k]
                k += np.uint64(not np.isnan(row[i]))
            part = result
        factor = raw.dtype.type(scale[r])
        for i in range(0, width, VECTOR):
            values = load_upto(row, i, width, 0) - factor * load_upto(part, i, width, 0)
            values = where(values < limits[r, 0], limits[r, 0], values)  # false for a NaN
            values = where(values > limits[r, 1], limits[r, 1], values)
            store_upto(result, i, width, values)
