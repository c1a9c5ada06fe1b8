"""What the IOC and its clients agree on: PV names, types, units and encodings.

Sites build screens and scripts on these, so add to them but never change one.
"""

import contextlib
import dataclasses
from typing import Literal, NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from ...errors import InputError
from .._base import InstrumentError, OverloadError, Scan


class Pv(NamedTuple):
    """A PV of one instrument. Its full name is ``prefix + section + name``."""

    name: str
    type: Literal["double", "long", "enum", "char", "text", "string"]
    #: The DESC field: at most 39 characters.
    about: str
    unit: str = ""
    states: tuple[str, ...] = ()

    @property
    def rbv(self) -> "Pv":
        """The readback of this setpoint."""
        return self._replace(name=self.name + "_RBV")

    def of(self, channel: str | None) -> "Pv":
        """This PV for a further detector channel. None is the first, which has the plain ones."""
        return self if channel is None else self._replace(name=f"{channel}:{self.name}")


DEFAULT_PREFIX = "MBWS:"
_NO_YES = ("No", "Yes")

LAST_ERROR = Pv("LastError_RBV", "text", "The latest failure")

# Every instrument
IDENTITY = Pv("Identity_RBV", "text", "What the instrument says it is")
SIMULATED = Pv("Simulated_RBV", "enum", "Whether it is simulated", states=_NO_YES)
SEED = Pv("Seed_RBV", "text", "The simulator's seed")
TIMEOUT = Pv("Timeout_RBV", "double", "Time allowed for one operation", "s")

# Piezo and stage axes
POSITION = Pv("Position", "double", "Position", "um")
TOLERANCE = Pv("Tolerance_RBV", "double", "How close counts as arrived", "um")
MOVING = Pv("Moving_RBV", "enum", "Whether a move is under way", states=_NO_YES)
STOP = Pv("Stop", "long", "Halt, and drop queued moves")

# Scanner and camera
ACQUIRE = Pv("Acquire", "long", "Take a frame")
FRAME = Pv("Frame_RBV", "long", "The last good frame", "counts")
FRAME_TYPE = Pv("FrameType_RBV", "text", "NumPy's name for the frame's type")
FLOAT_FRAME = Pv("FloatFrame_RBV", "double", "The last floating-point frame", "counts")
FULL_SCALE = Pv("FullScale_RBV", "long", "Where a pixel saturates", "counts")

# Camera and SLM
ROWS = Pv("Rows_RBV", "long", "Height in pixels")
COLUMNS = Pv("Columns_RBV", "long", "Width in pixels")

# Scanner and PMT
CHANNELS = Pv("Channels_RBV", "text", "Names of the detector channels")

#: By field of `Scan`, in the order in which ACQUIRE_SCAN takes them.
SCAN_SETTINGS = {
    "zoom": Pv("Zoom", "double", "Zoom; 1 is the whole field"),
    "offset_x": Pv("OffsetX", "double", "Centre of the frame along rows", "fields"),
    "offset_y": Pv("OffsetY", "double", "Centre of the frame across rows", "fields"),
    "pixels": Pv("Pixels", "long", "Rows and columns of a frame"),
    "dwell": Pv("Dwell", "double", "Time per pixel", "us"),
    "bidirectional": Pv("Bidirectional", "enum", "Take odd rows on the way back", states=_NO_YES),
    "lag": Pv("Lag", "double", "How far the mirror trails its command", "us"),
}
ACQUIRE_SCAN = Pv("AcquireScan", "double", "Set a whole scan and take a frame")
CHECK_SCAN = Pv("CheckScan", "double", "Fail if a scan would be refused")
INITIAL_SCAN = Pv("InitialScan_RBV", "double", "The rig's first scan")
PARK = Pv("Park", "long", "Park the galvos")
PARKED = Pv("Parked_RBV", "enum", "Whether the galvos are parked", states=_NO_YES)

GAIN = Pv("Gain", "double", "Linear, relative PMT gain")
OVERLOADED = Pv("Overloaded_RBV", "enum", "Whether the PMT has tripped", states=_NO_YES)
RESET = Pv("Reset", "long", "Clear a trip")

