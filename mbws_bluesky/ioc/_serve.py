"""Starting the IOC, and ending it safely."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from .._console import in_turn, say
from .._endings import add_guard
from ..drivers import INSTRUMENTS, LOOPBACK, Driver, Rig, server_port
from ..drivers import epics_pvs as pvs
from ..errors import InputError
from ._instruments import Instruments
from ._light import IDLE_LIMIT
from ._server import Server, listen, logger


def serve(
    rig: Rig,
    *,
    prefix: str = pvs.DEFAULT_PREFIX,
    interfaces: Sequence[str] = (LOOPBACK,),
    idle_limit: float | None = IDLE_LIMIT,
) -> None:
    """Serve a rig's instruments over Channel Access, until Ctrl-C or a request to terminate.

    Prints one line when clients can connect. The shutter is closed and the galvos are parked
    at the start and at the end. The port is ``EPICS_CA_SERVER_PORT``, or 5064.

    Parameters
    ----------
    rig
        The microscope, from `mbws_bluesky.drivers.read_rig`.
    prefix
        What every PV name starts with.
    interfaces
        The IPv4 addresses of this computer to listen on; ``"0.0.0.0"`` is all of them.
        Channel Access has no passwords: whoever can reach one can open the shutter.
    idle_limit
        Seconds with no frame after which an open shutter closes, until the next. None: never.

    Raises
    ------
    OSError
        If the port is taken, or an interface is not this computer's.
    """
    if not prefix.isascii() or any(c.isspace() or c in ".\"'${}" for c in prefix):
        raise InputError(
            f"A PV prefix is ASCII with no spaces, dots, quotes, braces or $, like "
            f"{pvs.DEFAULT_PREFIX!r}; {prefix!r} is not."
        )
    interfaces = [interfaces] if isinstance(interfaces, str) else list(interfaces)
    if not interfaces:
        raise InputError(f"The IOC needs an interface to listen on, such as {LOOPBACK}.")
    if all(name == "localhost" or name.startswith("127.") for name in interfaces):
        # caproto takes these from the environment alone, and by default it broadcasts.
        os.environ.setdefault("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO")
        os.environ.setdefault("EPICS_CAS_BEACON_ADDR_LIST", LOOPBACK)
    logging.getLogger("caproto.ctx").addFilter(_not_a_missed_beacon)
    for name in (logger.name, "caproto.ctx", "caproto.circ"):
        logging.getLogger(name).addFilter(_off_the_loop)

    released = threading.Event()
    with contextlib.ExitStack() as stack:
        stack.callback(released.set)
        # The port comes first: a second IOC must not touch the first one's instruments.
        sockets = [stack.enter_context(listen(name, server_port())) for name in interfaces]
        drivers: dict[str, Driver] = {}
        for name in getattr(rig, "instruments", INSTRUMENTS):  # a stand-in may only `connect`
            instrument = rig.connect(name)
            if hasattr(instrument, "close") and name not in getattr(rig, "given", ()):
                stack.callback(instrument.close)
            if isinstance(instrument, Driver):
                drivers[name] = instrument
            else:
                logger.warning("[%s] is an ophyd device, not a driver, so it is not served.", name)
        instruments = Instruments(drivers, getattr(rig, "channels", None), idle_limit)
        asyncio.run(_run(instruments, prefix, sockets, released))


async def _run(
    instruments: Instruments, prefix: str, sockets: list[socket.socket], released: threading.Event
) -> None:
    finish = asyncio.Event()
    loop = asyncio.get_running_loop()
    # Enough threads that readings stuck on one instrument cannot hold up a stop on another.
    loop.set_default_executor(ThreadPoolExecutor(64))
    loop.set_exception_handler(_report_unless_aborted)

    async def announce(_: object) -> None:
        where = ", ".join(f"{interface}:{server.port}" for interface in server.interfaces)
        say(f"IOC ready: {len(server.pvdb)} PVs under {prefix} on {where}")
        instruments.watch(server.report)
        await server.poll()

    def end_and_wait() -> None:  # Windows ends the process as soon as this returns
        loop.call_soon_threadsafe(finish.set)
        released.wait()

    with _on_termination(lambda: loop.call_soon_threadsafe(finish.set)):
        remove_guard = add_guard(instruments.guard(end_and_wait))
        try:
            # An IOC that was killed may have left the shutter open.
            await instruments.make_safe()
            server = Server(instruments.records(), prefix, sockets)
            serving = asyncio.create_task(server.run(startup_hook=announce))
            serving.add_done_callback(lambda _: finish.set())
            await finish.wait()
        finally:
            loop.call_later(
                2, logger.warning, "Waiting for the instruments to finish, then ending."
            )
            await instruments.shut_down()
            remove_guard()
        serving.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await serving


@contextlib.contextmanager
def _on_termination(callback: Callable[[], object]) -> Iterator[None]:
    """While this lasts a second Ctrl-C cannot cut the closing of the shutter short."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"):
            number = getattr(signal, name, None)
            # Under nohup, a closed terminal is meant to be ignored.
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                previous[number] = signal.signal(number, lambda *_: callback())
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _report_unless_aborted(loop: asyncio.AbstractEventLoop, context: dict[str, object]) -> None:
    """Windows ends the wait for a next client with ERROR_OPERATION_ABORTED."""
    if getattr(context.get("exception"), "winerror", None) != 995:
        loop.default_exception_handler(context)


def _off_the_loop(record: logging.LogRecord) -> bool:
    """A blocked console would otherwise stop the IOC, with every put that closes the shutter."""
    in_turn(partial(logging.getLogger(record.name).callHandlers, record), wait=False)
    return False


def _not_a_missed_beacon(record: logging.LogRecord) -> bool:
    # With no repeater on this computer, caproto logs a traceback for every other beacon.
    return not str(record.msg).startswith("Failed to send beacon")
