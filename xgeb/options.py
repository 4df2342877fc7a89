"""Options, checked and resolved once into frozen settings."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Hashable, Iterable, Sequence, Set
from typing import Any, Literal

import numpy as np
import pywt

from xgeb.arrays import Array, Bounds
from xgeb.noise import MODELS
from xgeb.rules import find_method
from xgeb.rules.base import Method
from xgeb.wavelets.random_design import cutoff_cells
from xgeb.wavelets.transform import filter_shape

Boundary = Literal["reflect", "periodic"]
NoiseModel = Literal["auto", "white", "varying", "red", "counts"]
Across = Hashable | Iterable[Hashable] | None


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that decides what happens to a series, but for a known noise level."""

    method: Method
    wavelets: tuple[str, ...]
    levels: int | None
    invariant: bool
    boundary: Boundary
    noise: str
    despike: bool
    cycles: bool
    bounds: Bounds
    period: float | None
    across: tuple[Hashable, ...] = ()

    @property
    def uses_time(self) -> bool:
        """Whether the times of the samples matter, and not only their order."""
        return self.method.refined or self.cycles

    @property
    def longest_first(self) -> list[str]:
        """The wavelets, by the length of their filters. The longest tells the noise level best."""
        return sorted(self.wavelets, key=lambda wavelet: -filter_shape(wavelet)[0])

    def depth(self, lengths: Array) -> Array:
        """Return how many levels are shrunk in series of these lengths; 0 where too short."""
        finest = cutoff_cells(lengths) if self.method.random_design else lengths
        smallest = self.method.smallest_level if self.levels is None else 1
        depth = np.minimum(np.frexp(finest // (2 * smallest))[1], self.levels or 63, dtype=np.int64)
        return np.where(lengths >= MODELS[self.noise].shortest, depth, 0)

    def check_levels(self, length: int) -> None:
        """Refuse more levels than a dimension of this length has."""
        most = int(self.depth(np.array(length)))
        if self.levels is not None and 0 < most < self.levels:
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
        if self.cycles or self.method.cycles:
            settings["cycles"] = self.cycles
        if self.bounds != (None, None):
            settings["bounds"] = self.bounds
        if self.period is not None:
            settings["period"] = self.period
        if self.across:
            settings["across"] = self.across
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def resolve(
    *,
    method: str | Method = "geb",
    wavelet: str | Sequence[str] | None = None,
    levels: int | None = None,
    invariant: bool | None = None,
    boundary: Boundary = "reflect",
    noise: NoiseModel | None = None,
    despike: bool = False,
    cycles: bool | None = None,
    bounds: Bounds | None = None,
    period: float | None = None,
    across: Across = None,
) -> Settings:
    """Check the options, and fill in the method's own defaults."""
    rule = find_method(method)
    _check_choice("boundary", boundary, ("reflect", "periodic"))
    if noise is not None:
        _check_choice("noise", noise, tuple(MODELS))
    if levels is not None and not (_is(levels, numbers.Integral) and 1 <= levels < 63):
        raise ValueError(f"levels={levels!r} must be a whole number from 1 to 62, or None.")
    if period is not None and not (_is(period, numbers.Real) and 0 < period < math.inf):
        raise ValueError(f"period={period!r} must be a number above 0, such as 360, or None.")
    own_wavelets = ("haar",) if rule.random_design else rule.wavelets
    settings = Settings(
        method=rule,
        wavelets=own_wavelets if wavelet is None else _wavelets(wavelet),
        levels=None if levels is None else int(levels),
        invariant=_switch("invariant", invariant, rule.invariant),
        boundary=boundary,
        noise=noise or rule.noise,
        despike=_switch("despike", despike, False),
        cycles=_switch("cycles", cycles, rule.cycles),
        bounds=_bounds(bounds),
        period=None if period is None else float(period),
        across=_dimensions(across),
    )
    if settings.noise == "counts" and period is not None:
        raise ValueError(f"period={period!r} has no meaning for noise='counts'. Leave one out.")
    if settings.across:
        _check_across(settings)
    if rule.random_design:
        _check_random_design(settings)
    return settings


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _switch(name: str, value: object, default: bool) -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} must be True, False or None.")
    return default if value is None else bool(value)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")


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
    usual, bases = resolve(), "the neighbours are denoised in bases of their own"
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
        if not (known and _is_orthogonal(name.lower())):
            raise ValueError(
                (f"The wavelet {name!r} is not orthogonal. " if known else "")
                + ("" if known else f"Unknown wavelet {name!r}. ")
                + "Use 'haar', 'db1' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'."
            )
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