POWER = Pv("Power", "double", "Laser power", "%")
SHUTTER = Pv("Shutter", "enum", "Laser shutter", states=("Closed", "Open"))
SHUTTER_HOLD = SHUTTER._replace(name="ShutterHold", about="Shutter, tied to this connection")

PATTERN = Pv("Pattern", "char", "SLM grey levels")
PATTERN_PACKED = Pv("PatternPacked", "char", "SLM grey levels, compressed")

EXPOSURE = Pv("Exposure", "double", "Exposure time", "ms")

# Mirror and holder. The states are the driver's choices.
STATE = Pv("State", "enum", "Which state it is in")

# Mirror, holder and stage
MANUAL = Pv("Manual_RBV", "enum", "Whether a person moves it", states=_NO_YES)


def section(instrument: str) -> str:
    """The middle of a PV's name: ``"stage.x"`` gives ``"Stage:X:"``."""
    return "".join(part.capitalize() + ":" for part in instrument.split("."))


def pack_scan(scan: Scan) -> list[float]:
    return [float(getattr(scan, field)) for field in SCAN_SETTINGS]


def unpack_scan(values: NDArray) -> Scan:
    if len(values) != len(SCAN_SETTINGS):
        raise InputError(f"A scan is {', '.join(SCAN_SETTINGS)}, not {len(values)} numbers.")
    scan = Scan(**dict(zip(SCAN_SETTINGS, values.tolist(), strict=True)))
    if not float(scan.pixels).is_integer():
        raise InputError(f"pixels must be a whole number, not {scan.pixels:g}.")
    return dataclasses.replace(
        scan, pixels=int(scan.pixels), bidirectional=bool(scan.bidirectional)
    )


def pack_pattern(pattern: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """One Zstandard frame of a byte per row (0: same as the row above), then the other rows.

    Feedback shows thousands of blocky patterns, and skipping their repeated rows is several
    times quicker than having Zstandard find them.
    """
    pattern = np.ascontiguousarray(pattern)
    words = pattern if pattern.shape[1] % 8 else pattern.view(np.uint64)
    is_new = np.ones(len(pattern), bool)
    is_new[1:] = (words[1:] != words[:-1]).any(axis=1)
    packed = zstandard.compress(is_new.tobytes() + pattern[is_new].tobytes(), level=1)
    return np.frombuffer(packed, np.uint8)


def packed_limit(shape: tuple[int, int]) -> int:
    """The most bytes that `pack_pattern` makes: noise grows a little."""
    size = shape[0] * (shape[1] + 1)
    return size + size // 128 + 512


def unpack_pattern(packed: NDArray[np.uint8], shape: tuple[int, int]) -> NDArray[np.uint8]:
    """Never decompresses more than the panel holds, whatever ``packed`` claims."""
    rows, columns = shape
    most = rows * (columns + 1)
    raw = np.zeros(0, np.uint8)
    with contextlib.suppress(zstandard.ZstdError):
        # max_output_size binds only frames that do not state their size.
        if zstandard.frame_content_size(packed.data) <= most:
            raw = np.frombuffer(zstandard.decompress(packed.data, max_output_size=most), np.uint8)
    is_new = raw[:rows] != 0
    if not is_new[:1].any() or raw.size != rows + is_new.sum() * columns:
        raise InputError(f"This is not a packed SLM pattern of {rows} rows and {columns} columns.")
    return raw[rows:].reshape(-1, columns).take(is_new.cumsum() - 1, axis=0)


_ERRORS = (OverloadError, InstrumentError, ValueError)


def describe_error(error: Exception) -> str:
    """The text of a Channel Access exception: the kind of error, a colon, and its message."""
    for kind in _ERRORS:
        if isinstance(error, kind):
            return f"{kind.__name__}: {error}"
    return f"InstrumentError: {type(error).__name__}: {error}"


def rebuild_error(text: str) -> Exception:
    """The inverse of `describe_error`."""
    name, _, message = text.partition(": ")
    for kind in _ERRORS:
        if name == kind.__name__:
            return InputError(message) if kind is ValueError else kind(message)
    return InstrumentError(text)
