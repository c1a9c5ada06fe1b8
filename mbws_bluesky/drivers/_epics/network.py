"""Where the IOC is, and how either side notices that the other's computer has gone."""

import os
import socket
import sys

from ...errors import InputError

Address = tuple[str, int]
LOOPBACK = "127.0.0.1"


def server_port() -> int:
    """EPICS_CA_SERVER_PORT, or 5064."""
    text = os.environ.get("EPICS_CA_SERVER_PORT", "").strip() or "5064"
    if not _is_port(text):
        raise InputError(f"EPICS_CA_SERVER_PORT must be a port's number, not {text!r}.")
    return int(text)


def _is_port(text: str) -> bool:
    return text.isdecimal() and 0 < int(text) < 65536


def parse_address(text: str) -> Address:
    host, colon, port = text.strip().partition(":")
    if not host or (colon and not _is_port(port)):
        raise InputError(f'An EPICS address is "host" or "host:port", not {text!r}.')
    return host, int(port) if colon else server_port()


def keep_alive(sock: socket.socket) -> None:
    """Have the connection break about 4 s after a cable is pulled or the peer loses power.

    The peer's operating system answers the probes, so a busy process does not trip them.
    """
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "win32":
        # Older Windows lacks the options below. This sets the ms before and between its 10 probes.
        with sock.dup() as same:  # asyncio's sockets have no ioctl
            same.ioctl(socket.SIO_KEEPALIVE_VALS, (1, 1000, 300))
        return
    options = {
        "TCP_KEEPIDLE": 1,
        "TCP_KEEPALIVE": 1,  # macOS's name for the above
        "TCP_KEEPINTVL": 1,
        "TCP_KEEPCNT": 3,
        "TCP_USER_TIMEOUT": 4000,  # probes pause while a reply is unacknowledged
    }
    for name, value in options.items():
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
