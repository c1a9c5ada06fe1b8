"""A monochrome Basler camera. Tested against pylon's emulator, never against hardware."""

import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, on_error
from ._base import CameraDriver, InstrumentError
from ._extras import import_extra, positive, translated

if TYPE_CHECKING:
    from pypylon.genicam import IValue
    from pypylon.pylon import InstantCamera, IPylonDevice

_TRANSPORTS = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}


class BaslerCamera(CameraDriver):
    """The camera with this ``serial`` number, or the only one on its ``transport``."""

    def __init__(
        self,
        *,
        transport: Literal["usb", "gige", "emulator"] = "usb",
        serial: str | None = None,
        pixel_format: Literal["Mono8", "Mono10", "Mono12", "Mono16"] = "Mono12",
        timeout: float = 5.0,
    ) -> None:
        positive(timeout=timeout)
        self.timeout = timeout
        self.simulated = transport == "emulator"
        if self.simulated:
            os.environ.setdefault("PYLON_CAMEMU", "1")
        with warnings.catch_warnings():
            # SWIG's types warn as they load; where warnings are errors, that crashes Python.
            warnings.filterwarnings("ignore", "builtin type .* has no __module__")
            self._pylon = import_extra("pypylon.pylon", "basler")
            self._genicam = import_extra("pypylon.genicam", "basler")
        self._lock = threading.Lock()
        with translated("Basler camera", self._genicam.GenericException):
            self._camera = self._pylon.InstantCamera(self._find(transport, serial))
        with on_error(self.close):
            self._configure(pixel_format)

    def _find(self, transport: str, serial: str | None) -> "IPylonDevice":
        # One transport layer only: looking on all of them would broadcast on the network.
        layer = self._pylon.TlFactory.GetInstance().CreateTl(_TRANSPORTS[transport])
        cameras = layer.EnumerateDevices() if layer else ()
        found = {camera.GetSerialNumber(): camera for camera in cameras}
        if not found:
            raise InstrumentError(f"No Basler camera was found on {transport}.")
        if serial is None and len(found) == 1:
            (serial,) = found
        if serial not in found:
            raise InputError(f"serial must be one of {sorted(found)}, not {serial!r}.")
        return layer.CreateDevice(found[serial])

    def _configure(self, pixel_format: str) -> None:
        with self._guarded() as camera:
            camera.Open()
            formats = camera.PixelFormat.Symbolics
            if pixel_format not in formats:
                raise InputError(f"pixel_format must be one of this camera's, {list(formats)}.")
            camera.PixelFormat.Value = pixel_format
            self.shape = (camera.Height.Value, camera.Width.Value)
            for name in ("ExposureAuto", "GainAuto"):
                if (node := self._node(name)) is not None and self._genicam.IsWritable(node):
                    node.Value = "Off"
            # Older GigE models have the second name. Both count µs.
            exposure = self._node("ExposureTime")
            self._exposure = camera.ExposureTimeAbs if exposure is None else exposure
            self.exposure_limits = (self._exposure.Min / 1000, self._exposure.Max / 1000)
            self.full_scale = self._saturation(camera, int(pixel_format.removeprefix("Mono")))

    def _saturation(self, camera: "InstantCamera", bits: int) -> int:
        """The count of a full pixel, in a format of ``bits`` that the sensor may not fill."""
        depths = [bits]
        for name in ("SensorBitDepth", "BslSensorBitDepth"):  # such as "BitDepth12" and "Bpp12"
            if (node := self._node(name)) is not None:
                depths += map(int, re.findall(r"\d+", str(node.Value)))
        if bits < 16:  # the sensor's bits are the format's highest
            return 2**bits - 2 ** (bits - min(depths))
        # In Mono16 they are the lowest. Older models tell how many only in a picture's header.
        with camera.GrabOne(self._patience()) as result:
            if result.GrabSucceeded():
                depths.append(self._pylon.BitDepth(result.PixelType))
        # The emulator's range stays at 255 in every format.
        if (node := self._node("PixelDynamicRangeMax")) is not None and node.Value > 255:
            depths.append(node.Value.bit_length())
        return 2 ** min(depths) - 1

    def _patience(self) -> int:
        """The ms to wait for a picture."""
        return round(self._exposure.Value / 1000 + 1000 * self.timeout)

    def _node(self, name: str) -> "IValue | None":
        """A parameter, or None if this model lacks it."""
        try:
            node = getattr(self._camera, name)
        except self._genicam.LogicalErrorException:
            return None
        return node if self._genicam.IsReadable(node) else None

    @contextmanager
    def _guarded(self) -> Iterator["InstantCamera"]:
        with self._lock, translated("Basler camera", self._genicam.GenericException):
            if self._camera is None:  # its parameters would point at freed memory
                raise InstrumentError("The Basler camera was closed.")
            yield self._camera

    def identify(self) -> str:
        with self._guarded() as camera:
            info = camera.GetDeviceInfo()
            return f"Basler {info.GetModelName()}, serial {info.GetSerialNumber()}"

    def exposure(self) -> float:
        with self._guarded():
            return self._exposure.Value / 1000

    def _set_exposure(self, exposure: float) -> None:
        with self._guarded():
            node = self._exposure
            node.Value = min(max(exposure * 1000.0, node.Min), node.Max)

    def grab(self) -> NDArray[np.uint16]:
        # GrabOne starts and stops the stream, so no earlier picture can be waiting in it.
        with self._guarded() as camera, camera.GrabOne(self._patience()) as result:
            if not result.GrabSucceeded():
                raise InstrumentError(f"Basler camera: {result.GetErrorDescription()}")
            return result.Array.astype(np.uint16)

    def close(self) -> None:
        with self._lock, translated("Basler camera", self._genicam.GenericException):
            camera, self._camera = self._camera, None
            if camera is not None:
                camera.DestroyDevice()
