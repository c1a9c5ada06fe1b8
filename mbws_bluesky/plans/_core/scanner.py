"""The one module that knows which kind of frame source a rig has, and sets a scan.

A plan asks ``run.scanner`` for a `View`. A `SteeredScanner` zooms and shifts to take it, and a
`FixedSource` cuts it out of its frames; each has the methods of the other down to `check`. A plan
that needs more asks for ``run.steered``, which a fixed source refuses.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._limits import NO_LIMITS, Limits
from ...analysis import pitch_of
from ...errors import InputError
from ...optics import REFERENCE_PIXELS, Calibration
from ...protocols import FixedSourceLike, MicroscopeLike, ScannerLike, Settable, is_steerable
from .messages import Plan, check_before_moving, move, number_of

_SETTINGS = ("zoom", "offset_x", "offset_y", "pixels", "dwell", "bidirectional", "lag")
#: (x, y) in µm; a further z is ignored.
Center = Sequence[float] | NDArray
LimitsOf = Callable[[Settable, Limits], Limits]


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

    def __init__(self, device: ScannerLike, limits_of: LimitsOf) -> None:
        self._device, self._limits_of, self._view = device, limits_of, View()
        #: The count at which a pixel saturates. A scanner that does not say shows it by saturating.
        self.full_scale = float(getattr(device, "full_scale", 65535))

    def steered(self, plan: str) -> "SteeredScanner":
        return self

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

    def shape(self, view: View | None = None) -> Plan[tuple[int, int]]:
        """The (rows, columns) of a view's frames; by default, of the next frame."""
        pixels = view.pixels if view else round((yield from number_of(self._device.pixels)))
        return pixels, pixels

    def matrix(self, calibration: Calibration, view: View) -> NDArray:
        """A view's pixels (column, row) per µm (x, y)."""
        return calibration.frame_matrix(view.zoom, view.pixels)

    def check(self, **settings: float) -> None:
        """Refuse these changes to the settings, unless a frame can be taken with them."""
        for name, value in settings.items():
            check_before_moving(getattr(self._device, name), value)
        getattr(self._device, "check_scan", lambda **_: None)(**settings)

    def limits(self, setting: str, otherwise: Limits = NO_LIMITS) -> Limits:
        return self._limits_of(getattr(self._device, setting), otherwise)

    def nearest(self, setting: str, value: float) -> float:
        """``value``, or else the limit of the setting that it is beyond."""
        return float(np.clip(value, *self.limits(setting)))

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


class FixedSource:
    """A source whose frames are what they are. A view is cut out of them, in their own pixels."""

    def __init__(self, device: FixedSourceLike) -> None:
        self._device, self.full_scale = device, float(device.full_scale)
        # Both are [rows, columns]: the pixels in a frame, and a pixel's size in µm.
        self._whole, self._size = self._geometry()
        rows, columns = self._whole.tolist()
        self._view = View(crop=(slice(0, rows), slice(0, columns)))

    def _geometry(self) -> tuple[NDArray, NDArray]:
        stated = self._device.frame_shape, self._device.pixel_size
        pairs = all(np.shape(pair) == (2,) for pair in stated)
        if not (pairs and all(0 < x < math.inf for x in np.ravel(stated))):
            raise InputError(
                f"{self._device.name}'s frame_shape must be (rows, columns) and its pixel_size "
                f"(height, width) in µm, not {stated[0]!r} and {stated[1]!r}."
            )
        return np.array(stated[0], int), np.array(stated[1], float)

    def steered(self, plan: str) -> NoReturn:
        raise InputError(
            f"{plan} needs a scanner that it can steer, and {self._device.name} only gives frames. "
            "Use one with a zoom, offsets, pixels and a dwell."
        )

    def checked(self, view: View) -> View:
        """With its crop, and with the offset of that crop, which lies on whole pixels."""
        zoom, per_field = view.zoom or self._view.zoom, view.field / self._size
        wanted = per_field / zoom if zoom else self._whole
        # Margins are alike on both sides, so that a view of the axis is centred on it exactly.
        margin = np.floor(np.maximum(self._whole - wanted, 0) / 2)
        shift = np.rint(view.offset[::-1] * per_field)
        if any(abs(shift) > (margin if zoom else self._whole / 2)) or all(wanted > self._whole + 1):
            height, width = self._whole * self._size
            raise InputError(
                f"{self._device.name} cannot be steered, and what was asked for reaches beyond its "
                f"frames of {width:.4g} × {height:.4g} µm. Give a smaller width, or a place nearer "
                "to the axis."
            )
        shift = np.clip(shift, -margin, margin)
        ends = np.array([margin + shift, self._whole - margin + shift], int)
        (rows, columns), (y, x) = map(slice, *ends.tolist()), (shift / per_field).tolist()
        return replace(view, zoom=zoom, offset=(x, y), crop=(rows, columns))

    def aim(self, view: View) -> Plan[None]:
        self._view = view
        yield from ()

    def cut(self, frame: ArrayLike) -> NDArray:
        frame, (whole, size) = np.asarray(frame), self._geometry()
        if not (frame.shape == tuple(whole) == tuple(self._whole) and all(size == self._size)):
            raise RuntimeError(
                f"{self._device.name} gave a frame of shape {frame.shape} with pixels of {size} "
                f"µm, but stated {self._whole} and {self._size} when the plan began. Keep both "
                "fixed during a plan."
            )
        return frame[self._view.crop]

    def present(self) -> Plan[View]:
        yield from ()
        return self._view

    def shape(self, view: View | None = None) -> Plan[tuple[int, int]]:
        rows, columns = (view or (yield from self.present())).crop
        return rows.stop - rows.start, columns.stop - columns.start

    def matrix(self, calibration: Calibration, view: View) -> NDArray:
        """As for a stack from a file: the source gives the scale, and the calibration the axes."""
        return calibration.M * pitch_of(calibration.M) / self._size[::-1, None]

    def check(self) -> None:
        """It has no settings that could be wrong."""


def scanner_of(microscope: MicroscopeLike, limits_of: LimitsOf) -> SteeredScanner | FixedSource:
    if is_steerable(source := microscope.scanner):
        return SteeredScanner(source, limits_of)
    return FixedSource(cast(FixedSourceLike, source))


def scan_settings(microscope: MicroscopeLike) -> dict[str, Settable | None]:
    """What a plan puts back. None stands for a setting that this scanner lacks."""
    names = _SETTINGS if is_steerable(microscope.scanner) else ()
    return {name: getattr(microscope.scanner, name, None) for name in names}


def parking(microscope: MicroscopeLike) -> tuple[object, ...]:
    """The move that brings the galvos to rest, if they are ours to move."""
    return (microscope.scanner.parked, True) if is_steerable(microscope.scanner) else ()
