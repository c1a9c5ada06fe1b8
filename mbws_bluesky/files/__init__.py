"""A lab's own files: stacks, frames, targets, calibrations and SLM tables and images."""

from ._calibration import read_calibration, write_calibration
from ._slm import read_flatness, read_lut, write_slm_image

__all__ = ["read_calibration", "read_flatness", "read_lut", "write_calibration", "write_slm_image"]
