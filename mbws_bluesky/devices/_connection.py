"""From a rig's instrument to a device: ours over a driver, or the lab's own as it is."""

import inspect
import operator
from collections.abc import Mapping
from typing import NamedTuple, cast

from bluesky.protocols import Readable, Reading, SyncOrAsync
from event_model import DataKey

from ..drivers import Driver, Rig, kind_of
from ..errors import InputError, on_error
from ..protocols import is_steerable
from ._axis import Axis, Stage
from ._blocking import BlockingCalls, merged, own_entry
from ._front import Instrument, naming
from ._instruments import Camera, Laser, Pmt, Scanner, Selector, Slm, suffixes


class _Kind(NamedTuple):
    front: type[Instrument]
    #: What a lab's own device must have, beside ``read``.
    needs: str


_KINDS = {
    "scanner": _Kind(Scanner, "zoom offset_x offset_y pixels dwell parked trigger"),
    "pmt": _Kind(Pmt, "gain overloaded"),
    "laser": _Kind(Laser, "power shutter.set"),
    "piezo": _Kind(Axis, "set"),
    "stage": _Kind(Stage, "x.set y.set"),
    "slm": _Kind(Slm, "pattern.set"),
    "camera": _Kind(Camera, "exposure image saturated trigger"),
    "mirror": _Kind(Selector, "state.set"),
    "holder": _Kind(Selector, "state.set"),
}
#: What a scanner with no zoom must have instead.
_FIXED_SOURCE = "frame_shape pixel_size full_scale trigger"
_SIMULATORS = ("ophyd.sim", "ophyd_async.sim")
_OTHER_LENGTHS = ("m", "cm", "mm", "nm")


class _Assembled:
    """An instrument whose parts exist apart, such as a stage of two motors."""

    parent = None

    def __init__(self, name: str, parts: Mapping[str, object]) -> None:
        vars(self).update(parts, name=name)
        self._readable = [part for part in parts.values() if isinstance(part, Readable)]

    def read(self) -> SyncOrAsync[dict[str, Reading]]:
        return merged(part.read() for part in self._readable)

    def describe(self) -> SyncOrAsync[dict[str, DataKey]]:
        return merged(part.describe() for part in self._readable)


class Connection:
    """One instrument of a rig, connected. Nothing has moved."""

    def __init__(self, rig: Rig, name: str, calls: BlockingCalls) -> None:
        self._name, self._calls, self._ours_to_close = name, calls, name not in rig.given
        front, needs = _KINDS[kind_of(name)]
        if front is Scanner:
            front = Scanner.with_channels(list(rig.channels))
        with naming(name):
            made = rig.connect(name)
            self._what = type(made).__name__
            if isinstance(made, Driver):
                made = front(made, name=name)
            elif isinstance(made, Mapping):
                made = _Assembled(name, made)
            self.device, self._needs = cast(Readable, made), needs.split()
            if name == "scanner":
                ends = suffixes(list(rig.channels))
                if hasattr(made, "frame_shape") and not is_steerable(made):
                    self._needs = _FIXED_SOURCE.split()
                self._needs += [signal + end for end in ends for signal in ("image", "saturated")]
            if not isinstance(made, Instrument):
                with on_error(self.close):
                    self._adopt()

    @property
    def driver(self) -> Driver | None:
        return self.device.driver if isinstance(self.device, Instrument) else None

    def parts(self) -> dict[str, Readable]:
        """The device, and the signals and axes of it that the microscope uses."""
        parts = {} if isinstance(self.device, _Assembled) else {self._name: self.device}
        for key in (need.partition(".")[0] for need in self._needs):
            if hasattr(part := getattr(self.device, key), "read"):
                parts[f"{self._name}_{key}"] = part
        return parts

    @property
    def simulated(self) -> bool | None:
        """None if a person moves it, which is neither simulated nor measured."""
        if any(map(_is_simulated, [self.driver] if self.driver else self.parts().values())):
            return True
        return None if getattr(self.driver or self.device, "manual", False) is True else False

    def _adopt(self) -> None:
        for need in ("read", *self._needs):
            try:
                operator.attrgetter(need)(self.device)
            except AttributeError:
                other = f" A fixed source has: {_FIXED_SOURCE}." if need == "zoom" else ""
                raise InputError(
                    f"{self._what} has no {need!r}. Derive it from a base class in "
                    f"mbws_bluesky.drivers, or make it a device with: {' '.join(self._needs)}."
                    + other
                ) from None
        for name, part in self.parts().items():
            if hasattr(part, "set_name") and not part.name:
                part.set_name(name)
            # Connecting again would turn one of ophyd-async's mocks into the real thing.
            if inspect.iscoroutinefunction(
                connect := getattr(part, "connect", None)
            ) and not _is_mock(part):
                self._calls.call(part, connect)
        if self._name in ("piezo", "stage"):
            for axis in self.parts().values():
                if hasattr(axis, "set") and not _is_simulated(axis):
                    self._check_units(axis)

    def _check_units(self, axis: Readable) -> None:
        units = own_entry(axis, self._calls.call(axis, axis.describe)).get("units")
        if units in _OTHER_LENGTHS:
            raise InputError(
                f"{axis.name} counts in {units}, and plans move it in µm. Give a positioner that "
                "converts, such as a pseudo-positioner or a derived signal."
            )

    def close(self) -> None:
        """Release the instrument, unless it was handed in."""
        if self._ours_to_close:
            if close := getattr(self.device, "close", None):
                self._calls.call(self.device, close)
        elif isinstance(self.device, Instrument):
            self.device.retire()


def _is_mock(device: object) -> bool:
    return getattr(device, "_mock", None) is not None


def _is_simulated(device: object) -> bool:
    return (
        getattr(device, "simulated", False) is True
        or _is_mock(device)
        or any(kind.__module__.startswith(_SIMULATORS) for kind in type(device).__mro__)
    )
