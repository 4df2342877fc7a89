"""Noise models. Each is one file with a `MODEL`, and one line here. `measure/` has their tools."""

from xgeb.noise import auto, counts, red, varying, white
from xgeb.noise.model import Model

MODELS: dict[str, Model] = {
    "auto": auto.MODEL,
    "white": white.MODEL,
    "varying": varying.MODEL,
    "red": red.MODEL,
    "counts": counts.MODEL,
}
