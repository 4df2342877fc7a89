"""Uncorrelated noise whose level is known to change: the default, without its test of that."""

import dataclasses
import functools

from xgeb.noise import auto

MODEL = dataclasses.replace(
    auto.MODEL, fit=functools.partial(auto.fit, surely_varies=True), shortest=64
)
