"""What was found in some series, in words. Plots, `inspect` and the summary of a run use them."""

from collections.abc import Mapping

import numpy as np

from xgeb import subsampling
from xgeb.arrays import Array
from xgeb.diagnostics.advice import Advice

Fields = Mapping[str, Array]

# The results that `describe` and `votes` read.
FIELDS = (
    "status",
    "sigma",
    "local_sigma",
    "rounding_step",
    "correlation",
    "spikes",
    "markers",
    "advice",
    "cycle_period",
    "cycle_amplitude",
)
# What is worth a mention: a lag-1 correlation, and a ratio of highest to lowest noise level.
NOTABLE_CORRELATION = 0.3
NOTABLE_CHANGE = 1.2
# A poll denoises its series a second time, so it takes few.
POLLED_SAMPLES = 1 << 16
POLLED_SERIES = 16

# What was seen, and the option for it: in Python, and in the terminal.
_ADVICE = {
    Advice.RED: (
        "neighbouring samples vary together; if that is noise",
        'noise="red"',
        "--noise red",
    ),
    Advice.DESPIKE: ("there are spikes; if they are bad samples", "despike=True", "--despike"),
    Advice.COUNTS: ("these look like counts; if they are", 'noise="counts"', "--noise counts"),
}


def describe(
    fields: Fields, axis: int, units: str, time_units: str, despiked: bool
) -> dict[str, str]:
    """Return a phrase for each subject that there is something to say about."""
    suffix = f" {units}".rstrip().removesuffix(" 1")  # CF's unit of a pure number is "1"
    was_denoised = np.isfinite(fields["sigma"])
    phrases = {"noise level": "none"}
    if was_denoised.any():
        phrases["noise level"] = _noise_level(fields, suffix, axis)
        steps = np.nan_to_num(fields["rounding_step"][was_denoised])
        step = np.quantile(steps, 0.5, method="lower")
        if step > 0:
            phrases["rounded to"] = f"{step:.3g}{suffix}"
        correlation = np.median(np.nan_to_num(fields["correlation"][was_denoised]))
        if abs(correlation) > NOTABLE_CORRELATION:
            phrases["correlation"] = f"{correlation:.2f} from one sample to the next"
        cycle = _strongest_cycle(fields, suffix, time_units, axis)
        if cycle:
            phrases["strongest cycle"] = cycle
    spikes = int(fields["spikes"].sum())
    if spikes:
        phrases["spikes"] = f"{spikes:,} {'removed' if despiked else 'kept'}"
    markers = int(fields["markers"].sum())
    if markers:
        phrases["outliers"] = f"{markers:,} left as they are"
    return phrases


def _noise_level(fields: Fields, units: str, axis: int) -> str:
    sigmas = fields["sigma"][np.isfinite(fields["sigma"])]
    phrase = f"{np.median(sigmas):.3g}{units}"
    if sigmas.size > 1:
        phrase += f" (median; {sigmas.min():.3g} to {sigmas.max():.3g})"
    lows = np.fmin.reduce(fields["local_sigma"], axis, keepdims=True)
    highs = np.fmax.reduce(fields["local_sigma"], axis, keepdims=True)
    varies = highs > NOTABLE_CHANGE * lows
    if varies.any() and lows.size == sigmas.size == 1:
        return f"{lows.item():.3g} to {highs.item():.3g}{units}, {sigmas.item():.3g} rms"
    is_ragged = lows.shape != fields["sigma"].shape
    if varies.any() and not is_ragged:
        low = np.median(lows[varies])
        high = np.median(highs[varies])
        phrase += f"; changes along {varies.sum():,} series, typically from {low:.3g} to {high:.3g}"
    return phrase


def _strongest_cycle(fields: Fields, units: str, time_units: str, axis: int) -> str:
    """Describe the typical series' strongest cycle, if half of the series have one."""

    def of_strongest(name: str) -> Array:
        return np.moveaxis(fields[name], axis, -1).reshape(fields["sigma"].size, -1)[:, 0]

    periods = of_strongest("cycle_period")
    amplitudes = of_strongest("cycle_amplitude")
    with_cycle = np.flatnonzero(np.isfinite(periods))
    if 2 * with_cycle.size < np.isfinite(fields["sigma"]).sum():
        return ""
    by_period = with_cycle[np.argsort(periods[with_cycle])]
    typical = by_period[by_period.size // 2]
    period = _duration(float(periods[typical]), time_units)
    return f"period {period}, amplitude {amplitudes[typical]:.3g}{units}"


def _duration(length: float, units: str) -> str:
    """Return a length of time, in hours or seconds if it is short."""
    if units != "days" or length >= 2:
        return f"{length:.4g} {units}".rstrip()
    hours = 24 * length
    return f"{hours:.4g} hours" if hours > 0.1 else f"{3600 * hours:.4g} seconds"


def series_to_poll(block: Array, was_denoised: Array, axis: int, steps: int) -> Array:
    """Return the first steps of a few of a block's denoised series, as rows, to vote on advice."""
    count = min(max(POLLED_SAMPLES // max(steps, 1), 1), POLLED_SERIES)
    series = np.atleast_2d(np.moveaxis(block, axis, -1))[..., :steps]
    return series[subsampling.scattered(np.atleast_1d(was_denoised), count)]


def votes(fields: Fields) -> Array:
    """Count the denoised series that give each kind of `Advice`."""
    advice = fields["advice"][np.isfinite(fields["sigma"])]
    return np.bincount(advice.astype(int), minlength=len(Advice))


def hint(counts: Array, as_flags: bool) -> str:
    """Return the advice of at least half of the votes, with the option as a flag or in Python."""
    advice = max(_ADVICE, key=lambda kind: counts[kind])
    if not counts[advice] or 2 * counts[advice] < counts.sum():
        return ""
    reason, in_python, in_terminal = _ADVICE[advice]
    return f"{reason}, use {in_terminal if as_flags else in_python}"
