"""What the IOC and its clients agree on: PV names, types, units and encodings.

Sites build screens and scripts on these, so add to them but never change one.
"""

import contextlib
import dataclasses
from typing import Literal, NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from ._base import InstrumentError, OverloadError, Scan


class Pv(NamedTuple):
    """A PV of one instrument. Its full name is ``prefix + section + name``."""

    name: str
    type: Literal["double", "long", "enum", "char", "text"]
    unit: str = ""
    states: tuple[str, ...] = ()

    @property
    def rbv(self) -> "Pv":
        """The readback of this setpoint."""
        return self._replace(name=self.name + "_RBV")


DEFAULT_PREFIX = "MBWS:"
_NO_YES = ("No", "Yes")

LAST_ERROR = Pv("LastError_RBV", "text")

# Every instrument
IDENTITY = Pv("Identity_RBV", "text")
SIMULATED = Pv("Simulated_RBV", "enum", states=_NO_YES)
TIMEOUT = Pv("Timeout_RBV", "double", "s")

# Piezo and stage axes
POSITION = Pv("Position", "double", "um")
TOLERANCE = Pv("Tolerance_RBV", "double", "um")
MOVING = Pv("Moving_RBV", "enum", states=_NO_YES)
STOP = Pv("Stop", "long")

# Scanner and camera
ACQUIRE = Pv("Acquire", "long")
FRAME = Pv("Frame_RBV", "long", "counts")
FULL_SCALE = Pv("FullScale_RBV", "long", "counts")

# Camera and SLM
ROWS = Pv("Rows_RBV", "long")
COLUMNS = Pv("Columns_RBV", "long")

#: By field of `Scan`, in the order in which ACQUIRE_SCAN takes them.
SCAN_SETTINGS = {
    "zoom": Pv("Zoom", "double"),
    "offset_x": Pv("OffsetX", "double", "fields"),
    "offset_y": Pv("OffsetY", "double", "fields"),
    "pixels": Pv("Pixels", "long"),
    "dwell": Pv("Dwell", "double", "us"),
    "bidirectional": Pv("Bidirectional", "enum", states=_NO_YES),
    "lag": Pv("Lag", "double", "us"),
}
ACQUIRE_SCAN = Pv("AcquireScan", "double")
CHECK_SCAN = Pv("CheckScan", "double")
INITIAL_SCAN = Pv("InitialScan_RBV", "double")
PARK = Pv("Park", "long")
PARKED = Pv("Parked_RBV", "enum", states=_NO_YES)

GAIN = Pv("Gain", "double")
OVERLOADED = Pv("Overloaded_RBV", "enum", states=_NO_YES)
RESET = Pv("Reset", "long")

POWER = Pv("Power", "double", "%")
SHUTTER = Pv("Shutter", "enum", states=("Closed", "Open"))
SHUTTER_HOLD = SHUTTER._replace(name="ShutterHold")

PATTERN = Pv("Pattern", "char")
PATTERN_PACKED = Pv("PatternPacked", "char")

EXPOSURE = Pv("Exposure", "double", "ms")

# Mirror and holder. The states are the driver's choices.
STATE = Pv("State", "enum")
MANUAL = Pv("Manual_RBV", "enum", states=_NO_YES)
SEED = Pv("Seed_RBV", "text")


def section(instrument: str) -> str:
    """The middle of a PV's name: ``"stage.x"`` gives ``"Stage:X:"``."""
    return "".join(part.capitalize() + ":" for part in instrument.split("."))


def pack_scan(scan: Scan) -> list[float]:
    return [float(getattr(scan, field)) for field in SCAN_SETTINGS]


def unpack_scan(values: NDArray) -> Scan:
    if len(values) != len(SCAN_SETTINGS):
        raise ValueError(f"A scan is {', '.join(SCAN_SETTINGS)}, not {len(values)} numbers.")
    scan = Scan(**dict(zip(SCAN_SETTINGS, values.tolist(), strict=True)))
    if not float(scan.pixels).is_integer():
        raise ValueError(f"pixels must be a whole number, not {scan.pixels:g}.")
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
        raise ValueError(f"This is not a packed SLM pattern of {rows} rows and {columns} columns.")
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
            return kind(message)
    return InstrumentError(text)
