"""Drivers for the virtual microscope. A rig's simulated instruments share one."""

import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..files import read_flatness, read_lut
from ..optics import panel_levels
from ..simulation import CAMERA_FULL_SCALE, CAMERA_SHAPE, SLM_SHAPE, Sees, VirtualMicroscope
from ._base import (
    HOLDER_CHOICES,
    MIRROR_CHOICES,
    AxisDriver,
    CameraDriver,
    Driver,
    LaserDriver,
    Limits,
    PmtDriver,
    Scan,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
    StageDriver,
)

#: Seconds on the simulated clock after each move.
AXIS_SETTLING = 0.02


def _in_order(key: str, limits: Limits) -> Limits:
    if not limits[0] <= limits[1]:
        raise InputError(f"{key} must be [low, high], not {list(limits)}.")
    return limits


class Simulated(Driver):
    simulated = True

    def __init__(self, world: VirtualMicroscope) -> None:
        self.world = world
        self.seed = world.settings.seed

    def identify(self) -> str:
        return f"simulated ({self.world.settings.sample} sample, seed {self.seed})"


class SimulatedScanner(Simulated, ScannerDriver):
    # The first frame at a new place solves every bead in view.
    timeout = 1800.0

    def __init__(
        self, world: VirtualMicroscope, *, bidirectional: bool = False, lag: float = 0.0
    ) -> None:
        super().__init__(world)
        self.initial_scan = Scan(zoom=30.0, bidirectional=bidirectional, lag=lag)
        self.channel_count = len(world.detectors)
        self._parked = True

    def _acquire(self, scan: Scan) -> NDArray[np.uint16]:
        self._parked = False
        if self.world.settings.realtime:
            time.sleep(scan.pixels**2 * scan.dwell * 1e-6)
        shift = (self.world.settings.scanner_lag - scan.lag) / scan.dwell
        shifts = shift, -shift if scan.bidirectional else shift
        offset = scan.offset_x, scan.offset_y
        frames = self.world.frame(scan.zoom, offset, int(scan.pixels), scan.dwell, shifts)
        return frames if self.channel_count > 1 else frames[0]

    def park(self) -> None:
        self._parked = True

    def parked(self) -> bool:
        return self._parked


class _SimulatedAxis(Simulated, AxisDriver):
    def __init__(self, world: VirtualMicroscope, axis: str, limits: Limits, speed: float) -> None:
        super().__init__(world)
        if not (limits[0] < limits[1] and speed > 0):
            raise InputError("limits must be [low, high] and speed must be positive.")
        self.limits, self._axis, self._speed = limits, axis, speed
        if world.settings.realtime:
            self.timeout += (limits[1] - limits[0]) / speed
        self._goal, self._arrival, self._velocity = world.positions[axis], 0.0, 0.0

    def position(self) -> float:
        left = max(self._arrival - time.monotonic(), 0.0)
        self.world.positions[self._axis] = self._goal - self._velocity * left
        return self.world.positions[self._axis]

    def _start(self, target: float) -> None:
        distance = target - self.position()
        self.world.clock += abs(distance) / self._speed + AXIS_SETTLING
        duration = abs(distance) / self._speed if self.world.settings.realtime else 0.0
        self._goal, self._arrival = float(target), time.monotonic() + duration
        self._velocity = float(np.sign(distance)) * self._speed

    def _moving(self) -> bool:
        return self.position() != self._goal

    def _halt(self) -> None:
        self._goal, self._arrival = self.position(), 0.0


class SimulatedPiezo(_SimulatedAxis):
    def __init__(
        self, world: VirtualMicroscope, *, limits: Limits = (0.0, 400.0), speed: float = 2000.0
    ) -> None:
        super().__init__(world, "z", limits, speed)


class SimulatedStage(Simulated, StageDriver):
    def __init__(
        self,
        world: VirtualMicroscope,
        *,
        limits: Limits = (-200.0, 200.0),
        speed: float = 2000.0,
        manual: bool = False,
    ) -> None:
        super().__init__(world)
        self.manual = manual
        self.x, self.y = (_SimulatedAxis(world, axis, limits, speed) for axis in "xy")


class SimulatedPmt(Simulated, PmtDriver):
    def __init__(
        self,
        world: VirtualMicroscope,
        *,
        rig_channel: str,
        rig_channels: tuple[str, ...],
        gain_limits: Limits = (0.0, 10.0),
        sees: Sees = "all",
    ) -> None:
        super().__init__(world)
        self._detector = world.detectors[rig_channels.index(rig_channel)]
        self._detector.sees = sees
        self.gain_limits = _in_order("gain_limits", gain_limits)

    def gain(self) -> float:
        return self._detector.gain

    def _set_gain(self, gain: float) -> None:
        self._detector.gain = float(gain)

    def overloaded(self) -> bool:
        return self._detector.overloaded

    def reset(self) -> None:
        self._detector.overloaded = False


class SimulatedLaser(Simulated, LaserDriver):
    def __init__(self, world: VirtualMicroscope, *, power_limits: Limits = (0.0, 100.0)) -> None:
        super().__init__(world)
        self.power_limits = _in_order("power_limits", power_limits)

    def power(self) -> float:
        return self.world.power

    def _set_power(self, power: float) -> None:
        self.world.power = float(power)

    def shutter_open(self) -> bool:
        return self.world.shutter_open

    def set_shutter(self, is_open: bool) -> None:
        self.world.shutter_open = bool(is_open)


class SimulatedSlm(Simulated, SlmDriver):
    def __init__(
        self,
        world: VirtualMicroscope,
        *,
        lut: Path | None = None,
        flatness: Path | None = None,
        settle: float = 0.05,
    ) -> None:
        Simulated.__init__(self, world)
        SlmDriver.__init__(self, SLM_SHAPE)
        if settle < 0:
            raise InputError(f"settle must be 0 or more seconds, not {settle:g}.")
        self._settle = settle
        self._lut = None if lut is None else read_lut(lut)
        self._flatness = None if flatness is None else read_flatness(flatness)
        if panel_levels(self.pattern(), self._lut, self._flatness).dtype != np.uint8:
            raise InputError("lut must hold values from 0 to 255: the simulated panel has 8 bits.")
        if lut is not None or flatness is not None:  # zeros are then not what the panel starts with
            self._show(self.pattern())

    def _show(self, pattern: NDArray[np.uint8]) -> None:
        self.world.panel.show(panel_levels(pattern, self._lut, self._flatness), self.world.clock)
        self.world.clock += self._settle


class SimulatedCamera(Simulated, CameraDriver):
    shape, full_scale = CAMERA_SHAPE, CAMERA_FULL_SCALE

    def exposure(self) -> float:
        return self.world.exposure

    def _set_exposure(self, exposure: float) -> None:
        self.world.exposure = float(exposure)

    def grab(self) -> NDArray[np.uint16]:
        return self.world.camera_picture()


class _SimulatedSelector(Simulated, SelectorDriver):
    _key: str

    def __init__(self, world: VirtualMicroscope, *, manual: bool = False) -> None:
        super().__init__(world)
        self.manual = manual

    def state(self) -> str:
        return self.world.selected[self._key]

    def _select(self, state: str) -> None:
        self.world.selected[self._key] = state


class SimulatedMirror(_SimulatedSelector):
    choices, _key = MIRROR_CHOICES, "mirror"


class SimulatedHolder(_SimulatedSelector):
    choices, _key = HOLDER_CHOICES, "holder"
