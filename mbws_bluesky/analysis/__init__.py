"""From frames to numbers. Arrays in, arrays out."""

from ._geometry import find_beam_center, fit_calibration
from ._interface import reconstruct_interface
from ._lag import measure_row_shift
from ._signal import frame_signal
from ._stack import Stack

__all__ = [
    "Stack",
    "find_beam_center",
    "fit_calibration",
    "frame_signal",
    "measure_row_shift",
    "reconstruct_interface",
]
