"""What every route does around an estimator: it hides untrusted samples, and limits the fill."""

from collections.abc import Callable

import numpy as np

from xgeb.arrays import DEFAULT_FILL, Array, float_type
from xgeb.series.outputs import AxisJob, GapLimit, Selection
from xgeb.settings import Settings

Estimator = Callable[[Array, Array | None], Array]  # from a block and its sigma to the job's fields

CLOCK_JITTER = 1e-6  # of `max_gap`: times that were stored as floats are not exact
MOST_MARKERS = 3  # distinct values that may stand for missing data
ROUNDING = 1e-3  # in turns: a file may round the ends of one outwards


def denoise_trusted(
    estimator: Estimator,
    block: Array,
    sigma: Array | None,
    trusted: Array | None,
    job: AxisJob,
    axis: int,
) -> Array:
    """Return the job's fields, to which only the trusted samples have contributed.

    `trusted` broadcasts against the block. None trusts all.
    """
    samples = hide(block, trusted)
    if job.settings.checks_period:
        _check_period(samples, job.settings, axis)
    packed = estimator(samples, sigma)
    fields = job.split(packed, axis)
    if job.gap_limit is not None:
        _empty_long_gaps(fields, samples, job.gap_limit, job.segments, axis)
    if samples is not block:
        restore(fields, block, trusted)
    return packed


def hide(block: Array, trusted: Array | None) -> Array:
    """Return the block with a gap at each untrusted sample; the block itself if it has none."""
    if trusted is None or trusted.all():
        return block
    samples = block.astype(float_type(block.dtype))
    np.copyto(samples, np.nan, where=~trusted)
    return samples


def untrusted(block: Array, trusted: Array | None) -> Array:
    """Return where the block has a sample that is not trusted. A gap is no sample."""
    if trusted is None:
        return np.zeros((), bool)
    return np.asarray(~trusted & np.isfinite(block) & (block != np.float32(DEFAULT_FILL)))


def restore(fields: dict[str, Array], block: Array, trusted: Array | None) -> None:
    """Give back the untrusted samples that were not filled. Other fields stay as at a gap."""
    hidden = untrusted(block, trusted)
    if "filled" in fields:
        hidden = hidden & (fields["filled"] == 0)
    if "denoised" in fields:
        np.copyto(fields["denoised"], block, where=hidden)
    if "residual" in fields:
        np.copyto(fields["residual"], 0, where=hidden)


def _empty_long_gaps(
    fields: dict[str, Array],
    samples: Array,
    limit: GapLimit,
    segments: tuple[Selection, ...],
    axis: int,
) -> None:
    """Undo the fill of each gap that is too long, as a whole."""
    present = np.moveaxis(np.isfinite(samples) & (samples != DEFAULT_FILL), axis, -1)
    too_long = np.zeros_like(present)
    for segment in segments:
        lengths = _gap_lengths(present[..., segment], limit.positions[segment])
        too_long[..., segment] = ~(lengths <= limit.longest * (1 + CLOCK_JITTER))
    too_long = np.moveaxis(too_long, -1, axis) & (fields["filled"] > 0)
    fields["filled"][too_long] = 0
    for name in ("denoised", "stderr", "local_sigma"):
        if name in fields:
            fields[name][too_long] = np.nan


def _gap_lengths(present: Array, positions: Array) -> Array:
    """Return the distance between the samples on either side of each place, or the record's end."""
    places = np.arange(positions.size, dtype=np.int32)
    before = np.maximum.accumulate(np.where(present, places, 0), axis=-1)
    later = np.where(present, places, places[-1:])[..., ::-1]
    after = np.minimum.accumulate(later, axis=-1)[..., ::-1]
    return np.asarray(abs(positions[after] - positions[before]))


def _check_period(samples: Array, settings: Settings, axis: int) -> None:
    """Refuse series that lie in no one turn, since wrapping would move them by whole periods."""
    period = settings.period or 0.0
    starts = [0.0, 1.0, -period / 2]  # days and months are counted from 1
    low, high = settings.bounds
    if low is not None:
        starts.append(low)
    elif high is not None:
        starts.append(high - period)
    slack = ROUNDING * period
    rows = np.atleast_2d(np.moveaxis(samples, axis, -1))
    is_sample = np.isfinite(rows) & (rows != DEFAULT_FILL)
    beyond = [is_sample & ((rows < at - slack) | (rows > at + period + slack)) for at in starts]
    suspects = np.logical_and.reduce([outside.any(axis=-1) for outside in beyond])
    for index in map(tuple, np.argwhere(suspects)):
        series = rows[index]
        if not any(_are_markers(series[outside[index]], period) for outside in beyond):
            values = series[is_sample[index]]
            raise ValueError(
                f"period={period:g} is the full turn of a circular quantity, such as a direction, "
                f"and values from {values.min():.4g} to {values.max():.4g} "
                "do not fit in one. It is not the length of a cycle: cycles are found without any "
                "option, so leave it out."
            )


def _are_markers(beyond: Array, period: float) -> bool:
    """Return whether the values beyond a turn are few, and far from it, as -9999 is."""
    return np.unique(beyond).size <= MOST_MARKERS and bool(abs(beyond).min() > 2 * period)
