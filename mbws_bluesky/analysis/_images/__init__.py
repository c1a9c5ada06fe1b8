"""Shifts, bright places, peaks and signals in frames."""
