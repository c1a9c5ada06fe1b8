"""Opening a store and reading its runs."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ._protocols import StoredRun
from ._run_files.folder import open_folder
from ._status import source_of

if TYPE_CHECKING:
    from databroker.v1 import Broker


def is_url(location: str | os.PathLike[str]) -> bool:
    text = os.fspath(location)
    if isinstance(location, str) and text.lower().startswith(("http://", "https://")):
        return True
    # Path() turns "http://host" into "http:/host", which must not become a folder.
    if not text or "://" in text or text.lower().startswith(("http:", "https:")):
        raise InputError("A store's location is a folder, or an http(s) URL given as a string.")
    return False


def open_store(location: str | os.PathLike[str]) -> "Broker":
    """Open an existing store for reading.

    Parameters
    ----------
    location
        A folder, or the http(s) URL of a container on a Tiled server. The server's API key is
        taken from the environment variable ``TILED_API_KEY``.

    Returns
    -------
    databroker.Broker
        It also sees runs that are written later, and its searches give the newest run first.
        ``close()`` ends the connection to a server; a folder needs no closing.

    Raises
    ------
    OSError
        If the folder is not a store, or the server cannot be reached or refuses access.
    InputError
        If the store has a newer format than this version knows.
    """
    # Tiled takes seconds to import. Writing to a folder, or a wrong path, need not wait for it.
    if is_url(location):
        from ._tiled.broker import make_broker
        from ._tiled.server import Server

        server = Server(str(location))
        server.upload_leftovers()
        return make_broker(server.context, server.path)
    folder = open_folder(location)
    from ._tiled.broker import make_broker
    from ._tiled.direct import FolderContext

    return make_broker(FolderContext(folder), [])


def read_stream(
    header: StoredRun,
    stream: str,
    fields: Iterable[str] | None = None,
    rows: slice | Sequence[int] | np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Read part of a stream as arrays with the stored dtypes.

    Parameters
    ----------
    header
        A run from `open_store`.
    stream
        One of ``header.stream_names``.
    fields
        Data keys, ``"seq_num"`` or ``"time"`` (seconds since 1970). By default all of these.
    rows
        A slice, a list of indices from zero, or a boolean mask. By default every row. Of an event
        that was taken again after a pause, only the last is a row. An event that a damaged run
        has lost is no row: there is a warning, and ``"seq_num"`` tells which event each row is.

    Returns
    -------
    dict
        An array for each field, with the rows along its first axis.
    """
    source = source_of(header)
    streams = source.streams()
    if stream not in streams:
        uid = source.start["uid"]
        raise InputError(f"Run {uid} has no stream {stream!r}; it has {sorted(streams)}.")
    columns = streams[stream].columns
    names = [fields] if isinstance(fields, str) else list(columns if fields is None else fields)
    if unknown := [name for name in names if name not in columns]:
        raise InputError(f"Stream {stream!r} has no field {unknown[0]!r}; it has {list(columns)}.")
    index = np.arange(len(streams[stream]))
    if rows is not None:
        try:
            index = index[rows if isinstance(rows, slice) else list(rows)]
        except (IndexError, TypeError) as error:
            if isinstance(error, IndexError) and source.damage():
                raise OSError(
                    f"Stream {stream!r} has {len(index)} rows. {source.damage()}"
                ) from None
            raise InputError(
                f"rows must be a slice or a list of indices into the {len(index)} rows of "
                f"stream {stream!r}: {error}"
            ) from error
    return {name: columns[name].take(index) for name in names}
