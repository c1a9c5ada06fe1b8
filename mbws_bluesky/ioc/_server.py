"""caproto's server, taught to report failures and to tell who has hung up."""

import asyncio
import contextlib
import contextvars
import logging
import socket
from collections.abc import Awaitable, Callable, Sequence

import caproto as ca
import numpy as np
from caproto.asyncio.server import Context, VirtualCircuit
from caproto.server.common import DisconnectedCircuit, Subscription, SubscriptionSpec
from numpy.typing import NDArray

from ..drivers import epics_pvs as pvs
from ..drivers import keep_alive
from ._record import Record

logger = logging.getLogger("mbws_bluesky.ioc")

_GETS = (ca.ReadNotifyRequest, ca.ReadRequest)
_PUTS = (ca.WriteNotifyRequest, ca.WriteRequest)

#: Seconds between readings of a PV that somebody monitors.
_POLL_PERIOD = 0.1

#: The connection whose put is being carried out.
current_client: contextvars.ContextVar["Client"] = contextvars.ContextVar("current_client")


class Client(VirtualCircuit):
    """One client's connection."""

    context: "Server"
    _farewell: Callable[["Client"], Awaitable[None]] | None = None

    def watch(self, farewell: Callable[["Client"], Awaitable[None]]) -> None:
        """Await ``farewell`` when this client hangs up, dies or drops off the network."""
        if not self.connected:
            raise ConnectionError("The client has already gone.")
        keep_alive(self.client.writer.get_extra_info("socket"))
        self._farewell = farewell

    async def run(self) -> None:
        # asyncio leaves Nagle's algorithm on for the kind of socket that caproto makes.
        sock = self.client.writer.get_extra_info("socket")
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.write_event = _NoWait()
        await super().run()

    async def _on_disconnect(self) -> None:
        farewell, self._farewell = self._farewell, None
        if farewell is not None:
            self.context.server_tasks.create(farewell(self))
        # caproto awaits a task that it has just cancelled.
        with contextlib.suppress(asyncio.CancelledError):
            await super()._on_disconnect()

    async def recv(self) -> None:
        # Gets and puts become tasks, so that a slow instrument holds up no other request. Going
        # round caproto's queue and state machine also makes them a third quicker.
        try:
            data = await self.client.recv(1 << 18)
        except (OSError, ca.CaprotoNetworkError):
            data = b""
        commands, missing = self.circuit.recv(data)
        for command in commands:
            if isinstance(command, _GETS + _PUTS):
                channel, entry = self._get_db_entry_from_command(command)
                self.tasks.create(self._answer(command, channel, self.context.records[entry]))
            else:
                await self.command_queue.put(command)
        if missing > self.context.largest_request:
            await self.command_queue.put(ca.DISCONNECTED)
        elif data:
            return
        await self._on_disconnect()
        raise DisconnectedCircuit

    async def _process_command(self, command: ca.Message) -> list[ca.Message]:
        if isinstance(command, ca.EventAddRequest):  # a monitor starts from a fresh value
            channel, entry = self._get_db_entry_from_command(command)
            await _refresh_quietly(self.context.records[entry])
            try:
                await entry.read(command.data_type)
            except Exception:
                # caproto would keep the monitor, and every later change of this PV would fail.
                text = f"{channel.name} cannot be read as {command.data_type.name}."
                return [ca.ErrorResponse(command, channel.cid, ca.CAStatus.ECA_BADTYPE, text)]
        return await super()._process_command(command)

    async def _answer(self, command: ca.Message, channel: ca.ServerChannel, record: Record) -> None:
        is_put = isinstance(command, _PUTS)
        try:
            if is_put:
                current_client.set(self)
                await record.put(command)
                replies = _completion(command, ca.CAStatus.ECA_NORMAL)
            else:
                await record.refresh()
                replies = await super()._process_command(command)
        except Exception as error:
            text = pvs.describe_error(error)
            await self.context.report(f"{channel.name}: {text}")
            status = ca.CAStatus.ECA_PUTFAIL if is_put else ca.CAStatus.ECA_GETFAIL
            # caproto would send only the first, and its own client would wait on for the second.
            replies = [
                ca.ErrorResponse(command, channel.cid, status, text),
                *_completion(command, status),
            ]
        if self.connected:
            with contextlib.suppress(OSError, ca.CaprotoNetworkError):  # it has just hung up
                await self._send_buffers(
                    *(part for r in replies for part in (r.header, *r.buffers))
                )


