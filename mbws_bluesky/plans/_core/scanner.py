"""The one module that knows the scanner's settings. Plans ask it for a `View`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._limits import NO_LIMITS, Limits
from ...errors import InputError
from ...optics import REFERENCE_PIXELS, Calibration
from ...protocols import MicroscopeLike, ScannerLike, Settable
from .messages import Plan, check_before_moving, move, number_of

_SETTINGS = ("zoom", "offset_x", "offset_y", "pixels", "dwell", "bidirectional", "lag")
#: (x, y) in µm; a further z is ignored.
Center = Sequence[float] | NDArray


@dataclass(frozen=True)
class View:
    """A frame to take. A zoom, pixels or dwell (µs) of 0 leaves the scanner's as it is."""

    zoom: float = 0.0
    pixels: int = 0
    #: Of its middle, in fields. A field is the width of a frame at zoom 1.
    offset: tuple[float, float] = (0.0, 0.0)
    dwell: float = 0.0
    #: µm in a field. Only a calibration can tell.
    field: float = math.nan
    #: The rows and columns that are kept.
    crop: tuple[slice, slice] = (slice(None), slice(None))

    @classmethod
    def about(
        cls, calibration: Calibration, center: Center, width: float = 0.0, pixels: int = 0
    ) -> "View":
        """The frame that is ``width`` µm wide about a place in the sample."""
        field = calibration.zoom_for(1.0)
        return cls(width and field / width, pixels, calibration.offset_for(*center[:2]), 0.0, field)

    @property
    def pitch(self) -> float:
        """µm per pixel."""
        return self.field / self.zoom / self.pixels

    @property
    def scale(self) -> float:
        """Its pixels per pixel of the frame that M and G refer to."""
        return self.zoom * self.pixels / REFERENCE_PIXELS

    def local_matrix(self, calibration: Calibration) -> NDArray:
        """Pixels (column, row) per µm (x, y) at its middle, with the field's distortion there."""
        middle = calibration.position_of(*self.offset)
        return calibration.frame_matrix(self.zoom, self.pixels, middle)

    def place_of(self, pixels: ArrayLike) -> NDArray:
        """The offset of a point this many (columns, rows) from its middle."""
        return self.offset + np.divide(pixels, self.zoom * self.pixels)

    def at(self, offset: ArrayLike) -> "View":
        """The same frame elsewhere, as far as the galvos' field allows."""
        room = max(0.5 - 0.5 / self.zoom, 0)
        x, y = np.clip(np.asarray(offset, float), -room, room).tolist()
        return replace(self, offset=(x, y))


def _settings_for(view: View) -> dict[str, float]:
    stated = {"zoom": view.zoom, "pixels": view.pixels, "dwell": view.dwell}
    offsets = {"offset_x": view.offset[0], "offset_y": view.offset[1]}
    return offsets | {name: value for name, value in stated.items() if value}


class SteeredScanner:
    """A scanner that takes each view by its zoom, pixels and offsets."""

    def __init__(
        self, device: ScannerLike, limits_of: Callable[[Settable, Limits], Limits]
    ) -> None:
        self._device, self._limits_of, self._view = device, limits_of, View()

    def checked(self, view: View) -> View:
        """Refuse a view that cannot be taken. It names the width, as nobody gave a zoom."""
        low, high = self.limits("zoom")
        if view.zoom and not low <= view.zoom <= high:
            side, zoom = ("most", low) if view.zoom < low else ("least", high)
            raise InputError(
                f"width is in µm, and this scanner's frames are at {side} "
                f"{view.field / zoom:.4g} µm wide: {view.field / view.zoom:g} µm needs a zoom of "
                f"{view.zoom:.4g}, which is outside its limits, {low:g} to {high:g}."
            )
        self.check(**_settings_for(view))
        return view

    def aim(self, view: View) -> Plan[None]:
        """Make the next frames show a view that was `checked`."""
        yield from self.set(**_settings_for(view))
        self._view = view

    def cut(self, frame: ArrayLike) -> NDArray:
        """The part of a frame that shows the latest view."""
        return np.asarray(frame)[self._view.crop]

    def present(self) -> Plan[View]:
        """What a frame would show now. A lab's own plan may have moved the scanner itself."""
        device, held = self._device, []
        for signal in (device.zoom, device.pixels, device.offset_x, device.offset_y):
            held.append((yield from number_of(signal)))
        return View(held[0], round(held[1]), (held[2], held[3]))

    def shape(self) -> Plan[tuple[int, int]]:
        """The (rows, columns) of the next frame."""
        pixels = round((yield from number_of(self._device.pixels)))
        return pixels, pixels

    def matrix(self, calibration: Calibration, view: View) -> NDArray:
        """A view's pixels (column, row) per µm (x, y)."""
        return calibration.frame_matrix(view.zoom, view.pixels)

    def limits(self, setting: str, otherwise: Limits = NO_LIMITS) -> Limits:
        return self._limits_of(getattr(self._device, setting), otherwise)

    def nearest(self, setting: str, value: float) -> float:
        """``value``, or else the limit of the setting that it is beyond."""
        return float(np.clip(value, *self.limits(setting)))

    def check(self, **settings: float) -> None:
        """Refuse these changes to the settings, unless a frame can be taken with them."""
        for name, value in settings.items():
            check_before_moving(getattr(self._device, name), value)
        getattr(self._device, "check_scan", lambda **_: None)(**settings)

    def set(self, **settings: float) -> Plan[None]:
        yield from move(*(x for k, v in settings.items() for x in (getattr(self._device, k), v)))

    def window(
        self,
        calibration: Calibration,
        center: Center,
        width: float,
        pitch: float,
        sizes: tuple[int, int] = (8, 512),
    ) -> View:
        """A checked view of ``width`` µm. A scanner that cannot zoom in so far crops a wider one.

        ``sizes`` are the fewest and the most pixels that are wanted.
        """
        taken = max(width, 1.0001 * calibration.zoom_for(1.0) / self.limits("zoom")[1])
        pixels = int(self.nearest("pixels", np.clip(round(taken / pitch), *sizes)))
        margin = min(round((taken - width) / taken * pixels / 2), (pixels - 1) // 2)
        view, kept = View.about(calibration, center, taken, pixels), slice(margin, pixels - margin)
        return self.checked(replace(view, crop=(kept, kept)))

    def possible(self, view: View) -> View:
        """The nearest that the scanner can do. A short line can be too fast for the galvos."""
        view = replace(
            view,
            zoom=float(np.clip(view.zoom, *self.limits("zoom", (1, math.inf)))),
            pixels=int(self.nearest("pixels", view.pixels)),
            dwell=self.nearest("dwell", view.dwell),
        )
        x, y = view.at(view.offset).offset
        view = replace(view, offset=(self.nearest("offset_x", x), self.nearest("offset_y", y)))
        refusals = []
        for slower in 1.5 ** np.arange(8):
            try:
                return self.checked(replace(view, dwell=float(view.dwell * slower)))
            except ValueError as refusal:
                refusals.append(refusal)
        raise refusals[0]


def scan_settings(microscope: MicroscopeLike) -> dict[str, Settable | None]:
    """What a plan puts back. None stands for a setting that this scanner lacks."""
    return {name: getattr(microscope.scanner, name, None) for name in _SETTINGS}


def parking(microscope: MicroscopeLike) -> tuple[object, ...]:
    """The move that brings the galvos to rest."""
    return microscope.scanner.parked, True
