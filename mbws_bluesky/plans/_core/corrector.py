"""The one module that sets the corrector's instrument, which a rig calls its ``slm``.

A command is whatever array an `optics.Corrector` makes. Nothing here looks inside one.
"""

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...protocols import MicroscopeLike, Probes, Settable
from .messages import Plan, move, value_of


def command_signal(microscope: MicroscopeLike) -> Settable:
    """For reading it and asking its limits. `show` sets it."""
    return microscope.slm.pattern


def sets_command(microscope: MicroscopeLike, movable: object) -> bool:
    """Whether moving this sets `command_signal` behind the scenes."""
    return movable is microscope.slm or movable is microscope.probe


def show(microscope: MicroscopeLike, command: NDArray) -> Plan[None]:
    if np.asarray(command).dtype.kind == "f" and not np.isfinite(command).all():
        raise InputError("The corrector's command is not finite, so it was not shown.")
    yield from move(command_signal(microscope), command)


def show_each(microscope: MicroscopeLike, probes: Probes) -> Plan[NDArray]:
    """The measure of a frame with each command."""
    yield from move(microscope.probe, probes)
    return np.asarray((yield from value_of(microscope.probe)))
