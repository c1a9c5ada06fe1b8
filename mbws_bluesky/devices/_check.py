"""What ``mbws check`` says of an instrument."""

import contextlib

import numpy as np
from bluesky.protocols import Configurable, Readable

from ..drivers import Rig
from ._blocking import BlockingCalls
from ._connection import Connection


def examine(rig: Rig, instrument: str) -> tuple[str, str]:
    """Connect, and tell what the instrument is and what it holds. Nothing moves."""
    calls = BlockingCalls()
    with contextlib.closing(Connection(rig, instrument, calls)) as connection:
        device = connection.device
        identify = getattr(device, "identify", lambda: rig.instruments[instrument])
        return calls.call(device, identify), _state(device, calls)


def _state(device: Readable, calls: BlockingCalls) -> str:
    """The scalar readings. Images and patterns are left alone."""
    if hasattr(device, "pattern"):
        shape = np.shape(calls.get(device.pattern))
        return f"{shape[1]} × {shape[0]} pixels" if len(shape) == 2 else f"{np.prod(shape)} values"
    if not hasattr(device, "image"):
        readings = calls.call(device, device.read)
    elif isinstance(device, Configurable):
        readings = calls.call(device, device.read_configuration)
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
