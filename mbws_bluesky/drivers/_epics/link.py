"""Blocking gets and puts, made of caproto's Channel Access messages.

caproto's threading client will not do here: it drops the IOC's error messages, takes addresses
only from the environment, and waits up to 5 s between attempts to reconnect.
"""

import os
import socket
import threading
import time
import weakref
from collections.abc import Callable

import caproto as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._base import InstrumentError, Limits
from .network import Address, keep_alive, parse_address
from .pvs import IDENTITY, Pv, rebuild_error
from .search import find_server

_REPLIES = (
    ca.ReadNotifyResponse,
    ca.WriteNotifyResponse,
    ca.CreateChanResponse,
    ca.CreateChFailResponse,
)

# IOCs that fell silent get less patience until they speak again. Otherwise each step of a plan's
# clean-up would sit out the whole time-out before the user saw the error.
_silent: set[Address] = set()
_SHORT_PATIENCE = 0.5

_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def _close_inherited_sockets() -> None:
    # A forked worker that outlived its parent would hold the shutter open.
    for sock in list(_sockets):
        sock.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_sockets)


class MissingPvError(InstrumentError):
    """The IOC answers, but has no such PV."""


class _Circuit:
    """One TCP connection, for one request at a time. Raises OSError when it is no more use."""

    def __init__(self, address: Address, patience: float) -> None:
        self._address, self._patience = address, patience
        self._socket = socket.create_connection(address, self._silence_limit())
        self.close = weakref.finalize(self, self._socket.close)
        _sockets.add(self._socket)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        keep_alive(self._socket)
        self._buffer = memoryview(bytearray(1 << 18))
        # Only as a parser. One request at a time needs no state machine, and that is slow.
        self._parser = ca.VirtualCircuit(ca.CLIENT, address, priority=0)
        self._channels: dict[str, ca.CreateChanResponse] = {}
        self._send(
            ca.VersionRequest(0, ca.DEFAULT_PROTOCOL_VERSION),
            ca.HostNameRequest(socket.gethostname()),
            ca.ClientNameRequest("mbws"),
        )

    def alive(self) -> bool:
        """False if the IOC hung up since the last request."""
        try:
            while True:
                self._receive(0)
        except OSError as error:
            return isinstance(error, BlockingIOError)

    def channel(self, name: str) -> ca.CreateChanResponse:
        if name not in self._channels:
            request = ca.CreateChanRequest(name, len(self._channels), ca.DEFAULT_PROTOCOL_VERSION)
            channel, _ = self.ask(request, self._patience)
            if not isinstance(channel, ca.CreateChanResponse):
                raise MissingPvError(
                    f"The IOC at {self._address[0]}:{self._address[1]} has no PV {name}. "
                    "Check the prefix. If the IOC's rig lacks this instrument, leave out its table."
                )
            self._channels[name] = channel
        return self._channels[name]

    def ask(self, request: ca.Message, timeout: float) -> tuple[ca.Message, str]:
        """The reply to ``request``, and the IOC's complaint if it has one."""
        self._send(request)
        start = heard = time.monotonic()
        complaint = ""
        while True:
            try:
                messages = self._receive(self._silence_limit() / 8)
                heard = time.monotonic()
            except TimeoutError:
                if time.monotonic() - heard > self._silence_limit():
                    _silent.add(self._address)
                    raise TimeoutError("it has stopped answering") from None
                self._send(ca.EchoRequest())  # tells a long move from a hung IOC
                messages = []
            for message in messages:
                if isinstance(message, _REPLIES):
                    return message, complaint
                if isinstance(message, ca.ErrorResponse):
                    # The text follows a copy of the request's header, which varies in length.
                    text = bytes(message.buffers[1])[len(bytes(request.header)) :]
                    complaint = text.rstrip(b"\0").decode(errors="replace")
                    if not isinstance(request, ca.WriteNotifyRequest):  # a put still completes
                        return message, complaint
            if heard - start > timeout:
                raise InstrumentError(complaint or f"The IOC did not finish in {timeout:g} s.")

    def _silence_limit(self) -> float:
        return min(self._patience, _SHORT_PATIENCE) if self._address in _silent else self._patience

    def _send(self, *messages: ca.Message) -> None:
        self._socket.settimeout(self._silence_limit())
        self._socket.sendall(b"".join(part for m in messages for part in (m.header, *m.buffers)))

    def _receive(self, timeout: float) -> list[ca.Message]:
        self._socket.settimeout(timeout)
        count = self._socket.recv_into(self._buffer)
        if not count:
            raise ConnectionError("it closed the connection")
        _silent.discard(self._address)
        try:
            return self._parser.recv(self._buffer[:count])[0]
        except ca.CaprotoError as error:
            raise ConnectionError("it does not speak Channel Access") from error


