"""Keep runs in a folder or on a Tiled server, and read them back with databroker."""

from ._api import open_store, read_stream, run_status
from ._results import find_calibration, read_interface
from ._volume import read_volume
from ._writer import StoreWriter

__all__ = [
    "StoreWriter",
    "find_calibration",
    "open_store",
    "read_interface",
    "read_stream",
    "read_volume",
    "run_status",
]
