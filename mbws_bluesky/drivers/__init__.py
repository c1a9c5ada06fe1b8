"""Rig files, and the base classes from which a lab derives its own drivers."""

from ._base import (
    AxisDriver,
    CameraDriver,
    InstrumentError,
    LaserDriver,
    OverloadError,
    PmtDriver,
    Scan,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
    StageDriver,
)
from ._rig import INSTRUMENTS, Rig, read_rig

__all__ = [
    "INSTRUMENTS",
    "AxisDriver",
    "CameraDriver",
    "InstrumentError",
    "LaserDriver",
    "OverloadError",
    "PmtDriver",
    "Rig",
    "Scan",
    "ScannerDriver",
    "SelectorDriver",
    "SlmDriver",
    "StageDriver",
    "read_rig",
]
