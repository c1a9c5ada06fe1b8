"""Import this before ophyd: it keeps the process's Channel Access on loopback and private ports."""

import os
import random
import socket


def free_port():
    """A port free for TCP and UDP, below those that the system hands to outgoing connections."""
    while True:
        port = random.SystemRandom().randrange(15000, 32000)
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def without_epics_variables():
    return {key: value for key, value in os.environ.items() if not key.startswith("EPICS_")}


for _name in [name for name in os.environ if name.startswith("EPICS_")]:
    del os.environ[_name]
_repeater = str(free_port())
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CA_SERVER_PORT=str(free_port()),
    EPICS_CA_REPEATER_PORT=_repeater,
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_PORT=_repeater,
    # The same whether or not pyepics is installed. The tests of libca choose it themselves.
    OPHYD_CONTROL_LAYER="caproto",
)
