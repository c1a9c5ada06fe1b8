"""Keep runs in a folder or on a Tiled server, and read them back with databroker."""

from ._api import open_store, read_stream, run_status
from ._writer import StoreWriter

__all__ = ["StoreWriter", "open_store", "read_stream", "run_status"]
