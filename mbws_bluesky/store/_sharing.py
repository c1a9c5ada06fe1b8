"""Giving a folder's runs to others: serving them, and copying them to a facility's server."""

import contextlib
import os
import socket
from collections.abc import Callable, Iterable, Iterator

from ..errors import InputError
from ._api import is_url
from ._protocols import StoredRun
from ._run_files.file_run import FileRun
from ._run_files.folder import open_folder
from ._status import source_of

_SHORTEST_KEY = 16


def serve(
    location: str | os.PathLike[str], key: str, host: str, port: int, ready: Callable[[int], None]
) -> None:
    """Serve a folder store read-only until interrupted. `ready` is told the port."""
    if is_url(location):
        raise InputError(f"{location} is a server already; give the folder of a store.")
    if len(key) < _SHORTEST_KEY or not (key.isascii() and key.isalnum()):
        raise InputError(f"An API key is {_SHORTEST_KEY} or more letters and digits.")
    folder = open_folder(location)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Choose another --port, or a "
            "--host that is this computer's."
        ) from error
    with listener:
        try:
            from ._tiled.application import run
        except ImportError as error:
            raise ImportError(
                f'Serving needs the extra "server" ({error}). Run `pip install ".[server]"` in '
                "the mbws_bluesky checkout."
            ) from error
        run(folder, key, listener, lambda: ready(listener.getsockname()[1]))


def push(runs: Iterable[StoredRun], url: str) -> Iterator[tuple[str, str | OSError]]:
    """Copy a folder's runs to a Tiled server. Yield each uid, and what became of its run."""
    if not is_url(url):
        raise InputError(f"{url!r} is no http(s) URL. To another folder, copy the .run files.")
    from ._tiled.server import Server

    server = Server(url)
    with contextlib.closing(server.context):
        for run in map(source_of, runs):
            if not isinstance(run, FileRun):
                raise InputError("Runs are pushed from a folder store, not from a server.")
            if run.stop is None:
                yield run.start["uid"], "still running; push it later"
                continue
            try:
                sent = server.upload(run)
            except OSError as error:
                yield run.start["uid"], error
                server.knock()  # one bad run need not hold up the others; a lost server does
            else:
                outcome = "sent, damaged" if sent and run.damage() else "sent"
                yield run.start["uid"], outcome if sent else "already there"
