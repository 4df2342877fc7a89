"""Noise models. Each is one file with a `MODEL`, and one line here."""

from xgeb.noise import red, varying, white
from xgeb.noise.model import Model

MODELS: dict[str, Model] = {
    "white": white.MODEL,
    "red": red.MODEL,
    "varying": varying.MODEL,
}
