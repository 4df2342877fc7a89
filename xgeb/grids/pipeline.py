"""What happens to a window of neighbouring series, from top to bottom.

A window knows nothing of the cells outside it. That is why no result depends on the chunks.
"""

import dataclasses

import numpy as np

from xgeb.arrays import Array, float_type, replace_at, rounded_inwards
from xgeb.diagnostics.advice import Advice
from xgeb.grids import combination, despiking, duplicates, gap_filling, map_floor, per_series
from xgeb.grids.blas import serial_blas
from xgeb.grids.joint import FEWEST_STEPS
from xgeb.grids.per_series import Fields
from xgeb.series import circular, results
from xgeb.series.block import denoise_block
from xgeb.series.outliers import within_reach_of_neighbours
from xgeb.series.outputs import PER_SAMPLE, AxisJob, Status
from xgeb.settings import Settings

ORDERED = 4.0  # standard errors by which adjacent cells must be more alike than distant ones


def denoise_window(data: Array, known_sigma: Array | None, job: AxisJob) -> Fields:
    """Return the job's fields for a window with the axes (cells..., step)."""
    if known_sigma is None and per_series.are_photon_counts(data, job.settings):
        job = dataclasses.replace(job, settings=dataclasses.replace(job.settings, noise="counts"))
    settings = job.settings
    if data.shape[-1] < FEWEST_STEPS:
        axis = _axis_to_denoise_along(data, known_sigma is not None or settings.noise == "counts")
        if axis is not None:
            return _denoise_along(axis, data, known_sigma, job)

    # 1. Denoise each series by itself. That also gives a first noise level.
    fields = per_series.denoise(data, known_sigma, job)
    sigma = per_series.initial_sigma(fields, known_sigma, settings)

    # 2. Choose the samples that take part: no gaps, fill values, outliers or duplicate series.
    valid = _has_noise_level(data, fields, sigma, settings)
    largest = np.fmax.reduce(sigma, axis=-1, keepdims=True)
    valid = within_reach_of_neighbours(data, valid, largest[..., 0])
    sigma = np.where(np.isnan(sigma), np.fmin.reduce(sigma, axis=-1, keepdims=True), sigma)
    originals = {}
    if settings.noise != "counts":  # sparse counts are often the same by chance
        originals = duplicates.exact(data, valid)
        for duplicate in originals:
            valid[duplicate] = False
        valid[duplicates.rescaled(data, valid, largest[..., 0])] = False

    # 3. Denoise the series jointly, and blend that with their own estimates by SURE.
    if valid.any(axis=-1).sum() > 1:
        window = combination.Window(
            data=data,
            valid=valid,
            own=fields,
            own_slopes=per_series.slopes(data, known_sigma, job, fields),
            sigma=sigma,
            noise_model=per_series.noise_model(fields, known_sigma, settings),
            period=settings.period,
        )
        if settings.despike:
            fields = despiking.blend_without_spikes(window)
        else:
            fields = combination.blend_with_joint_estimate(window)

        # 4. Keep the result within its limits, and give duplicates their original's results.
        if settings.noise != "counts":  # a rare count does lie many noise levels out
            combination.stay_near_samples(fields, window)
        _finish(fields, data, valid, settings)
        for duplicate, original in originals.items():
            for values in fields.values():
                values[duplicate] = values[original]

    _apply_bounds(fields["denoised"], data, known_sigma, job, fields["markers"][..., 0] > 0)

    _add_residual(fields, data, job)
    if "advice" in fields:  # what looks like red noise in one series is signal that they share
        fields["advice"][fields["advice"] == Advice.RED] = Advice.NONE
    return fields


def denoise_and_fill_window(
    data: Array, known_sigma: Array | None, job: AxisJob, is_part: bool
) -> Fields:
    """Denoise a window just as without `fill`, and then fill its gaps if the job says so."""
    if not job.settings.fill:
        return denoise_window(data, known_sigma, job)
    names = tuple(name for name in job.fields if name != "filled")
    plain = dataclasses.replace(job.settings, fill=False)
    fields = denoise_window(
        data, known_sigma, dataclasses.replace(job, settings=plain, fields=names)
    )
    gap_filling.fill(fields, data, job.settings, is_part)
    return fields


