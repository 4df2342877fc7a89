"""What was found in some series, in words. Plots, `inspect` and the summary of a run use them."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from xgeb import subsampling
from xgeb.arrays import Array
from xgeb.diagnostics.advice import Advice

Fields = Mapping[str, Array]

# The results that `describe` and `votes` read.
FIELDS = (
    "status",
    "sigma",
    "floor_share",
    "local_sigma",
    "rounding_step",
    "correlation",
    "spikes",
    "markers",
    "advice",
    "cycle_period",
    "cycle_amplitude",
)
POLLED_FIELDS = ("advice", "sigma", "floor_share")  # those that `votes` alone reads
VOTES = len(Advice) + 1  # the length of its result
# What is worth a mention: a lag-1 correlation, and a ratio of highest to lowest noise level.
NOTABLE_CORRELATION = 0.3
NOTABLE_CHANGE = 1.2
LOW_FLOOR = 0.7  # a share of the finest level: with less noise in it, the result looks rough
# A poll denoises its series a second time, so it takes few.
POLLED_SAMPLES = 1 << 16
POLLED_SERIES = 16

# What was seen, the question that only the user can answer, and the option if the answer is yes.
_ADVICE = {
    Advice.RED: (
        "the quick variation looks like noise that an instrument has smoothed, and was kept. "
        "Is it noise? If so, use {red}"
    ),
    Advice.DESPIKE: "there are spikes. Are they faults, and not events? If so, use {despike}",
    Advice.COUNTS: "these look like sparse counts. Are they counts? If so, use {counts}",
}
_KEPT = "the quick variation looks like weather or other real signal, and was kept"
_HOW_TO_REMOVE = (
    ". Do you want it gone all the same? {white} removes the quickest, and {red} slower swings too"
)
_IN_PYTHON = {
    "red": 'noise="red"',
    "white": 'noise="white"',
    "counts": 'noise="counts"',
    "despike": "despike=True",
}
_AS_FLAGS = {
    "red": "--noise red",
    "white": "--noise white",
    "counts": "--noise counts",
    "despike": "--despike",
}


def unit_suffix(units: str) -> str:
    """Return what follows a number in these units. CF's unit of a pure number is "1"."""
    return "" if units.strip() in ("", "1") else f" {units.strip()}"


def describe(
    fields: Fields, axis: int, units: str, time_units: str, despiked: bool
) -> dict[str, str]:
    """Return a phrase for each subject that there is something to say about."""
    suffix = unit_suffix(units)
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
    """Count the series that give each kind of `Advice`, and last those that have a low floor.

    A series that was left unchanged has a vote only if it has advice.
    """
    advice = fields["advice"]
    has_vote = np.isfinite(fields["sigma"]) | (advice > Advice.NONE)
    counts = np.bincount(advice[has_vote].astype(int), minlength=len(Advice))
    return np.append(counts, np.count_nonzero(fields["floor_share"] < LOW_FLOOR))


def names_red(counts: Array) -> bool:
    """Return whether the hint for these votes names red noise, which excludes `across`."""
    return _IN_PYTHON["red"] in hint(counts, as_flags=False)


def hint(
    counts: Array, as_flags: bool, across_used: bool = False, across_advised: bool = False
) -> str:
    """Return what at least half of the votes say, with options as flags or in Python.

    Red noise is not named where `across` is used or advised, since they exclude each other.
    """
    with_across = across_used or across_advised
    options = _AS_FLAGS if as_flags else _IN_PYTHON
    majority = max(counts[:-1].sum() / 2, 1)
    advice = max(_ADVICE, key=lambda kind: counts[kind])
    if counts[advice] >= majority and not (with_across and advice == Advice.RED):
        return _ADVICE[advice].format(**options)
    # A floor is that of a series by itself, and does not say what `across` has kept.
    if across_used or counts[-1] < majority:
        return ""
    return _KEPT if across_advised else _KEPT + _HOW_TO_REMOVE.format(**options)


def warn(message: str) -> None:
    """Warn at the user's line, however deep in this package the call is."""
    package = Path(__file__).parents[1]
    frame = sys._getframe()
    level = 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)
