"""The SURE blend of each series' own estimate with the joint one; its risk and errors."""

import dataclasses
from typing import NamedTuple

import numpy as np

from xgeb.arrays import Array
from xgeb.grids import local_weights, standardise
from xgeb.grids.per_series import Fields, varies
from xgeb.grids.standardise import JointFit
from xgeb.series.outputs import Status
from xgeb.series.results import residual

# The joint estimate must lower the risk by this many standard errors of the difference. With few
# series, chance alone would often favour it.
JOINT_HANDICAP = 1.5
# A posterior variance is the noise's variance times the slope. Signal too weak to detect adds to
# the error and not to the slope; this empirical factor trades width for coverage.
VARIANCE_INFLATION = 1.25
MOST_REMOVED = 4.0  # noise levels; normal noise passes it once in 16,000, and then only just
GOOD_WEIGHT = 0.5  # a poorer sample has no such limit: its rare extremes would be large errors


@dataclasses.dataclass(frozen=True)
class Window:
    """A window's data, and what its series found by themselves."""

    data: Array
    valid: Array  # the samples that take part
    own: Fields
    own_slopes: Array  # by cell or by sample
    sigma: Array  # the initial noise level, by cell or by sample
    noise_model: str
    period: float | None


class _Sure(NamedTuple):
    """The terms of SURE for the own and the joint estimate, in units of each cell's `sigma`."""

    sigma: Array
    samples: Array
    residuals: Array  # (cells..., estimate, step)
    dof: Array  # (cells..., estimate)
    joint_risk: Array  # without the samples' weights


def blend_with_joint_estimate(window: Window, spikes: Array | None = None) -> Fields:
    """Return the fields of the blend. `spikes` get an estimate, but have no say in it.

    One more field, "is_good", marks the samples that had nearly their full say.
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
    sure = _sure_terms(trusted, own_residual, window.own_slopes, joint)
    weights = _weights(sure, has_own=used & (fields["status"][..., 0] == Status.DENOISED))

    with np.errstate(over="ignore", invalid="ignore"):  # of samples that take no part
        change = own_residual  # in place, to save a copy of the window
        change -= joint.residual
        change *= weights[..., 1:].astype(data.dtype)
        np.add(fields["denoised"], change, out=fields["denoised"], where=window.valid)
    fields["status"][used] = Status.DENOISED
    _update_errors(fields, window.valid & used[..., None], sure, weights, joint)
    fields["is_good"] = trusted & (joint.weights > GOOD_WEIGHT)
    return fields


def stay_near_samples(fields: Fields, window: Window) -> None:
    """Draw the blend back to the good samples that refute it, by the non-negative garrote."""
    sigma = fields["local_sigma"]
    removed = residual(window.data, fields["denoised"], window.period)
    far = np.nonzero(fields["is_good"] & (abs(removed) > MOST_REMOVED * sigma))
    limit = MOST_REMOVED * sigma[far]
    fields["denoised"][far] = window.data[far] - limit * (limit / removed[far])
    if "stderr" in fields:
        doubt = np.hypot(sigma[far], window.data[far] - fields["denoised"][far])
        fields["stderr"][far] = np.maximum(fields["stderr"][far], doubt)


def _sure_terms(valid: Array, own_residual: Array, own_slopes: Array, joint: JointFit) -> _Sure:
    used = valid.any(axis=-1)
    samples = np.maximum(valid.sum(axis=-1, dtype=own_residual.dtype), 1)
    # Variances are relative to each cell's largest, so that no square overflows.
    variance = np.where(valid, joint.sigma, 0)
    largest = np.where(used, variance.max(axis=-1), 1)
    variance /= largest[..., None]
    variance *= variance
    mean_variance = np.where(used, variance.sum(axis=-1) / samples, 1)
    sigma = largest * np.sqrt(mean_variance)
    joint_risk = np.vecdot(joint.slopes, variance) / mean_variance / samples

    # Each error counts by its sample's weight, so that poor samples do not choose for good ones.
    variance *= joint.weights
    unit = np.where(used, variance.sum(axis=-1) / samples, 1)
    scale = np.sqrt(joint.weights / unit[..., None])
    residuals = np.zeros((*samples.shape, 2, valid.shape[-1]), own_residual.dtype)
    np.divide(own_residual, largest[..., None], out=residuals[..., 0, :], where=valid)
    np.divide(joint.residual, largest[..., None], out=residuals[..., 1, :], where=valid)
    residuals *= scale[..., None, :]
    slopes = (own_slopes, joint.slopes)
    dof = np.stack([(each * variance).sum(axis=-1) / unit for each in slopes], axis=-1)
    return _Sure(sigma, samples, residuals, dof, joint_risk)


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
    # SURE, with the residual's energy as a posterior mean would expect it. The energy itself is
    # of no use: a noise level that is off by 1% moves it by more than the whole risk.
    risks = np.stack([sure.dof[..., 0] / sure.samples, sure.joint_risk], axis=-1)
    risks = np.maximum(risks, 1 / sure.samples[..., None])
    with np.errstate(over="ignore", invalid="ignore"):  # the square of a huge unit may be infinite
        risks *= np.square(sure.sigma)[..., None]
        # The degrees of freedom are weighted, so a series of several levels knows its risk better.
        np.copyto(risks[..., 0], fields["risk"][..., 0], where=varies(fields["local_sigma"]))
        fields["risk"][used, 0] = np.sum(weights * risks, axis=-1, where=weights > 0)[used]
    with np.errstate(over="ignore"):
        share = fields["floor_share"] * np.square(sure.sigma[..., None] / fields["sigma"])
    fields["floor_share"][used] = np.minimum(share[used], 1)
    fields["sigma"][used, 0] = sure.sigma[used]
    np.copyto(fields["local_sigma"], joint.sigma, where=valid)
    if "stderr" in fields:
        slopes = np.maximum(joint.slopes, 1 / sure.samples[..., None] * joint.weights)
        joint_error = joint.sigma * np.sqrt(VARIANCE_INFLATION * slopes)
        own_error = np.nan_to_num(fields["stderr"])
        root = np.sqrt(weights).astype(joint_error.dtype)
        error = np.hypot(root[..., :1] * own_error, root[..., 1:] * joint_error)
        np.copyto(fields["stderr"], error, where=valid)
