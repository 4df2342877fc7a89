"""How much memory a series needs while it is denoised."""

from typing import Any

import numpy as np

from xgeb import memory
from xgeb.series.block import tile_rows
from xgeb.series.outputs import AxisJob
from xgeb.settings import Settings
from xgeb.wavelets.transform import filter_shape

LONGEST = 100_000_000  # samples in one series


def working_bytes(
    job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool, series: int = 1, plain: bool = False
) -> int:
    """Return an upper estimate of one thread's buffers, beside its input and output blocks.

    With `plain`, it holds only for series without gaps, whose noise is constant.
    """
    settings = job.settings
    longest = job.longest
    taps = _taps(job.settings)
    with_errors = "stderr" in job.fields
    coefficients = 5.5 if settings.invariant or with_errors else 1.2  # for each sample
    if settings.boundary == "periodic" and coefficients > 2:  # every level is kept whole
        coefficients = np.log2(max(longest, 2)) + taps * (0.25 if settings.levels is None else 1.5)
    varies = sigma_varies or settings.noise in ("varying", "counts")
    varies |= settings.noise != "white" and not plain
    floats = 7 + len(settings.wavelets) + coefficients * (2 + 3 * with_errors)
    floats += (3 * coefficients + 6) * varies + 4 * (settings.noise != "white")
    floats += 4 * settings.cycles + 7 * settings.despike
    doubles = 4 * sigma_varies + 8 * (settings.period is not None)
    doubles += 8 * settings.method.random_design + 6 * (settings.uses_time and not plain)
    doubles += 8 * (not {"stderr", "residual", "local_sigma"}.isdisjoint(job.fields))
    scratch = settings.method.scratch_doubles * min(coefficients, 2) / 2
    samples = min(series, tile_rows(longest, settings)) * (longest + 8 * taps)
    # A rule's own scratch is for one series at a time.
    return int(1.1 * (samples * (floats * dtype.itemsize + 8 * doubles) + 8 * scratch * longest))


def _taps(settings: Settings) -> int:
    return int(filter_shape(settings.longest_wavelet)[0])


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
    if needed > 1 << 28 and needed > (free := memory.available()):
        raise MemoryError(
            f"A series of {job.longest:,} samples needs about {memory.format_bytes(needed)}, and "
            f"{memory.format_bytes(free)} is available. Split it into shorter stretches, or use "
            "a machine with more memory."
        )
