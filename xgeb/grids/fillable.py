"""Which samples of a window help to fill its gaps, and which gaps they reach."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xgeb.arrays import Array
from xgeb.filling.series import is_smooth
from xgeb.grids.joint import FEWEST_STEPS
from xgeb.grids.per_series import Fields
from xgeb.series.fill import HELD
from xgeb.series.outliers import tile_without_outliers, within_reach_of_neighbours
from xgeb.series.outputs import Status
from xgeb.settings import Settings

CLOUD_STEPS = 5  # for which a cloud may hide a whole window; more would fill more of an outage
NEAR_LIMIT = 0.01  # of a series' range
RESTING = 0.25  # of the samples; a sine is that near to its two limits for half as many
EVENT_SAMPLES = 4  # one more than `despike` takes for a spike
USUAL = 0.9  # the quantile of a series' changes that gives its size; sunshine is 0 half of the time


class Samples(NamedTuple):
    """A window's samples, but for fill values and outliers, by what their series are like."""

    helpful: Array  # those to estimate from
    constant: Array  # of series that never change
    abrupt: Array  # of series such as rain and switches, which are not filled


def classify(fields: Fields, data: Array, settings: Settings) -> Samples:
    """Sort the samples. The denoising has judged only the series in which it found noise."""
    helpful = np.isfinite(data) & np.isfinite(fields["local_sigma"])
    constant = np.zeros_like(helpful)
    abrupt = np.zeros_like(helpful)
    others = (fields["status"][..., 0] != Status.DENOISED) & np.isfinite(data).any(axis=-1)
    if others.any():
        rows = data[others]
        shape = rows.shape
        if data.shape[-1] < FEWEST_STEPS:  # too short to be judged one by one
            rows = rows.reshape(1, -1)
        tile_without_outliers(rows, None, settings)  # they become NaN
        rows[np.isinf(rows)] = np.nan
        is_sample = np.isfinite(rows)
        is_flat = np.fmin.reduce(rows, axis=-1) == np.fmax.reduce(rows, axis=-1)
        is_constant = is_flat & (is_sample.sum(axis=-1) >= FEWEST_STEPS)
        is_abrupt = ~is_flat & np.array([_is_abrupt(row) for row in rows])
        constant[others] = (is_sample & is_constant[:, None]).reshape(shape)
        abrupt[others] = (is_sample & is_abrupt[:, None]).reshape(shape)
        helpful[others] = (is_sample & ~(is_constant | is_abrupt)[:, None]).reshape(shape)
    return Samples(_without_outliers(data, helpful, fields["local_sigma"]), constant, abrupt)


def _is_abrupt(row: Array) -> bool:
    """Return whether a series jumps, and between its jumps rests at a limit or keeps its value.

    One that is merely rough may be weather, which its neighbours can tell.
    """
    steps = np.flatnonzero(np.isfinite(row))
    if steps.size < 3 or not row[steps].any():
        return False
    values = row[steps].astype(float) / abs(row[steps]).max()
    holds = np.mean(np.diff(values) == 0) >= HELD
    if steps.size < FEWEST_STEPS:
        return bool(holds)
    to_limit = np.minimum(values - values.min(), values.max() - values)
    rests = np.mean(to_limit <= NEAR_LIMIT * np.ptp(values)) > RESTING
    return bool(holds or rests) and not is_smooth(steps.astype(float), values)


def _without_outliers(data: Array, valid: Array, local_sigma: Array) -> Array:
    """Leave out what would drown the other series.

    A series is judged by its changes where those exceed its noise, which may be mere round-off.
    """
    halves = np.where(valid, data / 2, 0)  # their differences cannot overflow
    distance = abs(halves - cell_median(halves, valid))
    size = np.maximum(_cell_quantile(distance, valid, USUAL), _largest_lasting(distance, valid))
    sigma = np.maximum(cell_median(local_sigma, valid), size)
    if not sigma[valid.any(axis=-1)].all():
        sigma = np.where(sigma > 0, sigma, cell_median(distance, valid & (distance > 0)))
    if not sigma.any():
        return valid
    sigma = np.where(sigma > 0, sigma, np.quantile(sigma[sigma > 0], 0.5, method="lower"))
    return within_reach_of_neighbours(data, valid, sigma[..., 0])


def _largest_lasting(distance: Array, valid: Array) -> Array:
    """Return the largest distance that each series keeps for longer than a spike, as in a flood."""
    samples_first = np.argsort(~valid, axis=-1, kind="stable")
    joined = np.take_along_axis(np.where(valid, distance, 0), samples_first, axis=-1)
    lasting = ndimage.minimum_filter1d(joined, EVENT_SAMPLES, mode="constant")
    return np.asarray(lasting.max(axis=-1, keepdims=True))


def within_reach(valid: Array, is_part: bool) -> Array:
    """Return the places between a series' samples, and beyond them where neighbours have samples.

    A window that `is_part` of a grid cannot see its other neighbours. If it has wide clouds, it
    takes a few steps without a sample for one more cloud.
    """
    used = valid.any(axis=-1, keepdims=True)
    started = np.logical_or.accumulate(valid, axis=-1)
    goes_on = np.logical_or.accumulate(valid[..., ::-1], axis=-1)[..., ::-1]
    samples = valid.sum(axis=tuple(range(valid.ndim - 1)))
    has_neighbours = samples > 0
    if is_part and (2 * samples[has_neighbours] < used.sum()).any():
        has_neighbours = ndimage.binary_dilation(has_neighbours, iterations=CLOUD_STEPS)
    return np.asarray(used & ((started & goes_on) | has_neighbours))


def cell_median(values: Array, valid: Array) -> Array:
    """Return each cell's median of its valid and finite values, or 0 if it has none."""
    return _cell_quantile(values, valid, 0.5)


def _cell_quantile(values: Array, valid: Array, share: float) -> Array:
    counted = valid & np.isfinite(values)
    count = counted.sum(axis=-1, keepdims=True)
    ordered = np.sort(np.where(counted, values, np.inf), axis=-1)
    rank = (share * count).astype(int)
    return np.where(count > 0, np.take_along_axis(ordered, rank, axis=-1), 0)
