"""The options, checked and resolved once into frozen settings."""

import dataclasses
import datetime
import functools
import math
import numbers
import re
from collections.abc import Hashable, Iterable, Set
from typing import Any

import numpy as np
import pandas as pd
import pywt

from xgeb.arrays import Array, Bounds
from xgeb.noise import MODELS
from xgeb.options import with_defaults
from xgeb.rules import find_method
from xgeb.rules.base import Method
from xgeb.wavelets.transform import filter_shape

MOST_LEVELS = 62  # a length of 2^63 is no int64


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that decides what happens to a series, but for a known noise level."""

    method: Method
    wavelets: tuple[str, ...]
    levels: int | None
    invariant: bool
    boundary: str
    noise: str
    despike: bool
    fill: bool
    max_gap: float | pd.Timedelta | None
    cycles: bool
    bounds: Bounds
    period: float | None
    across: tuple[Hashable, ...] = ()
    checks_period: bool = False  # whether nothing but the user says that the values are circular

    @property
    def uses_time(self) -> bool:
        """Whether the times of the samples matter, and not only their order."""
        return self.method.uses_times or self.cycles

    @property
    def weights_samples(self) -> bool:
        """Whether each sample counts by its precision, where the noise level varies."""
        return self.method.weights_samples and MODELS[self.noise].weights_samples

    @property
    def judges_scatter(self) -> bool:
        """Whether to tell noise from weather, rain and counts. Sigma by (4.3) leaves no room to."""
        return self.noise == "auto" and not self.method.plain_mad

    @property
    def allows_across(self) -> bool:
        """Whether `across` could be added to these settings."""
        try:
            _check_across(self)
        except ValueError:
            return False
        return True

    @property
    def longest_wavelet(self) -> str:
        """The wavelet with the longest filter, which tells the noise level best."""
        return max(self.wavelets, key=lambda wavelet: filter_shape(wavelet)[0])

    def depth(self, lengths: Array) -> Array:
        """Return how many levels are shrunk in series of these lengths; 0 where too short."""
        finest = cutoff_cells(lengths) if self.method.random_design else lengths
        smallest = self.method.smallest_level if self.levels is None else 1
        _, possible = np.frexp(finest // (2 * smallest))  # the number of binary digits
        depth = np.minimum(possible, self.levels or MOST_LEVELS, dtype=np.int64)
        return np.where(lengths >= MODELS[self.noise].shortest, depth, 0)

    def check_levels(self, length: int) -> None:
        """Refuse more levels than a dimension of this length has."""
        if self.levels is None:
            return
        most = int(self.depth(np.array(length)))
        if 0 < most < self.levels:
            raise ValueError(
                f"levels={self.levels} is more than {length} samples have. "
                f"Use levels={most} or fewer, or leave it out."
            )

    def describe(self) -> str:
        """Return the settings in the form of the keywords that repeat them."""
        named = self.method == find_method(self.method.name)
        settings: dict[str, object] = {"method": self.method.name if named else self.method}
        if not self.method.random_design:
            settings |= {
                "wavelet": self.wavelets,
                "invariant": self.invariant,
                "boundary": self.boundary,
            }
        settings |= {"levels": self.levels, "noise": self.noise}
        if self.despike:
            settings["despike"] = True
        if self.fill:
            settings["fill"] = True
        if self.max_gap is not None:
            is_number = isinstance(self.max_gap, float)
            settings["max_gap"] = self.max_gap if is_number else str(self.max_gap)
        if self.cycles or self.method.cycles:
            settings["cycles"] = self.cycles
        if self.bounds != (None, None):
            settings["bounds"] = self.bounds
        if self.period is not None:
            settings["period"] = self.period
        if self.across:
            settings["across"] = self.across
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def cutoff_cells(lengths: Array) -> Array:
    """Return 2^(J+1) for the random design: the first power of two past N / sqrt(log N).

    Theorem 4.1 wants 2^(J+1) / N to tend to 0, and no faster than 1 / log N.
    """
    n = np.maximum(lengths, 3)
    return np.asarray(2 ** np.ceil(np.log2(n / np.sqrt(np.log(n)))), np.int64)


def resolve(**options: Any) -> Settings:
    """Check the options of a public function, and fill in the method's own defaults."""
    given = with_defaults(options)
    method = find_method(given["method"])
    noise = method.noise if given["noise"] is None else given["noise"]
    wavelets = ("haar",) if method.random_design else method.wavelets
    settings = Settings(
        method=method,
        wavelets=wavelets if given["wavelet"] is None else _wavelets(given["wavelet"]),
        levels=_levels(given["levels"]),
        invariant=_switch("invariant", given["invariant"], method.invariant),
        boundary=_choice("boundary", given["boundary"], ("reflect", "periodic")),
        noise=_choice("noise", noise, tuple(MODELS)),
        despike=_switch("despike", given["despike"], False),
        fill=_switch("fill", given["fill"], False),
        max_gap=_max_gap(given["max_gap"]),
        cycles=_switch("cycles", given["cycles"], method.cycles),
        bounds=_bounds(given["bounds"]),
        period=_period(given["period"]),
        across=_dimensions(given["across"]),
    )
    period = given["period"]
    if settings.noise == "counts" and period is not None:
        raise ValueError(f"period={period!r} has no meaning for noise='counts'. Leave one out.")
    if settings.max_gap is not None and not settings.fill:
        raise ValueError(
            "max_gap= limits the gaps that are filled. Add fill=True, or leave it out."
        )
    if settings.fill and not method.weights_samples:
        raise ValueError(
            f"fill=True cannot be used with method={method.name!r}, which says nothing of what "
            "lies in a gap. Use method='geb'."
        )
    if settings.across:
        _check_across(settings)
    if method.random_design:
        _check_random_design(settings)
    return settings


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _switch(name: str, value: object, default: bool) -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} must be True, False or None.")
    return default if value is None else bool(value)


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def _levels(levels: Any) -> int | None:
    if levels is None:
        return None
    if not (_is(levels, numbers.Integral) and 1 <= levels <= MOST_LEVELS):
        raise ValueError(
            f"levels={levels!r} must be a whole number from 1 to {MOST_LEVELS}, or None."
        )
    return int(levels)


