"""Carrying a plan out, on this machine or on a cluster."""
