"""The arithmetic of ``calibrate``."""
