"""Where the IOC is, and how either side notices that the other's computer has gone."""

import os
import socket
import time

import caproto as ca

Address = tuple[str, int]
LOOPBACK = "127.0.0.1"


def server_port() -> int:
    """EPICS_CA_SERVER_PORT, or 5064."""
    return ca.get_environment_variables()["EPICS_CA_SERVER_PORT"]


def parse_address(text: str) -> Address:
    host, colon, port = text.strip().partition(":")
    if not host or (colon and not (port.isdecimal() and 0 < int(port) < 65536)):
        raise ValueError(f'An EPICS address is "host" or "host:port", not {text!r}.')
    return host, int(port) if colon else server_port()


def search_list() -> list[Address]:
    """Where the user's EPICS variables say to search. Unlike EPICS, never broadcast unasked."""
    if os.environ.get("EPICS_CA_AUTO_ADDR_LIST", "").upper() == "YES":
        return ca.get_client_address_list()
    return [parse_address(entry) for entry in os.environ.get("EPICS_CA_ADDR_LIST", "").split()]


def find_server(name: str, timeout: float) -> Address:
    """The IOC that serves PV ``name``: the one on this computer, unless there is a search list."""
    local = (LOOPBACK, server_port())
    targets = search_list()
    if set(targets) <= {local}:
        return local
    broadcaster = ca.Broadcaster(ca.CLIENT)
    version = ca.DEFAULT_PROTOCOL_VERSION
    request = broadcaster.send(ca.VersionRequest(0, version), ca.SearchRequest(name, 1, version))
    deadline = time.monotonic() + timeout
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.settimeout(0.1)
        while time.monotonic() < deadline:
            for target in targets:
                udp.sendto(request, target)
            try:
                replies = broadcaster.recv(*udp.recvfrom(ca.MAX_UDP_RECV))
            except TimeoutError:
                continue
            except ConnectionResetError:  # Windows: nothing listens at one of the targets
                time.sleep(0.1)
                continue
            for reply in replies:
                if isinstance(reply, ca.SearchResponse):
                    return ca.extract_address(reply)
    searched = ", ".join(f"{host}:{port}" for host, port in targets)
    raise TimeoutError(f"no answer to a search at {searched}")


def keep_alive(sock: socket.socket) -> None:
    """Have the connection break about 4 s after a cable is pulled or the peer loses power.

    The peer's operating system answers the probes, so a busy process does not trip them.
    """
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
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
