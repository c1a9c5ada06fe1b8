"""Reading a spot: its dark level, its frames through the focus, and how near it is to saturating.

What is then done about too much light is each plan's own affair. A calibration turns down the power
and reads again; a search lowers the gain and goes on; ``troubleshoot`` reports it.
"""

import numpy as np
from bluesky.utils import Msg
from numpy.typing import NDArray

from .frames import snap
from .messages import Plan, move, trigger, value_of
from .run import Run


def dark_frames(run: Run, count: int) -> Plan[NDArray]:
    """Frames with the shutter closed."""
    frames = []
    for _ in range(count):
        yield Msg("checkpoint")
        yield from move(run.microscope.laser.shutter, False)
        yield from trigger(run.microscope.scanner)
        frames.append(run.scanner.cut((yield from value_of(run.channel.image))))
    return np.array(frames, np.float32)


def frames_at(run: Run, heights: NDArray) -> Plan[tuple[NDArray, bool]]:
    """An unrecorded frame at each piezo position, and whether any of them saturated."""
    frames, saturated = [], False
    for z in heights.tolist():
        frames.append((yield from snap(run, run.microscope.piezo, z)))
        saturated |= bool((yield from value_of(run.channel.saturated)))
    return np.array(frames, np.float32), saturated


def share_of_range(run: Run, counts: float, dark: float) -> float:
    """0 at the dark level and 1 at saturation, whatever the digitiser."""
    return (counts - dark) / max(run.scanner.full_scale - dark, 1e-9)
