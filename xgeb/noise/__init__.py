"""Noise models. Each is one file with a `MODEL`, and one line here. `measure/` has their tools."""

from xgeb.noise import counts, red, uncorrelated
from xgeb.noise.model import Model

MODELS: dict[str, Model] = {
    "auto": uncorrelated.AUTO,
    "white": uncorrelated.WHITE,
    "varying": uncorrelated.VARYING,
    "red": red.MODEL,
    "counts": counts.MODEL,
}
