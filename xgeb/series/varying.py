"""A noise level that changes along the series: a smoothed running MAD of the finest level."""

import numpy as np

from xgeb.jit import Array, helper, kernel
from xgeb.series import scale
from xgeb.series.transform import Transform

WINDOW = 32  # samples in each MAD
NARROWEST = 3  # the smoother spans at least this many windows to either side
FLOOR = 1e-12  # of the mean variance; keeps noiseless stretches from dividing by zero


def fit(fine: Transform, profile: Array) -> Array:
    """Write each sample's variance over the series' mean, and return the root of that mean."""
    values, spans = fine.finest()
    first, lengths = spans["first"], spans["last"] - spans["first"]
    windows = lengths // WINDOW
    edges = np.minimum(np.arange(windows.max() + 1), windows[:, None])
    edges = first[:, None] + edges * lengths[:, None] // np.maximum(windows, 1)[:, None]
    local = scale.mad(values, edges[:, :-1], edges[:, 1:])
    typical = np.zeros(len(local))
    _standardise(values, first.copy(), lengths, local, profile, typical)
    # Short windows are biased; one estimate from all standardised coefficients is not.
    last = first + lengths
    return typical * scale.refine(values, first, last, scale.mad(values, first, last))


@kernel
def _standardise(
    values: Array, first: Array, lengths: Array, local: Array, profile: Array, typical: Array
) -> None:
    """Write the profile, and divide the coefficients by the local level."""
    real = values.dtype.type
    sums, smooth = np.empty((local.shape[1] + 1, 5)), np.empty(local.shape[1])
    for r in range(len(local)):
        n, windows = lengths[r], lengths[r] // WINDOW
        if not windows:
            continue
        _smooth(local[r, :windows], sums, smooth)
        largest = mean = 0.0
        for w in range(windows):
            largest = max(largest, smooth[w])
        row, x = profile[r], values[first[r] : first[r] + n]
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
        level = real(max(typical[r], 1e-30))
        for i in range(n):
            x[i] /= level * np.sqrt(row[i])


@helper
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