class _NoWait:
    """Stands in for the event with which caproto holds gets back behind its own puts."""

    def set(self) -> None:
        pass

    def is_set(self) -> bool:
        return True

    async def wait(self, timeout: float) -> None:
        pass


def _completion(command: ca.Message, status: ca.CAStatus) -> list[ca.Message]:
    if not isinstance(command, ca.WriteNotifyRequest):
        return []
    return [ca.WriteNotifyResponse(command.data_type, command.data_count, status, command.ioid)]


class Server(Context):
    """Serves ``records``, by name, under ``prefix``, on sockets that already listen."""

    CircuitClass = Client

    def __init__(
        self, records: dict[str, Record], prefix: str, sockets: Sequence[socket.socket]
    ) -> None:
        self._sockets = {sock.getsockname()[0]: sock for sock in sockets}
        self._last_error = Record(pvs.LAST_ERROR, "")
        records = {**records, pvs.LAST_ERROR.name: self._last_error}
        self.records = {record.channel: record for record in records.values()}
        #: Bytes in the longest put there can be: a whole array, sent as text.
        self.largest_request = 64 + 40 * max(
            channel.max_length for channel, record in self.records.items() if record.writable
        )
        channels = {prefix + name: record.channel for name, record in records.items()}
        super().__init__(channels, list(self._sockets))

    def __getitem__(self, name: str) -> ca.ChannelData:
        with_field, record, field, _ = ca.parse_record_field(name)
        if field and with_field not in self.pvdb and record in self.pvdb:
            found = self.records[self.pvdb[record]].field(field)
            self.records[found.channel], self.pvdb[with_field] = found, found.channel
        return super().__getitem__(name)

    async def report(self, text: str) -> None:
        logger.warning("%s", text)
        await self._last_error.post(text)

    async def poll(self) -> None:
        """Keep monitored readbacks current. Unwatched ones cost the instruments nothing."""
        tasks: dict[Record, asyncio.Task] = {}
        while True:
            await asyncio.sleep(_POLL_PERIOD)
            for spec, subscribers in list(self.subscriptions.items()):
                record = self.records[spec.db_entry]
                if subscribers and (record not in tasks or tasks[record].done()):
                    tasks[record] = self.server_tasks.create(_refresh_quietly(record))

    async def _subscription_queue_send(
        self, spec: SubscriptionSpec, sub: Subscription, values: NDArray, **update: object
    ) -> None:
        # A monitor may ask for more elements than a frame has. caproto would claim to send them.
        if isinstance(values, np.ndarray) and len(values) < sub.data_count:
            values = np.pad(values, (0, min(sub.data_count, sub.db_entry.max_length) - len(values)))
        await super()._subscription_queue_send(spec, sub, values=values, **update)

    async def _bind_tcp_sockets_with_consistent_port_number(
        self, make_socket: object
    ) -> tuple[int, dict[str, socket.socket]]:
        # caproto would move to another port, and two IOCs would answer to the same names.
        return self.ca_server_port, self._sockets


def listen(interface: str, port: int) -> socket.socket:
    try:
        return socket.create_server((interface, port))
    except OSError as error:
        raise OSError(
            f"The IOC cannot listen on {interface}:{port}: {error.strerror}. The interface must "
            "be an address of this computer. If another IOC has the port, stop it, or set "
            "EPICS_CA_SERVER_PORT to a free one."
        ) from None


async def _refresh_quietly(record: Record) -> None:
    with contextlib.suppress(Exception):  # the alarm tells monitors
        await record.refresh()
