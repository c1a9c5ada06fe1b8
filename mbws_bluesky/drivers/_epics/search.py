"""Finding the IOC that serves a PV."""

import os
import socket
import time

import caproto as ca

from .network import LOOPBACK, Address, parse_address, server_port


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
    raise TimeoutError(f"no answer to a search at {searched} for {name}")
