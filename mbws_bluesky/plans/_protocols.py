"""What plans need of a microscope. docs/your-microscope.md lists each instrument's signals."""

from collections.abc import Callable, Generator
from typing import Any, Protocol, TypeVar

from bluesky.utils import Msg

from ..optics import Calibration, Optics

T = TypeVar("T")
Plan = Generator[Msg, Any, T]


class MicroscopeLike(Protocol):
    """A stageable, triggerable set of instruments; a trigger takes a frame with the light on."""

    name: str
    scanner: Any
    pmt: Any
    laser: Any
    piezo: Any
    xy_stage: Any
    slm: Any
    camera: Any
    mirror: Any
    holder: Any
    #: Set to a series of SLM patterns, it holds the mean of a frame taken with each.
    probe: Any
    #: Set to True, it leaves the shutter open between frames until the microscope is unstaged.
    keep_open: Any
    optics: Optics
    calibration: Calibration | None
    survey: Any
    ask: Callable[[str], Any] | None
    open_db: Callable[[], Any] | None

    def stage(self) -> Any: ...

    def unstage(self) -> Any: ...

    def provenance(self) -> dict[str, Any]: ...
