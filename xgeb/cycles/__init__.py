"""Steady cycles. One fills whole wavelet levels, and is only three numbers as a sinusoid."""
