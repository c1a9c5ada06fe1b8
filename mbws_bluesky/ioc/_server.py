"""caproto's server, taught to report failures and to tell who has hung up."""

import asyncio
import contextlib
import contextvars
import logging
import socket
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import caproto as ca
from caproto.asyncio.server import Context, VirtualCircuit
from caproto.server.common import DisconnectedCircuit

from ..drivers._epics_network import keep_alive
from ..drivers._epics_pvs import LAST_ERROR, describe_error
from ._record import Record

logger = logging.getLogger("mbws_bluesky.ioc")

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
        await super().run()

    async def _on_disconnect(self) -> None:
        farewell, self._farewell = self._farewell, None
        if farewell is not None:
            self.context.server_tasks.create(farewell(self))
        # caproto awaits a task that it has just cancelled.
        with contextlib.suppress(asyncio.CancelledError):
            await super()._on_disconnect()

    async def _process_command(self, command: Any) -> list[ca.Message]:
        # As tasks, so that a slow instrument holds up no other request.
        if isinstance(command, ca.WriteNotifyRequest | ca.WriteRequest):
            self.tasks.create(self._answer(command, self._put))
        elif isinstance(command, ca.ReadNotifyRequest | ca.ReadRequest):
            self.tasks.create(self._answer(command, self._get))
        else:
            if isinstance(command, ca.EventAddRequest):
                await _refresh_quietly(self._record(command))
            return await super()._process_command(command)
        return []

    def _record(self, command: Any) -> Record:
        return self.context.records[self._get_db_entry_from_command(command)[1]]

    async def _get(self, command: Any, record: Record) -> list[ca.Message]:
        await record.refresh()
        return await super()._process_command(command)

    async def _put(self, command: Any, record: Record) -> list[ca.Message]:
        current_client.set(self)
        await record.put(command)
        return _completion(command, ca.CAStatus.ECA_NORMAL)

    async def _answer(self, command: Any, handle: Callable[..., Awaitable[list]]) -> None:
        channel = self.circuit.channels_sid.get(command.sid)
        if channel is None:
            return
        try:
            replies = await handle(command, self._record(command))
        except Exception as error:
            text = describe_error(error)
            await self.context.report(f"{channel.name}: {text}")
            status = ca.CAStatus.ECA_PUTFAIL if handle == self._put else ca.CAStatus.ECA_GETFAIL
            # caproto would send only the first, and most clients would wait on for the second.
            replies = [
                ca.ErrorResponse(command, channel.cid, status, text),
                *_completion(command, status),
            ]
        # The client may have dropped the channel, or the connection, in the meantime.
        with contextlib.suppress(DisconnectedCircuit, ca.CaprotoError):
            await self.send(*replies)


def _completion(command: Any, status: ca.CAStatus) -> list[ca.Message]:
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
        self._last_error = Record(LAST_ERROR, "")
        records = {**records, LAST_ERROR.name: self._last_error}
        self.records = {record.channel: record for record in records.values()}
        channels = {prefix + name: record.channel for name, record in records.items()}
        super().__init__(channels, list(self._sockets))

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

    async def _bind_tcp_sockets_with_consistent_port_number(
        self, make_socket: Any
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
