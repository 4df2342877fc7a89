"""Estimates of what lies in the gaps of one series: kriging under a covariance that it learns."""
