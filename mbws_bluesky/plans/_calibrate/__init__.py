"""``calibrate``, with a module for each of its parts, and ``measure_lag``."""
