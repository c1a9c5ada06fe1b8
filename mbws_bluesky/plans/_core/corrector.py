"""The one module that sets the corrector's instrument, which a rig calls its ``slm``.

A command is whatever array an `optics.Corrector` makes. Nothing here looks inside one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from ...protocols import MicroscopeLike, Settable
from .messages import Plan, T, move, value_of


def command_signal(microscope: MicroscopeLike) -> Settable:
    """For reading it and asking its limits. `show` sets it."""
    return microscope.slm.pattern


def sets_command(microscope: MicroscopeLike, movable: object) -> bool:
    """Whether moving this sets `command_signal` behind the scenes."""
    return movable is microscope.slm or movable is microscope.probe


def show(microscope: MicroscopeLike, command: NDArray) -> Plan[None]:
    yield from move(command_signal(microscope), command)


@dataclass(frozen=True)
class Commands(Generic[T]):
    """What ``microscope.probe`` takes. They are made one at a time, and again after a pause."""

    make: Callable[[T], NDArray]
    settings: Sequence[T]
    channel: str
    measure: Callable[[NDArray], float]

    def __len__(self) -> int:
        return len(self.settings)

    def __iter__(self) -> Iterator[NDArray]:
        return map(self.make, self.settings)

    def __repr__(self) -> str:
        return f"<{len(self)} patterns>"


def show_each(microscope: MicroscopeLike, commands: Commands) -> Plan[NDArray]:
    """The measure of a frame with each command."""
    yield from move(microscope.probe, commands)
    return np.asarray((yield from value_of(microscope.probe)))
