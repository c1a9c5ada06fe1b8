"""What plans need of a microscope and its instruments, in terms of Bluesky's own protocols.

An instrument that meets its protocol serves, be it an ophyd, an ophyd-async or a plain object.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypedDict, TypeGuard, TypeVar, runtime_checkable

from bluesky.protocols import Movable, Readable, Reading, Stageable, Status, Triggerable
from numpy.typing import NDArray

from .optics import Calibration, Model, Optics, Point
from .runs import Source
from .store import Store

__all__ = [
    "CameraLike",
    "FixedSourceLike",
    "FrameSourceLike",
    "LaserLike",
    "MicroscopeLike",
    "PmtLike",
    "ScannerLike",
    "SelectorLike",
    "Settable",
    "SlmLike",
    "StageLike",
]

_Setting = TypeVar("_Setting")


@runtime_checkable
class Settable(Readable, Movable, Protocol):
    """A signal or a positioner. Plans also heed its ``check_value`` and ``limits``, if any."""


class FrameSourceLike(Readable, Triggerable, Protocol):
    """A trigger takes a frame, of any real type. There are two kinds, which follow."""

    image: Readable
    saturated: Readable


class FixedSourceLike(FrameSourceLike, Protocol):
    """A source that plans cannot steer. They crop its frames, whose middle is the optical axis."""

    #: (rows, columns), and a pixel's (height, width) in µm. Each plan reads them anew.
    frame_shape: tuple[int, int]
    pixel_size: tuple[float, float]
    #: The count at which a pixel saturates.
    full_scale: float


class ScannerLike(FrameSourceLike, Protocol):
    """A source that plans steer. Its frames are square.

    It may also have ``bidirectional``, ``lag``, ``full_scale`` and ``check_scan``.
    """

    zoom: Settable
    offset_x: Settable
    offset_y: Settable
    pixels: Settable
    dwell: Settable
    parked: Settable


def is_steerable(source: object) -> TypeGuard[ScannerLike]:
    """Whether a source of frames means to be a `ScannerLike`, and not a `FixedSourceLike`."""
    return hasattr(source, "zoom")


class PmtLike(Readable, Protocol):
    """One detector channel's gain, and whether it has tripped."""

    gain: Settable
    overloaded: Readable


class LaserLike(Readable, Protocol):
    """``power`` in percent, and a ``shutter`` that is True when open."""

    power: Settable
    shutter: Settable


class StageLike(Readable, Protocol):
    """Two positioners, in µm. If it has a true ``manual``, plans ask a person to move it."""

    x: Settable
    y: Settable


class SlmLike(Readable, Protocol):
    """``pattern`` takes the corrector's commands. An SLM's are uint8 ``[row, column]``."""

    pattern: Settable


class CameraLike(Readable, Triggerable, Protocol):
    """A trigger takes a picture of the SLM. ``exposure`` is ms."""

    exposure: Settable
    image: Readable
    saturated: Readable


class SelectorLike(Readable, Protocol):
    """The mirror or the holder. If it has a true ``manual``, plans ask a person to change it."""

    state: Settable


@dataclass(frozen=True)
class Channel:
    """A detector channel: its PMT, and the signals that hold its last frame and that one's gain."""

    pmt: PmtLike
    image: Readable
    saturated: Readable
    frame_gain: Readable


@dataclass(frozen=True)
class Probes(Generic[_Setting]):
    """Commands to take a frame with, and what to make of each frame of one channel.

    They are made from the ``settings`` one at a time, and again after a pause.
    """

    make: Callable[[_Setting], NDArray]
    settings: Sequence[_Setting]
    channel: str
    measure: Callable[[NDArray], float]

    def __len__(self) -> int:
        return len(self.settings)

    def __iter__(self) -> Iterator[NDArray]:
        return map(self.make, self.settings)

    def __repr__(self) -> str:
        return f"<{len(self)} patterns>"


#: What each of some devices read, by its ``id``.
Readings = dict[int, dict[str, Reading]]


@dataclass
class Tile:
    """A sub-stack that a microscope takes by itself. All its values are within the limits."""

    #: Made in the dark and in this order, once the piezo is at the first position.
    moves: Sequence[tuple[Settable, object]]
    #: Of the piezo, for each frame.
    positions: Sequence[float]
    #: What to read after the moves, and after each frame.
    read_once: Sequence[Readable]
    read_each: Sequence[Readable]
    #: Both of those for each frame, once the whole tile is taken.
    readings: list[Readings] | None = None


@runtime_checkable
class TileTaker(Protocol):
    """A microscope that may take sub-stacks by itself."""

    def can_take_tiles(self) -> bool:
        """False if something needs each frame to pass through the RunEngine."""

    def take_tiles(self, tiles: Sequence[Tile]) -> Status:
        """Take those that have no readings yet. A pause ends this early, with no error."""


class Provenance(TypedDict):
    """Where data comes from. ``simulated`` is true if any instrument is."""

    rig: str
    simulated: bool
    seed: int | None


@dataclass(frozen=True)
class Survey:
    """A model of the sample, the run that holds it, and where the stage stood, if there is one."""

    interface: Model
    uid: str
    stage: tuple[float, float] | None
    #: How far the sample was found to have moved beyond the stage's own moves, µm.
    drift: Point = (0.0, 0.0, 0.0)
    #: The sample's index, if it was measured.
    n_sample: float | None = None


class MicroscopeLike(Readable, Triggerable, Stageable, Protocol):
    """A set of instruments. A trigger takes a frame in every channel, with the light on.

    An instrument that the rig lacks is None. Staging twice is no error. If ``slm`` is no SLM, an
    attribute ``corrector`` holds the subclass of `optics.Corrector` that makes its commands.
    """

    scanner: FrameSourceLike
    #: The first channel's.
    pmt: PmtLike
    channels: Mapping[str, Channel]
    laser: LaserLike
    piezo: Settable
    slm: SlmLike
    xy_stage: StageLike | None
    camera: CameraLike | None
    mirror: SelectorLike | None
    holder: SelectorLike | None
    #: The power with which the last frame was taken.
    frame_power: Readable
    #: Set to `Probes`, it then holds the measure of a frame taken with each.
    probe: Settable
    #: How many of those frames had a saturated pixel.
    probe_saturated: Readable
    #: True leaves the shutter open between frames while the microscope is staged.
    keep_open: Settable
    optics: Optics
    calibration: Calibration | None
    survey: Survey | None
    ask: Callable[[str], object] | None
    open_db: Callable[[], Store] | None

    def provenance(self) -> Provenance:
        """What a run records of where its data came from."""

    def sources(self) -> dict[str, Source]:
        """By the name of each instrument that the rig has."""
