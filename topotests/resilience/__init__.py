"""Failures, overload and bad input."""
