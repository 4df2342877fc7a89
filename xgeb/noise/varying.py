"""A noise level that changes along the series: local estimates from the finest level, smoothed."""

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import helper, inlined, kernel
from xgeb.noise import scale
from xgeb.noise.model import FLOOR, Evidence, Model, Noise
from xgeb.wavelets.transform import Transform

WINDOW = 32  # samples in each local estimate
BIAS = 0.978  # its geometric mean on unit noise, as measured
NARROWEST = 3  # the smoother spans at least this many windows to either side


def fit(evidence: Evidence) -> Noise:
    if evidence.known is not None:
        return evidence.known
    profile = evidence.space.take("profile", *evidence.x.shape)
    fine = evidence.fine_levels(np.ones_like(evidence.lengths))
    return Noise(_follow(evidence.x, fine, profile), profile)


def _follow(x: Array, fine: Transform, profile: Array) -> Array:
    """Write each sample's variance over the series' mean, and return the root of that mean."""
    values, spans = fine.finest()
    lengths = spans["last"] - spans["first"]
    windows = (lengths // WINDOW)[:, None]
    edges = (
        np.minimum(np.arange(windows.max() + 1), windows)
        * lengths[:, None]
        // np.maximum(windows, 1)
    )
    first, last = edges[:, :-1] + spans["first"][:, None], edges[:, 1:] + spans["first"][:, None]
    local = scale.refined(values, first, last, np.zeros_like(first)) / BIAS
    # Where a sensor is stuck, all that is left is round-off, which must not be smoothed in.
    middles = np.take_along_axis(x, np.maximum(edges[:, :-1] + edges[:, 1:] - 1, 0) // 2, axis=1)
    local[local / scale.resolution(values.dtype) <= np.abs(middles)] = 0
    typical = np.zeros(len(local))
    _fill(lengths, local, profile, typical)
    return typical


@kernel
def _fill(lengths: Array, local: Array, profile: Array, typical: Array) -> None:
    real = profile.dtype.type
    sums, smooth = np.empty((local.shape[1] + 1, 5)), np.empty(local.shape[1])
    for r in range(len(local)):
        n, windows = lengths[r], lengths[r] // WINDOW
        if not windows:
            continue
        _smooth(local[r, :windows], sums, smooth)
        largest = mean = 0.0
        for w in range(windows):
            largest = max(largest, smooth[w])
        row = profile[r]
        for w in range(windows):
            smooth[w] = (smooth[w] / largest) ** 2 if largest else 1.0
            mean += smooth[w] / windows
        typical[r] = largest * np.sqrt(mean)
        for w in range(windows + 1):  # straight from the middle of one window to the next
            start = max((2 * w - 1) * n // (2 * windows), 0)
            piece = row[start : min((2 * w + 1) * n // (2 * windows), n)]
            before, after = smooth[max(w - 1, 0)] / mean, smooth[min(w, windows - 1)] / mean
            base, rise = real(before + FLOOR), real((after - before) / piece.size)
            for i in range(piece.size):
                piece[i] = base + rise * (real(np.int32(i)) + real(0.5))


@inlined
def _smooth(local: Array, sums: Array, smooth: Array) -> None:
    """Fit local lines to log(local), as wide as best predicts each window from the others."""
    logs = np.zeros(local.size)
    sums[0].fill(0)
    for w in range(local.size):
        weight = 1.0 if local[w] > 0 else 0.0
        logs[w] = np.log(local[w]) if weight else 0.0
        for k, term in enumerate((1.0, 1.0 * w, 1.0 * w * w, logs[w], w * logs[w])):
            sums[w + 1, k] = sums[w, k] + weight * term
    best, least, width = NARROWEST, np.inf, NARROWEST
    while width < 2 * local.size:
        error = 0.0
        for w in range(local.size):
            if local[w] > 0:
                error += abs(_line(sums, local.size, w, width, 1.0, logs[w]) - logs[w])
        if error < least:
            best, least = width, error
        width *= 2
    for w in range(local.size):
        smooth[w] = np.exp(_line(sums, local.size, w, best, 0.0, 0.0)) if local[w] > 0 else 0.0


@helper
def _line(sums: Array, size: int, w: int, width: int, left_out: float, own: float) -> float:
    """Return the least-squares line at window w, with or without that window's own value."""
    a, b = np.uint64(max(w - width, 0)), np.uint64(min(w + width + 1, size))
    count, t, tt = sums[b, 0] - sums[a, 0], sums[b, 1] - sums[a, 1], sums[b, 2] - sums[a, 2]
    y, ty = sums[b, 3] - sums[a, 3], sums[b, 4] - sums[a, 4]
    t, tt, ty = t - w * count, tt - 2 * w * t + w * (w * count), ty - w * y
    count, y, tt = count - left_out, y - left_out * own, tt + 1  # the 1 steadies a short line
    return float((tt * y - t * ty) / (count * tt - t * t)) if count > 0 else own


MODEL = Model(fit, shortest=2 * WINDOW)
