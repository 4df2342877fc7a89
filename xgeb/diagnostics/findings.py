"""What was found in some series, in words. Plots, `inspect` and the summary of a run use them."""

from collections.abc import Mapping

import numpy as np

from xgeb.arrays import Array
from xgeb.diagnostics.advice import Advice

PER_CYCLE = ("cycle_period", "cycle_amplitude")
FIELDS = (
    *("status", "sigma", "local_sigma", "rounding_step", "correlation"),
    *("spikes", "markers", "advice", *PER_CYCLE),
)
NOTABLE = 0.3  # a correlation that is worth a mention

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
    fields: Mapping[str, Array], axis: int, units: str, interval_units: str, despike: bool
) -> dict[str, str]:
    """Return a phrase for each subject that there is something to say about."""
    units = f" {units}".rstrip().removesuffix(" 1")
    denoised = np.isfinite(fields["sigma"])
    found = {"noise level": _level(fields, units, axis) if denoised.any() else "none"}
    if denoised.any():
        step = np.quantile(np.nan_to_num(fields["rounding_step"][denoised]), 0.5, method="lower")
        correlation = np.median(np.nan_to_num(fields["correlation"][denoised]))
        if step > 0:
            found["rounded to"] = f"{step:.3g}{units}"
        if abs(correlation) > NOTABLE:
            found["correlation"] = f"{correlation:.2f} from one sample to the next"
        if cycle := _strongest_cycle(fields, units, interval_units, axis):
            found["strongest cycle"] = cycle
    if spikes := int(fields["spikes"].sum()):
        found["spikes"] = f"{spikes:,} {'removed' if despike else 'kept'}"
    if markers := int(fields["markers"].sum()):
        found["wild values"] = f"{markers:,} left as they are"
    return found


def _level(fields: Mapping[str, Array], units: str, axis: int) -> str:
    levels = fields["sigma"][np.isfinite(fields["sigma"])]
    phrase = f"{np.median(levels):.3g}{units}"
    if levels.size > 1:
        phrase += f" (median; {levels.min():.3g} to {levels.max():.3g})"
    local = fields["local_sigma"]
    lows = np.fmin.reduce(local, axis, keepdims=True)
    highs = np.fmax.reduce(local, axis, keepdims=True)
    varies = highs > 1.2 * lows
    if varies.any() and lows.size == levels.size == 1:
        return f"{lows.item():.3g} to {highs.item():.3g}{units}, {levels.item():.3g} rms"
    if varies.any() and lows.shape == fields["sigma"].shape:
        low = np.median(lows[varies])
        high = np.median(highs[varies])
        phrase += f"; changes along {varies.sum():,} series, typically from {low:.3g} to {high:.3g}"
    return phrase


def _strongest_cycle(
    fields: Mapping[str, Array], units: str, interval_units: str, axis: int
) -> str:
    """Describe the typical series' strongest cycle, if half of the series have one."""
    period, amplitude = (
        np.moveaxis(fields[name], axis, -1).reshape(fields["sigma"].size, -1)[:, 0]
        for name in PER_CYCLE
    )
    having = np.flatnonzero(np.isfinite(period))
    if 2 * having.size < np.isfinite(fields["sigma"]).sum():
        return ""
    typical = having[np.argsort(period[having])[having.size // 2]]
    length = f"{period[typical]:.4g} {interval_units}".rstrip()
    if interval_units == "days" and period[typical] < 2:
        hours = 24 * float(period[typical])
        length = f"{hours:.4g} hours" if hours > 0.1 else f"{3600 * hours:.4g} seconds"
    return f"period {length}, amplitude {amplitude[typical]:.3g}{units}"


def votes(advice: Array, sigma: Array) -> Array:
    """Count the denoised series that give each kind of advice."""
    return np.bincount(advice[np.isfinite(sigma)].astype(int), minlength=len(Advice))


def suggestion(counts: Array, flags: bool) -> str:
    """Return the advice of at least half of the votes, with the option as a flag or in Python."""
    advice = Advice(1 + int(np.argmax(counts[1:])))
    if not counts[advice] or 2 * counts[advice] < counts.sum():
        return ""
    reason, in_python, in_terminal = _ADVICE[advice]
    return f"{reason}, use {in_terminal if flags else in_python}"
