"""Wavelet transforms of many series at once. They know nothing of noise."""
