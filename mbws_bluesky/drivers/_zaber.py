"""A Zaber XY stage, over the ASCII protocol.

zaber-motion looks units up in Zaber's web database, which a lab PC may not reach, so this driver
counts in microsteps. Tested with the real library against a fake controller, never against
hardware.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TYPE_CHECKING

from ..errors import InputError, on_error
from ._base import AxisDriver, InstrumentError, Limits, StageDriver, narrowed
from ._extras import between, exactly_one, import_extra, positive, translated

if TYPE_CHECKING:
    from zaber_motion.ascii import Axis

Guard = Callable[[], AbstractContextManager[None]]


class _ZaberAxis(AxisDriver):
    def __init__(
        self, name: str, axis: "Axis", guard: Guard, microstep: float, limits: Limits | None
    ) -> None:
        self._axis, self._guard, self._microstep = axis, guard, microstep
        with guard():
            low, high = (axis.settings.get(end) * microstep for end in ("limit.min", "limit.max"))
        self.limits = narrowed(f"{name}_limits", limits, (low, high))

    def identify(self) -> str:
        with self._guard():
            model = self._setting("device.id") or self._setting("deviceid")  # firmware 7, or 6
            serial = self._setting("system.serial") or "unknown"  # not before firmware 6.15
            homed = "" if self._axis.is_homed() else ", not homed"
        return f"Zaber device {model}, serial {serial}, axis {self._axis.axis_number}{homed}"

    def _setting(self, name: str) -> str | None:
        """A setting of the whole device, or None if its firmware has none of that name."""
        reply = self._axis.device.generic_command(f"get {name}", check_errors=False)
        return reply.data if reply.reply_flag == "OK" else None

    def position(self) -> float:
        with self._guard():
            return self._axis.get_position() * self._microstep

    def _start(self, target: float) -> None:
        with self._guard():
            # Homing crosses the whole travel, which could hit the objective: leave it to a person.
            if not self._axis.is_homed():
                raise InstrumentError(
                    "The Zaber axis is not homed. Raise the objective, then home it in Zaber "
                    "Launcher."
                )
            self._axis.move_absolute(round(target / self._microstep), wait_until_idle=False)

    def _moving(self) -> bool:
        with self._guard():
            reply = self._axis.generic_command("")
        # The position may read as commanded after a fault, so the flag is the only witness.
        if reply.warning_flag.startswith("F"):
            with suppress(InstrumentError):  # the library may report the same fault here
                self._halt()
            raise InstrumentError(
                f"The Zaber axis reports fault {reply.warning_flag}. Check that nothing is in "
                "its way, and that it has power."
            )
        return reply.status == "BUSY"

    def _halt(self) -> None:
        with self._guard():
            self._axis.stop(wait_until_idle=False)


class ZaberStage(StageDriver):
    """Two axes on one connection. An address is ``(device, axis)``, both counted from 1."""

    def __init__(
        self,
        *,
        microstep: float,
        host: str | None = None,
        port: int = 55550,
        serial_port: str | None = None,
        baud_rate: int = 115200,
        x_address: tuple[int, int] = (1, 1),
        y_address: tuple[int, int] = (1, 2),
        x_limits: tuple[float, float] | None = None,
        y_limits: tuple[float, float] | None = None,
        tolerance: float = 0.5,
        timeout: float = 30.0,
    ) -> None:
        exactly_one(host=host, serial_port=serial_port)
        between(1, 65535, port=port)
        positive(microstep=microstep, baud_rate=baud_rate, tolerance=tolerance, timeout=timeout)
        if tolerance < microstep / 2:
            raise InputError(f"tolerance must be at least half a microstep, {microstep / 2:g} µm.")
        for x, y in zip(x_address, y_address, strict=True):
            between(1, 99, x_address=x, y_address=y)
        if x_address == y_address:
            raise InputError(f"x_address and y_address are both {list(x_address)}.")

        self.timeout = timeout
        self._library = import_extra("zaber_motion", "zaber")
        connection = import_extra("zaber_motion.ascii", "zaber").Connection
        self._name = f"Zaber controller at {serial_port or f'{host}:{port}'}"
        self._lock = threading.Lock()
        self._lost = False
        with self._guard():
            self._connection = (
                connection.open_tcp(host, port)
                if serial_port is None
                else connection.open_serial_port(serial_port, baud_rate)
            )
        with on_error(self.close):
            self.x = self._connect_axis("x", x_address, microstep, x_limits)
            self.y = self._connect_axis("y", y_address, microstep, y_limits)
        for axis in (self.x, self.y):
            axis.tolerance, axis.timeout = tolerance, timeout

    @contextmanager
    def _guard(self) -> Iterator[None]:
        """Translate the library's errors, and reconnect at the call after a lost connection."""
        library = self._library
        with self._lock, translated(self._name, library.MotionLibException):
            if self._lost and self._connection is not None:
                self._connection.close()
                self._connection.reopen()
                self._lost = False
            try:
                yield
            except (
                library.ConnectionClosedException,
                library.ConnectionFailedException,
                # How a connection that drops during a request sometimes shows.
                library.RequestTimeoutException,
            ):
                self._lost = True
                raise

    def _connect_axis(
        self, name: str, address: tuple[int, int], microstep: float, limits: Limits | None
    ) -> _ZaberAxis:
        axis = self._connection.get_device(address[0]).get_axis(address[1])
        return _ZaberAxis(name, axis, self._guard, microstep, limits)

    def identify(self) -> str:
        return f"x: {self.x.identify()}; y: {self.y.identify()}"

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with self._guard():
                connection.close()
