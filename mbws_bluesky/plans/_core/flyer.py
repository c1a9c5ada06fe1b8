"""Many small sub-stacks, which the microscope takes a block at a time with no message between.

The RunEngine's work on a frame's messages takes longer than a small frame does. So this hands over
a block of tiles as a Bluesky flyer does, and records the block before while that one is scanned.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import bluesky.preprocessors as bpp
from bluesky.protocols import Reading, Status
from bluesky.utils import Msg, RunEngineControlException
from event_model import DataKey
from event_model.documents.event_page import PartialEventPage
from numpy.typing import NDArray
from ophyd import StatusBase

from ..._limits import CHECKED
from ...optics import Wavefront
from ...protocols import Readings, Tile, TileTaker
from .corrector import command_signal, show
from .frames import frame_labels, record_last_frame
from .inputs import Inputs, Site
from .messages import Plan, T, as_previews_expect, check_move, move
from .operator import select
from .recording import Recording, StandIn
from .run import Run
from .scanner import scan_settings
from .steps import image_at
from .targets import Substack, checked_view, computed, computing, record_shown

#: A block holds this many pixels or one tile, and never more than so many tiles.
_BLOCK_PIXELS, _BLOCK_TILES = 2**17, 8
# Pages are small, as Bluesky drops a suspension if the RunEngine is busy for 0.1 s.
_PAGE_PIXELS, _PAGE_FRAMES, _PAGE_WAVEFRONTS = 2**16, 20, 2
#: When it was measured, and its values.
_Event = tuple[float, dict[str, object]]


class _Column(list):
    def __repr__(self) -> str:  # to check a page, jsonschema would print every array in it
        return f"<{len(self)} values>"


@dataclass(frozen=True)
class _Visit:
    tile: Tile
    site: Site
    wavefront: Wavefront
    command: NDArray


class _Pages(StandIn):
    """The microscope's stand-in in one stream, to which it can also add pages of events."""

    def __init__(self, run: Run, recording: Recording, stream: str, size: int) -> None:
        super().__init__(run.microscope, configured=False)
        self._recording, self._stream, self._size = recording, stream, size
        self.events: list[_Event] = []
        recording.stand_ins[stream, id(run.microscope)] = self

    def describe(self) -> dict[str, DataKey]:
        self._keys = super().describe()
        return self._keys

    def describe_collect(self) -> dict[str, dict[str, DataKey]]:
        # Bluesky adds to a stream only what one of its devices has described, and it has kept
        # that very dict. So ours takes in the other devices' keys, and the descriptor stays.
        for (stream, _), stand_in in self._recording.stand_ins.items():
            if stream == self._stream and stand_in is not self:
                self._keys |= stand_in.describe()
        return {self._stream: self._keys}

    def collect_pages(self) -> Iterator[PartialEventPage]:
        events, self.events = self.events[: self._size], self.events[self._size :]
        if events:
            times = [when for when, _ in events]
            data = {key: _Column(values[key] for _, values in events) for key in events[0][1]}
            yield {"data": {**data}, "time": times, "timestamps": dict.fromkeys(data, times)}


