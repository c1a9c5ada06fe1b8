"""What has been written to one Bluesky run, whether one of our plans opened it or a lab's."""

import math
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Configurable, Readable, Reading, SyncOrAsync
from bluesky.utils import IllegalMessageSequence, Msg, single_gen
from event_model import DataKey
from numpy.typing import NDArray

from ...optics import Point
from ...protocols import MicroscopeLike
from ...runs import Description, Document, Event, describe_field
from .messages import Plan


class StandIn:
    """Bears an instrument's name and configuration, and values that a plan has gathered."""

    parent = None

    def __init__(self, device: Readable, configured: bool) -> None:
        self.name = device.name
        self.values: Event = {}
        self._configured = device if configured and isinstance(device, Configurable) else None

    def read(self) -> dict[str, Reading]:
        return {k: {"value": v, "timestamp": time.time()} for k, v in self.values.items()}

    def describe(self) -> dict[str, DataKey]:
        return {name: describe_field(name, value) for name, value in self.values.items()}

    def read_configuration(self) -> SyncOrAsync[dict[str, Reading]]:
        return self._configured.read_configuration() if self._configured else {}

    def describe_configuration(self) -> SyncOrAsync[dict[str, DataKey]]:
        return self._configured.describe_configuration() if self._configured else {}

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [key for key in ("mean", "signal") if key in self.values]}

    def __repr__(self) -> str:
        return f"<{self.name}>"


@dataclass(frozen=True)
class Aim:
    """The latest event of ``wavefront``, and how the piezo's travel from there becomes depth."""

    row: int
    pattern: NDArray
    target_z: float
    nominal_z: float
    depth_per_travel: float


class Recording:
    """The streams of an open run, and what later events must know of earlier ones."""

    def __init__(
        self, microscope: MicroscopeLike, start: Description, stage: tuple[float, float] | None
    ) -> None:
        self._microscope = microscope
        #: The description in force, and the number by which events name it.
        self.description, self.number = start, 0
        #: Where the stage stood at first, and how far the sample has drifted since, µm.
        self.stage, self.drift = stage, np.zeros(3)
        self.aim: Aim | None = None
        self.targets: list[Point] = list(start.targets or ())
        self.last_target = -1
        self.shape: tuple[int, int] | None = None
        #: The stream of each model that is kept here, by its checksum.
        self.models: dict[str, str] = {}
        self.uid, self.closed = "", False
        self.stand_ins: dict[tuple[str, int], StandIn] = {}
        self._runs_of_streams: dict[str, str] = {}
        self._last_written_to: str | None = None

    def __call__(self, name: str, doc: Document) -> None:
        """Follow the documents, which alone tell which run the events go to and when it ends."""
        if name == "descriptor":
            self._runs_of_streams[doc["uid"]] = doc["run_start"]
        elif name == "event":
            self._last_written_to = self._runs_of_streams.get(doc["descriptor"])
        elif name == "stop" and doc["run_start"] == self.uid:
            self.closed = True

    def emit(
        self,
        stream: str,
        values: Event,
        instruments: Sequence[tuple[Readable, Event]] = (),
        detectors: Sequence[Readable] = (),
    ) -> Plan[None]:
        """One event, exactly once: ``values``, the instruments' own, and the detectors'."""
        stand_ins = []
        for device, held in [*instruments, (self._microscope, values)]:
            made = StandIn(device, configured=device is not self._microscope)
            stand_ins.append(self.stand_ins.setdefault((stream, id(device)), made))
            stand_ins[-1].values = held
        yield Msg("create", name=stream)
        for readable in (*stand_ins, *detectors):
            yield Msg("read", readable)
        self._last_written_to = None
        # Turning rewinding off is a checkpoint, so no pause falls between the event and one.
        yield from bpp.rewindable_wrapper(single_gen(Msg("save")), False)
        self.uid = self.uid or self._last_written_to or ""
        if self.uid and self._last_written_to != self.uid and self in _JOINED.values():
            self.closed = True
            raise IllegalMessageSequence(
                "The steps of one microscope can record in only one open run at a time. Close "
                "the other run first."
            )

    def amend(self, description: Description) -> Plan[None]:
        """Put another description in force, unless it says the same."""
        description = replace(description, targets=None)  # thousands, and events have them too
        text = description.to_text()
        if text != replace(self.description, targets=None).to_text():
            yield from self.emit("description", {"mbws": text})
            self.description, self.number = description, self.number + 1

    def index_of(self, target: Point) -> int:
        """A target's number. A plan may list one place twice, so the next in turn comes first."""
        x, y, z = np.subtract(target, self.drift).tolist()
        likely = chain([self.last_target + 1, self.last_target], range(len(self.targets)))
        for index in filter(range(len(self.targets)).__contains__, likely):
            if math.dist(self.targets[index], (x, y, z)) < 1e-3:
                break
        else:
            index = len(self.targets)
            self.targets.append((x, y, z))
        self.last_target = index
        return index


_JOINED: "weakref.WeakKeyDictionary[MicroscopeLike, Recording]" = weakref.WeakKeyDictionary()


def _run_is_open() -> Plan[bool]:
    try:
        yield Msg("create", name="description")
    except IllegalMessageSequence as error:
        if "open run" not in str(error):
            raise
        return False
    yield Msg("drop")
    return True


def join_open_run(
    microscope: MicroscopeLike, stage: tuple[float, float] | None
) -> Plan[Recording | None]:
    """The recording of the run that a lab's own plan has opened, if it has."""
    # A failed message must not be repeated after a pause.
    if not (yield from bpp.rewindable_wrapper(_run_is_open(), False)):
        return None
    recording = _JOINED.get(microscope)
    if recording is None or recording.closed or not recording.uid:
        recording = _JOINED[microscope] = Recording(weakref.proxy(microscope), Description(), stage)
        yield Msg("subscribe", None, recording, "all")
    return recording
