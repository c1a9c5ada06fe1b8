"""What this package's runs hold, and their results as its own types."""

from ._results import (
    RUN_FORMAT,
    UNITS,
    calibration_event,
    calibration_of,
    check_format,
    find_calibration,
    find_run,
    fingerprint,
    interface_event,
    pupil_phase,
    read_interface,
    wavefront_event,
)
from ._volume import frame_table, read_volume

__all__ = ["find_calibration", "read_interface", "read_volume"]