def _read(channel: ca.CreateChanResponse) -> ca.Message:
    return ca.ReadNotifyRequest(channel.data_type, 0, channel.sid, 0)


def _read_control(channel: ca.CreateChanResponse) -> ca.Message:
    return ca.ReadNotifyRequest(ca.field_types["control"][channel.data_type], 0, channel.sid, 0)


class Link:
    """The PVs under one prefix. Connects when first used, and again after a loss.

    Safe in any thread: concurrent requests each get a connection, so a stop overtakes a move.
    ``on_return`` is called before the first request that follows a loss.
    """

    def __init__(
        self,
        prefix: str,
        address: str | None,
        patience: float,
        on_return: Callable[[], None] = lambda: None,
    ) -> None:
        if not 0 < patience < np.inf:
            raise InputError(f"reply_timeout must be a positive number of seconds, not {patience}.")
        self._prefix, self._patience, self._on_return = prefix, patience, on_return
        self._address = None if address is None else parse_address(address)
        self._idle: list[_Circuit] = []
        self._lock = threading.Lock()
        self._lost = False
        #: Seconds that the instrument may take over a request.
        self.timeout = 10.0

    def array(self, pv: Pv) -> NDArray:
        return self._request(pv, _read).data

    def number(self, pv: Pv) -> float:
        return float(self.array(pv)[0])

    def whole(self, pv: Pv) -> int:
        return int(self.array(pv)[0])

    def text(self, pv: Pv) -> str:
        return self.array(pv).tobytes().rstrip(b"\0").decode(errors="replace")

    def limits(self, pv: Pv) -> Limits:
        control = self._request(pv, _read_control).metadata
        return control.lower_ctrl_limit, control.upper_ctrl_limit

    def states(self, pv: Pv) -> tuple[str, ...]:
        control = self._request(pv, _read_control).metadata
        return tuple(state.decode() for state in control.enum_strings)

    def put(self, pv: Pv, value: ArrayLike = 1, timeout: float | None = None) -> None:
        """Write, and wait until the instrument has done it."""
        data = np.ravel(value)
        self._request(
            pv, lambda to: ca.WriteNotifyRequest(data, to.data_type, data.size, to.sid, 0), timeout
        )

    def catch_up(self) -> None:
        """Call ``on_return`` if the IOC was lost, or hung up unnoticed between two requests."""
        with self._lock:
            alive = [circuit for circuit in self._idle if circuit.alive()]
            lost, self._lost = self._lost or len(alive) < len(self._idle), False
            self._idle = alive
        if lost:
            self._on_return()

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()

    def _request(
        self,
        pv: Pv,
        compose: Callable[[ca.CreateChanResponse], ca.Message],
        timeout: float | None = None,
    ) -> ca.Message:
        self.catch_up()
        # The margin lets the driver's own time-out, which says more, arrive first.
        timeout = (timeout or self.timeout) + self._patience
        with self._lock:
            circuit = self._idle.pop() if self._idle else None
        address = self._address
        try:
            if circuit is None:
                address = address or find_server(self._prefix + IDENTITY.name, self._patience / 4)
                circuit = _Circuit(address, self._patience)
            reply, complaint = circuit.ask(
                compose(circuit.channel(self._prefix + pv.name)), timeout
            )
        except BaseException as error:
            if circuit is not None:
                circuit.close()  # or a late reply would answer the next request
            self._lost |= not isinstance(error, MissingPvError)
            if not isinstance(error, OSError):
                raise
            where = f" at {address[0]}:{address[1]}" if address else ""
            raise InstrumentError(
                f"No contact with the IOC for {self._prefix}{where} ({error.strerror or error}). "
                "Check that `mbws ioc` is running and has this instrument, then try again."
            ) from None
        with self._lock:
            self._idle.append(circuit)
        if complaint or not reply.status.success:
            raise rebuild_error(complaint or f"{self._prefix}{pv.name}: {reply.status.description}")
        return reply
