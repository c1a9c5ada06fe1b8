"""Sending runs to a Tiled server. Each is kept in a local store until the server has it all."""

import hashlib
import os
import re
import urllib.error
import urllib.request
import warnings
from pathlib import Path
from urllib.parse import urlsplit

import filelock
from tiled.client import Context, from_context
from tiled.client.container import Container
from tiled.client.utils import ClientError
from tiled.structures.core import StructureFamily
from tiled.structures.data_source import DataSource

from ...errors import InputError, on_error
from .._run_files.codec import Document, plain
from .._run_files.columns import Stream
from .._run_files.file_run import FileRun
from .._run_files.folder import FORMAT, list_runs
from .._run_files.records import release, run_lock
from . import layout

_KEY = "TILED_API_KEY"


def _check_url(url: str) -> None:
    # The messages leave out the URL, which may hold a secret.
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna")
        well_formed = host and parts.port != 0 and re.fullmatch("[!-~]*", parts.path)
    except ValueError:  # a port, an IPv6 address or a host's name that cannot be
        well_formed = False
    if not well_formed or re.search(r"\s", url):
        raise InputError(
            "The server's URL is malformed. It looks like http://HOST:PORT/api/v1/metadata/NAME, "
            "with any space or accent in NAME written in % codes."
        )
    if parts.query or "@" in parts.netloc:
        raise InputError(f"Leave keys and passwords out of a store's URL; set {_KEY} instead.")


class Server:
    """A container of runs on a Tiled server."""

    def __init__(self, url: str) -> None:
        _check_url(url)
        self.url = url.rstrip("/")
        home = Path(os.environ.get("MBWS_SPOOL_DIR") or Path.home() / ".mbws" / "spool")
        self.spool = home / hashlib.sha256(self.url.encode()).hexdigest()[:16]
        self.knock()
        try:
            self.context, self.path = Context.from_any_uri(self.url, show_progress=False)
        except (ClientError, ValueError) as error:
            raise ConnectionError(f"{self.url} is not a Tiled server; check the URL.") from error
        with on_error(self.context.close):
            self._root = self._open_root()

    def knock(self) -> None:
        # Tiled's client would go on trying a wrong address for most of a minute.
        try:
            urllib.request.urlopen(self.url, timeout=10).close()
        except urllib.error.HTTPError as answer:
            answer.close()
        except OSError as error:
            raise ConnectionError(f"No answer from {self.url}: {error}. Check the URL.") from error

    def _open_root(self) -> Container:
        denied = PermissionError(f"{self.url} refused access; set {_KEY} to a valid API key.")
        if self.context.server_info.authentication.required and not self.context.api_key:
            raise denied
        try:
            node = from_context(self.context, node_path_parts=self.path)
        except ClientError as error:
            if error.response.status_code == 404:
                raise InputError(f"The server has nothing at {self.url}; check the URL.") from error
            raise denied from error
        return _container(node)

    def announce(self, start: Document) -> Container:
        """Make the run known, which also shows before any light is spent that we may write."""
        try:
            node = self._root.create_container(
                start["uid"],
                metadata=_opening(start),
                specs=layout.RUN_SPECS,
                access_tags=start.get("tiled_access_tags"),
            )
        except Exception as error:
            raise OSError(f"{self.url} did not accept run {start['uid']}: {error}") from error
        return _container(node)

    def upload(self, run: FileRun) -> bool:
        """Send a run that has ended, unless the server has it. Tell whether it was sent.

        An attempt that broke off starts from scratch, and a whole run replaces a part of itself.
        """
        uid = run.start["uid"]
        try:
            try:
                node = _container(self._root[uid])
            except KeyError:
                node = self.announce(run.start)
            if "stop" in node.metadata:
                partial = node.metadata["stop"].get("interrupted") or "damage" in node.metadata
                if not partial or run.stop is None or run.stop.get("interrupted") or run.damage():
                    return False
                node.replace_metadata(_opening(run.start))
            if len(node):
                node.delete_contents(recursive=True, external_only=False)
            for name, stream in run.streams().items():
                _upload_stream(node, name, stream, run.start.get("tiled_access_tags"))
            ending = {"stop": run.stop, "asset_documents": run.assets(), "damage": run.damage()}
            ending = {key: value for key, value in ending.items() if value}
            node.replace_metadata(_opening(run.start) | plain(ending))
        except Exception as error:
            raise OSError(f"Could not send run {uid} to {self.url}: {error}") from error
        return True

    def deliver(self, run: FileRun) -> None:
        """Upload a run of the spool."""
        try:
            self.upload(run)
        except OSError as error:
            raise OSError(
                f"{error}. It is safe in {self.spool}, and will be sent when this store is next "
                "opened."
            ) from error

    def upload_leftovers(self) -> None:
        """Send the runs that a crash or a network fault left on this computer."""
        for run in list_runs(self.spool).values() if self.spool.exists() else ():
            lock = run_lock(run.path)
            try:
                lock.acquire(timeout=0.05)
            except filelock.Timeout:
                continue
            try:
                if latest := FileRun.at(run.path):
                    self.deliver(latest.ended())
                    run.path.unlink(missing_ok=True)
            except OSError as error:  # an old run must not stand in the way of new ones
                warnings.warn(str(error), RuntimeWarning, stacklevel=3)
            finally:
                release(lock)


def _opening(start: Document) -> Document:
    return {"start": plain(start), "mbws_format": FORMAT}


def _container(node: Container) -> Container:
    """The node without the conveniences of Bluesky's clients, which cost extra requests."""
    return Container(node.context, item=node.item, structure_clients=node.structure_clients)


def _upload_stream(run: Container, name: str, stream: Stream, tags: list[str] | None) -> None:
    metadata = layout.stream_metadata(stream)
    node = _container(
        run.create_container(name, metadata=metadata, specs=layout.STREAM_SPECS, access_tags=tags)
    )
    if len(stream):
        node.write_table(layout.table(stream), key=layout.TABLE, access_tags=tags)
    for key, structure in layout.arrays(stream).items():
        source = DataSource(structure=structure, structure_family=StructureFamily.array)
        array = node.new(StructureFamily.array, [source], key=key, access_tags=tags)
        for index, rows in enumerate(stream.columns[key].chunks()):
            block = (index,) + (0,) * (len(structure.shape) - 1)
            array.write_block(stream.columns[key].take(rows), block=block)
