"""Keep runs in a folder or on a Tiled server, and read them back with databroker."""

from typing import TYPE_CHECKING

from ._api import open_store, read_stream
from ._hdf5 import HDF5_SUFFIXES, write_hdf5
from ._listing import printable, summaries, text_table
from ._protocols import Store, StoredRun, is_run, require_run
from ._quick import LazyBroker, open_runs
from ._run_files.data_key import data_key
from ._sharing import push, serve
from ._status import STATUSES, run_damage, run_status
from ._writer import StoreWriter

if TYPE_CHECKING:
    from ..runs import find_calibration, read_interface, read_volume

__all__ = [
    "StoreWriter",
    "find_calibration",
    "open_store",
    "read_interface",
    "read_stream",
    "read_volume",
    "run_damage",
    "run_status",
    "write_hdf5",
]


def __getattr__(name: str) -> object:
    """The readers of results live in `runs`, and were released from here."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .. import runs

    return getattr(runs, name)
