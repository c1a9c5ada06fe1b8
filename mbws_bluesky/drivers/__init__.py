"""Rig files, and the base classes from which a lab derives its own drivers."""

from ._base import (
    AxisDriver,
    CameraDriver,
    Driver,
    InstrumentError,
    LaserDriver,
    Limits,
    OverloadError,
    PmtDriver,
    Scan,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
    StageDriver,
    check_limits,
)
from ._epics import pvs as epics_pvs
from ._epics.network import LOOPBACK, keep_alive, server_port
from ._idle import IdleTimer
from ._light import Interlock
from ._rigs.instruments import INSTRUMENTS, ROLES, kind_of
from ._rigs.rig import Rig, read_rig, without_camera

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