def denoise_window_block(
    block: Array,
    sigma: Array | None,
    *,
    job: AxisJob,
    axis: int,
    across: tuple[int, ...],
    is_part: bool = False,
) -> Array:
    """Return the job's fields end to end along `axis`, for a block that is one window `across`.

    Each place along the block's other axes is a window of its own. `is_part` says that the grid
    has more windows `across`.
    """
    dtype = float_type(block.dtype)
    out = np.empty(replace_at(block.shape, axis, job.width), dtype)
    others = [k for k in range(block.ndim) if k != axis and k not in across]
    axes = (*others, *across, axis)
    data = block.transpose(axes)
    target = out.transpose(axes)

    (time_order,) = job.segments
    sorted_job = dataclasses.replace(job, segments=(slice(None),))
    if sigma is not None:
        sigma = np.broadcast_to(sigma.transpose(axes), (*data.shape[:-1], sigma.shape[axis]))
        if sigma.shape[-1] > 1:
            sigma = sigma[..., time_order]

    with serial_blas():
        for place in np.ndindex(data.shape[: len(others)]):
            window = np.ascontiguousarray(data[place][..., time_order], dtype)
            known_sigma = None if sigma is None else sigma[place]
            fields = denoise_and_fill_window(window, known_sigma, sorted_job, is_part)
            for name, where in job.slices.items():
                steps = time_order if name in PER_SAMPLE else slice(None)
                target[place][..., where][..., steps] = fields[name]
    return out


def _axis_to_denoise_along(data: Array, noise_is_known: bool) -> int | None:
    """Return the longest axis of cells that can stand in for a record that is too short.

    Along cells in no order, their real differences would be measured as noise.
    """
    if data.shape[-1] == 0:
        return None
    for axis in np.argsort(np.negative(data.shape[:-1]), kind="stable").tolist():
        if data.shape[axis] >= FEWEST_STEPS and (noise_is_known or _is_ordered(data, axis)):
            return int(axis)
    return None