class _Flyer(_Pages):
    def __init__(self, run: Run, recording: Recording, pixels: int) -> None:
        frames = min(max(_PAGE_PIXELS // pixels**2, 1), _PAGE_FRAMES)
        super().__init__(run, recording, "primary", frames)
        self._run, self._wavefronts = run, _Pages(run, recording, "wavefront", _PAGE_WAVEFRONTS)
        #: Those that are not yet recorded, in order. The finished ones come first.
        self.visits: collections.deque[_Visit] = collections.deque()

    def kickoff(self) -> Status:
        microscope = cast(TileTaker, self._run.microscope)
        self._flight = microscope.take_tiles([visit.tile for visit in self.visits])
        (begun := StatusBase()).set_finished()
        return begun

    def complete(self) -> Status:
        return self._flight

    def record_finished(self) -> Plan[None]:
        """The events are made by the same steps as those of any sub-stack."""
        run = self._run
        while self.visits and (frames := self.visits[0].tile.readings):
            visit = self.visits.popleft()
            shown = record_shown(run, visit.site, "model", visit.command, visit.wavefront)
            _answered(shown, frames[0], self._wavefronts.events)
            place = _answered(frame_labels(run), frames[0], [])
            for z, readings in zip(visit.tile.positions, frames, strict=True):
                _answered(record_last_frame(run, z, place), readings, self.events)
        # Turning rewinding off is a checkpoint, so no pause can take these events back.
        yield from bpp.rewindable_wrapper(self._collect(), False)

    def _collect(self) -> Plan[None]:
        """A callback that fails, or an abort, must not keep the other pages from the store."""
        errors = []
        for pages in (self._wavefronts, self):
            while waiting := len(pages.events):  # a pause can swallow the message
                try:
                    yield Msg("collect", pages, return_payload=False)
                except Exception as error:
                    errors.append(error)
                    is_stop = isinstance(error, RunEngineControlException)
                    if len(pages.events) == waiting and not is_stop:
                        break
        if errors:
            raise errors[0]


def _answered(step: Plan[T], readings: Readings, events: list[_Event]) -> T:
    """Run a step on what was read earlier. Nothing moves, and its events go to ``events``."""
    answer, bundle = None, dict[str, Reading]()
    while True:
        try:
            msg = step.send(answer)
        except StopIteration as end:
            return end.value
        answer = (readings.get(id(msg.obj)) or msg.obj.read()) if msg.command == "read" else None
        if answer and isinstance(msg.obj, StandIn):
            bundle |= answer
        elif msg.command == "save":
            # An event's own time is that of its page, so these keep when the frame was taken.
            when = max(r["timestamp"] for reading in readings.values() for r in reading.values())
            events.append((when, {key: reading["value"] for key, reading in bundle.items()}))


def _visit(run: Run, inputs: Inputs, site: Site, shape: Substack) -> Plan[_Visit]:
    m = run.microscope
    wavefront, command = yield from computed(run, inputs, site)
    view = checked_view(run, inputs.calibration, site.target, shape.width, shape.pixels)
    listed = map(as_previews_expect, itertools.chain(run.scanner.aim(view), show(m, command)))
    stage = (m.xy_stage.x, m.xy_stage.y) if m.xy_stage else ()
    channels = [(c.image, c.saturated, c.frame_gain) for c in m.channels.values()]
    tile = Tile(
        moves=[(msg.obj, msg.args[0]) for msg in listed if msg.command == "set"],
        positions=(site.nominal_z + shape.offsets).tolist(),
        read_once=[command_signal(m), *stage, *filter(None, scan_settings(m).values())],
        read_each=[m.scanner, m.frame_power, *itertools.chain(*channels), m.piezo],
    )
    return _Visit(tile, site, wavefront, command)


def _make_ready(run: Run, tiles: Sequence[Tile], light: tuple[float, float]) -> Plan[None]:
    """A person may have changed any of this since the last block."""
    microscope, positions = run.microscope, [z for tile in tiles for z in tile.positions]
    for z in (min(positions), max(positions)):
        yield from check_move(microscope.piezo, z)
    for state in ("sample", "out"):
        yield from select(microscope, state)
    yield from move(microscope.laser.power, light[0], run.gain, light[1])


def image_tiles(
    run: Run, inputs: Inputs, sites: Sequence[Site], shape: Substack, light: tuple[float, float]
) -> Plan[None]:
    """A corrected sub-stack at each site: in blocks, unless something needs the RunEngine."""
    microscope, recording = run.microscope, run.recording
    # A description with a number is one that was added to a lab's own run.
    if (
        recording is None
        or recording.number
        or run.preview
        or run.detectors
        or shape.average > 1
        or not (isinstance(microscope, TileTaker) and microscope.can_take_tiles())
    ):
        for site in sites:
            yield from image_at(microscope, site, shape, light)
        return
    flyer = _Flyer(run, recording, shape.pixels)
    yield from image_at(microscope, sites[0], shape, light)  # which opens the streams
    size = min(max(_BLOCK_PIXELS // (shape.frames * shape.pixels**2), 1), _BLOCK_TILES)
    try:
        for first in range(1, len(sites), size):
            for site in sites[first : first + size]:
                flyer.visits.append((yield from _visit(run, inputs, site, shape)))
            for site in sites[first + size : first + 2 * size]:
                computing(run, inputs, site)
            while flyer.visits and flyer.visits[-1].tile.readings is None:  # again after a pause
                yield Msg("checkpoint")
                yield from _make_ready(run, [visit.tile for visit in flyer.visits], light)
                yield Msg("kickoff", flyer, group=CHECKED)
                yield from flyer.record_finished()
                yield Msg("complete", flyer, group=CHECKED)
                yield Msg("wait", None, group=CHECKED)
    except Exception:  # a trip or an abort loses no finished tile
        yield from flyer.record_finished()
        raise
    yield from flyer.record_finished()
