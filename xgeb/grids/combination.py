"""The SURE blend of each series' own estimate with the joint one; its risk, errors and spikes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import local_weights, patches, standardise
from xgeb.grids.per_series import Fields
from xgeb.grids.standardise import JointFit
from xgeb.series.outputs import Status
from xgeb.series.results import residual

# The joint estimate must lower the risk by this many standard errors of the difference. With few
# series, chance alone would often favour it.
JOINT_HANDICAP = 1.5
# A posterior variance is the noise's variance times the slope. Signal too weak to detect adds to
# the error and not to the slope; this empirical factor trades width for coverage.
VARIANCE_INFLATION = 1.25
LEAST_SLOPE = 0.5  # of the cell's mean slope, since those of single samples are rough

SPIKE_THRESHOLD = 4.0  # noise levels from the estimate; normal noise passes it once in 16,000
SPIKE_PASSES = 3  # at most; each costs a whole joint estimate
SPIKES_SETTLED = 0.02  # the passes end once no more than this share of the spikes come or go
EVENT_CELLS = 30  # the neighbourhood in which a spike may turn out to be a shared event
EVENT_SHARE = 0.25  # of the other samples there must be marked for that


@dataclasses.dataclass(frozen=True)
class Window:
    """A window's data, and what its series found by themselves."""

    data: Array
    valid: Array  # the samples that take part
    own: Fields
    own_slope: Array  # the mean of each series
    sigma: Array  # the initial noise level, by cell or by sample
    noise_model: str
    period: float | None


class _Sure(NamedTuple):
    """The terms of SURE for the own and the joint estimate, in units of each cell's `sigma`."""

    sigma: Array
    samples: Array
    residuals: Array  # (cells..., estimate, step)
    dof: Array  # (cells..., estimate)


def blend_with_joint_estimate(window: Window, spikes: Array | None = None) -> Fields:
    """Return the fields of the blend. `spikes` get an estimate, but have no say in it.

    Without `spikes`, the result takes over the arrays of `window.own`.
    """
    data = window.data
    trusted = window.valid
    fields = window.own
    if spikes is not None:
        data = np.where(spikes, fields["denoised"], data)
        trusted = window.valid & ~spikes
        fields = {name: values.copy() for name, values in fields.items()}
    used = np.asarray(trusted.any(axis=-1))

    joint = standardise.joint_fit(data, trusted, window.sigma, window.noise_model, window.period)
    own_residual = residual(data, fields["denoised"], window.period)
    sure = _sure_terms(trusted, own_residual, window.own_slope, joint)
    weights = _weights(sure, has_own=used & (fields["status"][..., 0] == Status.DENOISED))

    with np.errstate(over="ignore", invalid="ignore"):  # of samples that take no part
        change = own_residual  # in place, to save a copy of the window
        change -= joint.residual
        change *= weights[..., 1:].astype(data.dtype)
        np.add(fields["denoised"], change, out=fields["denoised"], where=window.valid)
    fields["status"][used] = Status.DENOISED
    _update_errors(fields, window.valid & used[..., None], sure, weights, joint)
    return fields


def _sure_terms(valid: Array, own_residual: Array, own_slope: Array, joint: JointFit) -> _Sure:
    used = valid.any(axis=-1)
    samples = np.maximum(valid.sum(axis=-1, dtype=own_residual.dtype), 1)
    # Variances are relative to each cell's largest, so that no square overflows.
    variance = np.where(valid, joint.sigma, 0)
    largest = np.where(used, variance.max(axis=-1), 1)
    variance /= largest[..., None]
    variance *= variance
    mean_variance = np.where(used, variance.sum(axis=-1) / samples, 1)
    sigma = largest * np.sqrt(mean_variance)

    residuals = np.zeros((*samples.shape, 2, valid.shape[-1]), own_residual.dtype)
    np.divide(own_residual, sigma[..., None], out=residuals[..., 0, :], where=valid)
    np.divide(joint.residual, sigma[..., None], out=residuals[..., 1, :], where=valid)
    own_dof = own_slope * samples
    joint_dof = np.vecdot(joint.slopes, variance) / mean_variance
    return _Sure(sigma, samples, residuals, np.stack([own_dof, joint_dof], axis=-1))


def _weights(sure: _Sure, has_own: Array) -> Array:
    """Return each cell's weights for its own estimate and for the joint one."""
    difference = sure.residuals[..., 0, :] - sure.residuals[..., 1, :]
    standard_error = np.sqrt(np.vecdot(difference, difference)[has_own].sum(dtype=float))
    penalty = sure.dof.copy()
    penalty[..., 1] += JOINT_HANDICAP * standard_error / max(has_own.sum(), 1)
    weights = local_weights.minimise_sure(sure.residuals, penalty, has_own.astype(float))
    weights[~has_own] = (0, 1)
    return weights


def _update_errors(
    fields: Fields, valid: Array, sure: _Sure, weights: Array, joint: JointFit
) -> None:
    """Put the blend's noise level, risk and standard error in place of the series' own."""
    used = valid.any(axis=-1)
    dof = np.maximum(sure.dof, 1)
    # SURE, with the residual's energy as a posterior mean would expect it. The energy itself is
    # of no use: a noise level that is off by 1% moves it by more than the whole risk.
    risk = np.vecdot(weights, dof) / sure.samples
    with np.errstate(over="ignore"):  # the square of a huge unit may be infinite
        fields["risk"][used, 0] = (risk * sure.sigma * sure.sigma)[used]
    fields["sigma"][used, 0] = sure.sigma[used]
    np.copyto(fields["local_sigma"], joint.sigma, where=valid)
    if "stderr" in fields:
        least = LEAST_SLOPE * dof[..., 1:] / sure.samples[..., None]
        joint_error = joint.sigma * np.sqrt(VARIANCE_INFLATION * np.maximum(joint.slopes, least))
        own_error = np.nan_to_num(fields["stderr"])
        root = np.sqrt(weights).astype(joint_error.dtype)
        error = np.hypot(root[..., :1] * own_error, root[..., 1:] * joint_error)
        np.copyto(fields["stderr"], error, where=valid)


def blend_without_spikes(window: Window) -> Fields:
    """Return the fields of the blend, with the spikes replaced and marked.

    Neighbours reveal a spike that is smaller than the signal's own changes, and clear an event
    that they share.
    """
    valid = window.valid
    own_spikes = window.own["spike"] > 0
    spikes = own_spikes & valid
    spikes &= ~_is_shared_event(spikes, valid)
    fields = blend_with_joint_estimate(window, spikes)
    for _ in range(SPIKE_PASSES - 1):
        distance = abs(residual(window.data, fields["denoised"], window.period))
        found = valid & (distance > SPIKE_THRESHOLD * fields["local_sigma"])
        if (found != spikes).sum() <= SPIKES_SETTLED * spikes.sum():
            break
        spikes = found
        fields = blend_with_joint_estimate(window, spikes)
    fields["spike"] = np.where(valid, spikes, own_spikes)
    fields["spikes"] = fields["spike"].sum(axis=-1, keepdims=True)
    return fields


def _is_shared_event(marked: Array, valid: Array) -> Array:
    shape = valid.shape[:-1]
    own = patches.own_weight(shape, EVENT_CELLS)[..., None]
    others_marked = patches.blur(marked.astype(np.float32), shape, EVENT_CELLS) - own
    others_valid = patches.blur(valid.astype(np.float32), shape, EVENT_CELLS) - own
    # The offset keeps a sample with next to no neighbours from passing for an event.
    return others_marked > EVENT_SHARE * others_valid + 0.01