def _max_gap(max_gap: Any) -> float | pd.Timedelta | None:
    if max_gap is None:
        return None
    problem = f"max_gap={max_gap!r} must be a number above 0, or a duration such as '3h' or '5D'."
    if not isinstance(max_gap, str | datetime.timedelta | np.timedelta64):
        if not (_is(max_gap, numbers.Real) and max_gap > 0):
            raise ValueError(problem)
        return float(max_gap)
    if isinstance(max_gap, str):
        if not any(character.isalpha() or character == ":" for character in max_gap):
            raise ValueError(problem)  # pandas would take a bare number for nanoseconds
        max_gap = re.sub(r"(?<![a-zA-Z])d\b", "D", max_gap)  # pandas is retiring the small letter
    try:
        duration = pd.Timedelta(max_gap)
    except ValueError:
        raise ValueError(problem) from None
    if not duration > pd.Timedelta(0):
        raise ValueError(problem)
    return duration


def _period(period: Any) -> float | None:
    if period is None:
        return None
    if not (_is(period, numbers.Real) and 0 < period < math.inf):
        raise ValueError(f"period={period!r} must be a number above 0, such as 360, or None.")
    return float(period)


def _check_random_design(settings: Settings) -> None:
    for wrong, option in (
        (settings.wavelets != ("haar",), f"wavelet={settings.wavelets!r}"),
        (settings.invariant, "invariant=True"),
        (settings.boundary != "reflect", f"boundary={settings.boundary!r}"),
        (settings.noise != "white", f"noise={settings.noise!r}"),
        (settings.despike, "despike=True"),
        (settings.cycles, "cycles=True"),
    ):
        if wrong:
            raise ValueError(
                f"{option} has no meaning for method {settings.method.name!r}, which is defined "
                "for Haar cells and white noise. Leave it out, or use method='geb'."
            )


def _dimensions(across: Any) -> tuple[Hashable, ...]:
    if across is None:
        return ()
    several = isinstance(across, Iterable) and not isinstance(across, str)
    names = tuple(across) if several else (across,)
    if not all(isinstance(name, Hashable) and not isinstance(name, bool) for name in names):
        raise ValueError(f"across={across!r} must name dimensions, such as ('lat', 'lon').")
    # A set has no order that two processes would agree on.
    return tuple(dict.fromkeys(sorted(names, key=str) if isinstance(across, Set) else names))


def _check_across(settings: Settings) -> None:
    usual = resolve()
    bases = "the neighbours are denoised in bases of their own"
    for wrong, option, reason in (
        (
            settings.method != usual.method,
            f"method={settings.method.name!r}",
            "that method is defined for one series",
        ),
        (settings.wavelets != usual.wavelets, f"wavelet={settings.wavelets!r}", bases),
        (settings.levels is not None, f"levels={settings.levels}", bases),
        (not settings.invariant, "invariant=False", bases),
        (settings.boundary != usual.boundary, f"boundary={settings.boundary!r}", bases),
        (
            settings.noise == "red",
            "noise='red'",
            "red noise is mostly weather, which neighbours share and would keep",
        ),
    ):
        if wrong:
            raise ValueError(f"{option} cannot be used with across=: {reason}. Leave one out.")


def _wavelets(wavelet: Any) -> tuple[str, ...]:
    several = isinstance(wavelet, Iterable) and not isinstance(wavelet, str)
    names = tuple(wavelet) if several else (wavelet,)
    if not names:
        raise ValueError(f"wavelet={wavelet!r} names none. Use a name such as 'sym8', or None.")
    for name in names:
        known = isinstance(name, str) and name.lower() in pywt.wavelist(kind="discrete")
        choices = "Use 'haar', 'db1' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'."
        if not known:
            raise ValueError(f"Unknown wavelet {name!r}. {choices}")
        if not _is_orthogonal(name.lower()):
            raise ValueError(f"The wavelet {name!r} is not orthogonal. {choices}")
    return tuple(dict.fromkeys(name.lower() for name in names))


@functools.cache
def _is_orthogonal(name: str) -> bool:
    """Test the filter itself: PyWavelets calls 'dmey' orthogonal, but it does not reconstruct."""
    wavelet = pywt.Wavelet(name)
    products = np.correlate(wavelet.dec_lo, wavelet.dec_lo, "full")[wavelet.dec_len - 1 :: 2]
    return bool(wavelet.orthogonal and np.allclose(products, np.eye(products.size)[0], 0, 1e-9))


def _bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return None, None
    pair = tuple(bounds) if isinstance(bounds, Iterable) else ()
    if len(pair) != 2 or not all(b is None or (_is(b, numbers.Real) and b == b) for b in pair):
        raise ValueError(f"bounds={bounds!r} must be (low, high), such as (0, None).")
    low = -math.inf if pair[0] is None else float(pair[0])
    high = math.inf if pair[1] is None else float(pair[1])
    if not low < high:
        raise ValueError(f"bounds={bounds!r} must have its low end below its high end.")
    return None if math.isinf(low) else low, None if math.isinf(high) else high
