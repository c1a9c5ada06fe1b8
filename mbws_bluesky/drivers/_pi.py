"""An objective piezo on a Physik Instrumente controller that speaks GCS 2.0.

Tested with the real pipython against a fake controller, never against hardware.
"""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Literal, Protocol

from ..errors import InputError, on_error
from ._base import AxisDriver, InstrumentError, narrowed
from ._extras import between, exactly_one, import_extra, positive, translated

if TYPE_CHECKING:
    from pipython import GCS2Commands

_MICRONS = {"um": 1.0, "mm": 1000.0}


class _Gateway(Protocol):
    """A connection that pipython talks through."""

    def close(self) -> None: ...


class _TcpGateway:
    """Stands in for PISocket, which connects with no time-out and spins while it waits."""

    connectionid = 0

    def __init__(self, host: str, port: int, timeout: float) -> None:
        self._socket = socket.create_connection((host, port), timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.timeout = int(timeout * 1000)

    def send(self, message: str) -> None:
        self._socket.sendall(message.encode("cp1252"))

    def read(self) -> str:
        if not (received := self._socket.recv(4096)):
            raise ConnectionError("the controller closed the connection")
        return received.decode("cp1252", errors="ignore")

    def close(self) -> None:
        self._socket.close()


class PiPiezo(AxisDriver):
    """One closed-loop axis. With ``sign = -1``, z runs through the same range the other way."""

    def __init__(
        self,
        *,
        host: str | None = None,
        port: int = 50000,
        serial_port: str | None = None,
        baud_rate: int = 115200,
        usb_serial: str | None = None,
        axis: str | None = None,
        sign: Literal[1, -1] = 1,
        unit: Literal["um", "mm"] = "um",
        limits: tuple[float, float] | None = None,
        tolerance: float = 0.1,
        timeout: float = 3.0,
    ) -> None:
        exactly_one(host=host, serial_port=serial_port, usb_serial=usb_serial)
        between(1, 65535, port=port)
        positive(baud_rate=baud_rate, tolerance=tolerance, timeout=timeout)
        self.tolerance, self.timeout = tolerance, timeout
        self._pipython = import_extra("pipython", "pi")
        self._address = (host, port, serial_port, baud_rate, usb_serial)
        self._name = f"PI controller at {serial_port or usb_serial or f'{host}:{port}'}"
        self._lock = threading.RLock()
        self._gateway: _Gateway | None = None
        self._closed = False
        with on_error(self.close):
            self._axis = self._find_axis(axis, unit)
            with self._controller() as gcs:
                ends = [query(self._axis)[self._axis] for query in (gcs.qTMN, gcs.qTMX)]
            self._ends = (ends[0], ends[1])
            low, high = (end * _MICRONS[unit] for end in ends)
            self._scale = sign * _MICRONS[unit]
            self._origin = 0.0 if sign > 0 else low + high
            self.limits = narrowed("limits", limits, (low, high))

    def _find_axis(self, axis: str | None, unit: str) -> str:
        with self._controller() as gcs:
            axes = gcs.qSAI()
        if axis is None and len(axes) == 1:
            axis = axes[0]
        if axis is None or axis not in axes:
            raise InputError(f"axis must be one of the controller's, {axes}, not {axis!r}.")
        with self._controller() as gcs:
            reported = gcs.qPUN(axis)[axis].strip().lower() if gcs.HasqPUN() else ""
        # A mistake here would make every move a thousand times too long.
        if reported and (reported == "mm") != (unit == "mm"):
            raise InputError(f'unit is "{unit}", but axis {axis} counts in {reported}.')
        return axis

    def _open_gateway(self) -> _Gateway:
        host, port, serial_port, baud_rate, usb_serial = self._address
        if host is not None:
            return _TcpGateway(host, port, self.timeout)
        if serial_port is not None:
            piserial = import_extra("pipython.pidevice.interfaces.piserial", "pi")
            gateway = piserial.PISerial(serial_port, baud_rate)
        else:
            gateway = import_extra("pipython.pidevice.interfaces.gcsdll", "pi").GCSDll()
            gateway.ConnectUSB(usb_serial)
        gateway.settimeout(int(self.timeout * 1000))
        return gateway

    @contextmanager
    def _controller(self) -> Iterator["GCS2Commands"]:
        # pipython raises ValueError, TypeError or a lookup error on an answer it cannot parse.
        failures = (self._pipython.GCSError, OSError, ValueError, TypeError, LookupError)
        with self._lock, translated(self._name, *failures):
            if self._closed:
                raise InstrumentError(f"{self._name} was closed.")
            # A late answer would be taken for that of the next question, so start afresh.
            with on_error(self._disconnect):
                if self._gateway is None:
                    self._gateway = self._open_gateway()
                    # Not GCSDevice: it closes its gateway a second time when it is collected.
                    messages = self._pipython.pidevice.gcsmessages.GCSMessages(self._gateway)
                    self._commands = self._pipython.GCS2Commands(messages)
                    self._commands.qERR()  # clears an error left by an earlier connection
                yield self._commands

    def _disconnect(self) -> None:
        gateway, self._gateway = self._gateway, None
        if gateway is not None:
            with suppress(OSError, self._pipython.GCSError):
                gateway.close()

    def identify(self) -> str:
        with self._controller() as gcs:
            return f"{gcs.qIDN().strip()}, axis {self._axis}"

    def position(self) -> float:
        with self._controller() as gcs:
            z = self._origin + self._scale * gcs.qPOS(self._axis)[self._axis]
        # At a limit, sensor noise would give a position that a plan could not return to.
        inside = min(max(z, self.limits[0]), self.limits[1])
        return inside if abs(z - inside) <= self.tolerance else z

    def _start(self, target: float) -> None:
        # Rounding must not take a target at the end of the range past it.
        native = min(max((target - self._origin) / self._scale, self._ends[0]), self._ends[1])
        with self._controller() as gcs:
            if not gcs.qSVO(self._axis)[self._axis]:
                gcs.SVO(self._axis, True)
            gcs.MOV(self._axis, native)

    def _moving(self) -> bool:
        with self._controller() as gcs:
            return not gcs.qONT(self._axis)[self._axis]

    def _halt(self) -> None:
        with self._controller() as gcs:
            gcs.STP(noraise=True)  # a controller reports every stop as error 10

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._disconnect()
