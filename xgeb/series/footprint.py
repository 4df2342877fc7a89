"""How much memory a series needs while it is denoised."""

from typing import Any

import numpy as np

from xgeb import memory
from xgeb.series.block import tile_rows
from xgeb.series.fields import AxisJob
from xgeb.wavelets.transform import filter_shape

LONGEST = 100_000_000  # samples in one series


def working_bytes(job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool, series: int = 1) -> int:
    """Return an upper estimate of one thread's buffers, beside its input and output blocks."""
    settings, longest = job.settings, job.longest
    with_errors = "stderr" in job.fields
    taps = max(filter_shape(wavelet)[0] for wavelet in settings.wavelets)
    coefficients = 5.5 if settings.invariant or with_errors else 1.2
    if settings.boundary == "periodic" and coefficients > 2:  # every level is kept whole
        coefficients = np.log2(max(longest, 2)) + taps * (0.25 if settings.levels is None else 1.5)
    varies = sigma_varies or settings.noise == "varying"
    floats = 7 + len(settings.wavelets) + coefficients * (2 + varies + 3 * with_errors)
    floats += 4 * (settings.noise != "white")
    doubles = (
        4.0 * sigma_varies + 8 * (settings.period is not None) + 8 * settings.method.random_design
    )
    doubles += 8 * (job.fields not in (("denoised",), ("denoised", "status")))
    doubles += settings.method.scratch_doubles * min(coefficients, 2) / 2
    samples = min(series, tile_rows(longest, settings)) * (longest + 40 * taps)
    return int(1.1 * samples * (floats * dtype.itemsize + doubles * 8))


def check_length(job: AxisJob) -> None:
    """Refuse a series that is longer than any that is supported."""
    if job.longest > LONGEST:
        raise ValueError(
            f"A series of {job.longest:,} samples is longer than the {LONGEST:,} that xgeb "
            "supports. Split it into shorter stretches, and denoise each."
        )


def check_fits(job: AxisJob, dtype: np.dtype[Any], sigma_varies: bool) -> None:
    """Refuse a series that this machine has no room for, before the system ends the process."""
    needed = working_bytes(job, dtype, sigma_varies) + job.width * dtype.itemsize
    if needed > 1 << 28 and needed > (free := memory.available()):
        raise MemoryError(
            f"A series of {job.longest:,} samples needs about {memory.format_bytes(needed)}, and "
            f"{memory.format_bytes(free)} is available. Split it into shorter stretches, or use "
            "a machine with more memory."
        )
