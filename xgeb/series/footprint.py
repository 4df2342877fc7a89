"""How much memory a series needs while it is denoised."""

from typing import Any

import numpy as np

from xgeb import memory
from xgeb.filling.covariance import MOST_TERMS
from xgeb.series import weighted_haar
from xgeb.series.block import tile_rows
from xgeb.series.outputs import AxisJob
from xgeb.wavelets.transform import filter_shape

LONGEST = 100_000_000  # samples in one series
SMALL = 1 << 28  # bytes; any machine has this much to spare
MARGIN = 1.1  # for small arrays, and for the spare room in each buffer

# Coefficients for each sample, with the margins of their levels.
STATIONARY = 5.5
DECIMATED = 1.2

# Series are filled one at a time: two Kalman gains for each term, and plain arrays.
FILL_DOUBLES = 2 * MOST_TERMS + 24
HAAR_SCRATCH = 14 + 3 * weighted_haar.DEEPEST  # its windows, and what each level has shrunk


def working_bytes(
    job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool, series: int = 1, plain: bool = False
) -> int:
    """Return an upper estimate of one thread's buffers, beside its input and output blocks.

    It counts the arrays that are alive at once, in units of a tile. With `plain`, it holds only
    for series without gaps, whose noise is constant.
    """
    settings = job.settings
    taps = int(filter_shape(settings.longest_wavelet)[0])
    coefficients = _coefficients(job, taps)
    varies = sigma_varies or settings.noise in ("varying", "counts")
    varies |= settings.noise != "white" and not plain

    floats = 7 + len(settings.wavelets) + 2 * coefficients  # the tile, its residuals, two DWTs
    doubles = 0
    if "stderr" in job.fields:
        floats += 3 * coefficients  # their slopes and variances
    if settings.fill or not {"stderr", "residual", "local_sigma"}.isdisjoint(job.fields):
        doubles += 8  # these fields, with their gaps back
    if settings.noise != "white":
        floats += 4  # the noise model's own DWT
    if varies:
        floats += 3 * coefficients + 6  # a variance for each coefficient, and Wiener's rule
    if varies and settings.weights_samples:
        floats += 12  # precisions, two pilots with their variances, and the equalised samples
    if sigma_varies:
        doubles += 4
    if settings.cycles:
        floats += 4  # the rest, the curve, and the periodogram
    if settings.despike:
        floats += 7  # the running median, its noise level, and the spikes
    if settings.period is not None or settings.method.random_design:
        doubles += 8  # angles, or positions
    if settings.uses_time and not plain:
        doubles += 6  # the times, and the Kalman smoother
    if settings.fill:
        floats += 8  # `filled`, and the second search for cycles
        doubles += 4  # its times

    samples = min(series, tile_rows(job.longest, settings)) * (job.longest + 8 * taps)
    # A rule's own scratch is for one level of one series at a time.
    scratch = settings.method.scratch_doubles * min(coefficients, 2) / 2 * job.longest
    if varies and settings.weights_samples:  # so is that of the weighted Haar transform
        scratch += HAAR_SCRATCH * dtype.itemsize / 8 * job.longest
    if settings.fill and not plain:
        scratch += FILL_DOUBLES * job.longest
    return int(MARGIN * (samples * (floats * dtype.itemsize + 8 * doubles) + 8 * scratch))


def _coefficients(job: AxisJob, taps: int) -> float:
    """Return the coefficients of one transform, for each sample."""
    settings = job.settings
    if not settings.invariant and "stderr" not in job.fields:
        return DECIMATED
    if settings.boundary == "reflect":
        return STATIONARY
    # With periodic ends every level is kept whole, and the coarsest have wide margins.
    margins = taps * (0.25 if settings.levels is None else 1.5)
    return float(np.log2(max(job.longest, 2)) + margins)


def check_length(job: AxisJob) -> None:
    """Refuse a series that is longer than any that is supported."""
    if job.longest > LONGEST:
        raise ValueError(
            f"A series of {job.longest:,} samples is longer than the {LONGEST:,} that xgeb "
            "supports. Split it into shorter stretches, and denoise each."
        )


def check_fits(job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool) -> None:
    """Refuse a series that this machine has no room for, before the system ends the process."""
    needed = working_bytes(job, dtype, sigma_varies, plain=True) + job.width * dtype.itemsize
    if needed > SMALL and needed > (free := memory.available()):
        raise MemoryError(
            f"A series of {job.longest:,} samples needs about {memory.format_bytes(needed)}, and "
            f"{memory.format_bytes(free)} is available. Split it into shorter stretches, or use "
            "a machine with more memory."
        )
