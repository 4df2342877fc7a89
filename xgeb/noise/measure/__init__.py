"""Measurements of noise that the models share: its level, course, colour and rounding."""
