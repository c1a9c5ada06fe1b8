"""What ``mbws check`` says of an instrument."""

import contextlib

import numpy as np
from bluesky.protocols import Configurable, Readable

from ..drivers import Rig
from ._connection import Connection
from ._reach import Reach


def examine(rig: Rig, instrument: str) -> tuple[str, str]:
    """Connect, and tell what the instrument is and what it holds. Nothing moves."""
    reach = Reach()
    with contextlib.closing(Connection(rig, instrument, reach)) as connection:
        device = connection.device
        identify = getattr(device, "identify", lambda: rig.instruments[instrument])
        return reach.call(device, identify), _state(device, reach)


def _state(device: Readable, reach: Reach) -> str:
    """The scalar readings. Images and patterns are left alone."""
    if hasattr(device, "pattern"):
        return "{} × {} pixels".format(*np.shape(reach.get(device.pattern))[::-1])
    if not hasattr(device, "image"):
        readings = reach.call(device, device.read)
    elif isinstance(device, Configurable):
        readings = reach.call(device, device.read_configuration)
    else:
        readings = {}
    words = []
    for key, reading in readings.items():
        value = reading["value"]
        label = key.removeprefix(device.name).strip("_-") or "position"
        words.append(f"{label} {value:g}" if isinstance(value, float) else f"{label} {value}")
    if hasattr(device, "limits"):
        words.append("limits {:g} to {:g}".format(*device.limits))
    return ", ".join(words)