def _is_ordered(data: Array, axis: int) -> bool:
    """Return whether cells are more often nearer in value to the next than to a distant one."""
    x = np.moveaxis(data, axis, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        to_next = abs(x - np.roll(x, 1, axis=0))
        to_distant = abs(x - np.roll(x, len(x) // 2, axis=0))
        votes = np.nan_to_num(np.sign(to_distant - to_next)).sum(axis=-1)  # a cell's steps agree
    return bool(votes.sum() > ORDERED * np.sqrt(np.square(votes).sum()))


def _denoise_along(axis: int, data: Array, known_sigma: Array | None, job: AxisJob) -> Fields:
    """Return the fields of a few steps, denoised along an axis of cells and across the steps."""
    names = ["denoised", "local_sigma", "stderr"]
    if job.settings.despike:
        names.append("spike")
    turned_job = AxisJob(job.settings, data.shape[axis], fields=tuple(names))
    turned_sigma = None
    if known_sigma is not None:
        turned_sigma = np.broadcast_to(known_sigma, data.shape).swapaxes(axis, -1)
    turned = denoise_window(data.swapaxes(axis, -1).copy(), turned_sigma, turned_job)
    if known_sigma is None and job.settings.judges_scatter and job.settings.period is None:
        _keep_rough_detail(data.swapaxes(axis, -1), axis, turned, turned_job)

    # What describes a series still describes one along the record.
    fields = per_series.denoise(data, known_sigma, job)
    fields |= {name: turned[name].swapaxes(axis, -1) for name in names}
    denoised = np.isfinite(fields["local_sigma"])
    fields["status"][denoised.any(axis=-1)] = Status.DENOISED
    with np.errstate(over="ignore", invalid="ignore"):  # NaN for a series with no such sample
        count = denoised.sum(axis=-1, keepdims=True)
        sigma = np.hypot.reduce(np.nan_to_num(fields["local_sigma"]), axis=-1, keepdims=True)
        fields["sigma"] = sigma / np.sqrt(count)
        fields["risk"] = np.nansum(np.square(fields["stderr"]), axis=-1, keepdims=True) / count
    has_markers = (turned["markers"] > 0) & (turned["status"] == Status.DENOISED)
    is_marker = has_markers.swapaxes(axis, -1) & np.isfinite(data) & ~denoised
    fields["markers"] = is_marker.sum(axis=-1, keepdims=True)
    if job.settings.despike:
        fields["spikes"] = fields["spike"].sum(axis=-1, keepdims=True)
    _add_residual(fields, data, job)
    return fields


def _keep_rough_detail(maps: Array, step_axis: int, fields: Fields, job: AxisJob) -> None:
    """Denoise a few maps again, in place, if their white floor is below the level found."""
    lowered = map_floor.lower(maps, fields["local_sigma"], step_axis)
    if lowered is None:
        return
    again = np.isfinite(fields["local_sigma"])
    if job.settings.despike:  # beside the floor, every rough peak would pass for a spike
        again &= fields["spike"] == 0
    settings = dataclasses.replace(job.settings, despike=False)
    job = dataclasses.replace(job, settings=settings, fields=("denoised", "local_sigma", "stderr"))
    found = denoise_window(np.where(again, maps, np.nan).copy(), lowered.sigma, job)
    found["stderr"] = np.hypot(found["stderr"], lowered.doubt)
    for name in job.fields:
        np.copyto(fields[name], found[name], where=again)


def _add_residual(fields: Fields, data: Array, job: AxisJob) -> None:
    if "residual" in job.fields or "residual_autocorrelation" in job.fields:
        fields["residual"] = results.residual(data, fields["denoised"], job.settings.period)
        fields["residual_autocorrelation"] = results.autocorrelation(fields["residual"])


def _has_noise_level(data: Array, own: Fields, sigma: Array, settings: Settings) -> Array:
    """Return the samples that have a noise level. Gaps and fill values have none."""
    valid = np.isfinite(data) & np.isfinite(sigma)
    if settings.noise != "counts":
        valid &= np.isfinite(own["local_sigma"]) | (own["status"] == Status.TOO_SHORT)
    return np.asarray(valid)


def _finish(fields: Fields, data: Array, valid: Array, settings: Settings) -> None:
    """Wrap angles. Keep other results in the range of the samples, and counts at their total."""
    denoised = fields["denoised"]
    if settings.period is not None:
        used = np.asarray(valid.any(axis=-1))
        estimate = np.where(valid, denoised, np.nan)[used]
        samples = np.where(valid, data, np.nan)[used]
        circular.wrap(
            estimate, samples, np.ones(len(samples), bool), settings.period, settings.bounds
        )
        denoised[valid] = estimate[valid[used]]
        return
    trusted = valid
    if settings.despike:
        trusted = valid & (fields["spike"] == 0)
    lowest = data.min(where=trusted, initial=np.inf)
    highest = data.max(where=trusted, initial=-np.inf)
    np.clip(denoised, lowest, highest, out=denoised, where=valid)
    if settings.noise == "counts":
        # One factor for the window. A factor for each series would put its noise back as stripes.
        total = data.sum(where=trusted, dtype=float)
        for _ in range(results.RESCALINGS):
            current = denoised.sum(where=trusted, dtype=float)
            if current == 0 or np.isclose(current, total, rtol=1e-7, atol=0):
                break
            np.multiply(denoised, total / current, out=denoised, where=valid)
            np.clip(denoised, lowest, highest, out=denoised, where=valid)


def _apply_bounds(
    denoised: Array, data: Array, known_sigma: Array | None, job: AxisJob, has_markers: Array
) -> None:
    """Clip the results to the bounds, but leave fill values as they are without `across`."""
    if job.settings.bounds == (None, None):
        return
    low, high = rounded_inwards(job.settings.bounds, data.dtype)
    np.clip(denoised, low, high, out=denoised)
    if has_markers.any():
        sigma = None if known_sigma is None else known_sigma[has_markers]
        job = dataclasses.replace(job, fields=("denoised",))
        alone = denoise_block(data[has_markers], sigma, job=job, axis=1)
        is_marker = alone != np.clip(alone, low, high)  # nothing else escapes the bounds
        denoised[has_markers] = np.where(is_marker, alone, denoised[has_markers])
