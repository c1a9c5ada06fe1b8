"""The databroker and Tiled client classes, with reading done by the store's own columns.

The stock ones send every frame through JSON, keep the duplicates of a rewind, and fail on a
stream that grows between two requests.
"""

import copy
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import xarray
from bluesky_tiled_plugins.clients.bluesky_event_stream import BlueskyEventStreamV2SQL
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRunV2SQL
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from databroker.utils import ALL
from databroker.v1 import Broker, Header, Results
from tiled.client import Context, from_context
from tiled.utils import OneShotCachedMap

from ._codec import Document
from ._folder import FileRun
from ._remote_run import RemoteRun


def make_broker(context: Context, path: list[str], *, local: bool) -> "StoreBroker":
    node = from_context(context, node_path_parts=path)
    clients = _Clients.like(node.structure_clients)
    clients.set("BlueskyRun", lambda: _FolderRun if local else _ServerRun)
    return StoreBroker(_Catalog(context, item=node.item, structure_clients=clients), local=local)


class _Clients(OneShotCachedMap):
    """Client classes by spec. Copies of Tiled's own table share their entries, process-wide."""

    @classmethod
    def like(cls, other: Mapping[str, type]) -> "_Clients":
        return cls({spec: functools.partial(other.__getitem__, spec) for spec in other})

    def __copy__(self) -> "_Clients":
        return self.like(self)


class StoreBroker(Broker):
    def __init__(self, catalog: "_Catalog", *, local: bool) -> None:
        super().__init__(catalog)
        self._local = local
        # The default wraps documents in a deprecated class that adds a hidden key to each.
        self.prepare_hook = lambda name, doc: dict(doc)

    def __call__(self, text_search: str | None = None, **kwargs: Any) -> Results:
        return _NewestFirst(super().__call__(text_search, **kwargs)._catalog, self)

    def get_documents(
        self, headers: Any, stream_name: Any = ALL, fields: Any = None, **kwargs: Any
    ) -> Iterator[tuple[str, Document]]:
        if fields is not None or any(kwargs.values()):
            yield from super().get_documents(headers, stream_name, fields, **kwargs)
            return
        for header in [headers] if isinstance(headers, Header) else headers:
            source = header.v2.source()
            for name, doc in source.documents(None if stream_name is ALL else stream_name):
                yield name, self.prepare_hook(name, doc)

    def close(self) -> None:
        """Close the connection to a server. A folder holds nothing open."""
        if not self._local:
            self.v2.context.close()


class _NewestFirst(Results):
    def __init__(self, catalog: "_Catalog", broker: StoreBroker) -> None:
        self._catalog, self._broker = catalog, broker

    def __iter__(self) -> Iterator[Header]:
        seen = set()  # a run that starts meanwhile pushes the others onto the next page
        for uid, run in self._catalog.sort(("start.time", -1)).items().page_size(300):
            if uid not in seen:
                seen.add(uid)
                yield Header(run, self._broker)


class _Catalog(CatalogOfBlueskyRuns):
    is_sql = True  # also for a plain container on a server

    @property
    def v2(self) -> "_Catalog":
        return self


class _Run(BlueskyRunV2SQL):
    def source(self) -> FileRun | RemoteRun:
        """The run as it is now."""
        raise NotImplementedError

    @property
    def _stream_names(self) -> list[str]:
        return sorted(self.source().streams())

    def __len__(self) -> int:
        return len(self._stream_names)

    def __getitem__(self, key: Any) -> Any:
        if key in self.source().streams():
            return _Stream(self, key)
        return super().__getitem__(key)

    def documents(self, fill: bool = False) -> Iterator[tuple[str, Document]]:
        if fill:
            raise NotImplementedError("Data in a detector's own files is not filled in.")
        return self.source().documents()


class _FolderRun(_Run):
    def source(self) -> FileRun:
        if run := FileRun.at(self.metadata["file"]):
            return run
        raise FileNotFoundError(f"{self.metadata['file']} is gone; open the store where it is now.")


class _ServerRun(_Run):
    _source: RemoteRun | None = None

    def source(self) -> RemoteRun:
        if self._source is None or self._source.stop is None:
            self._source = RemoteRun(self.base.refresh())
        return self._source


class _Stream(BlueskyEventStreamV2SQL):
    def __init__(self, run: _Run, name: str) -> None:
        stock = functools.cache(lambda: BlueskyRunV2SQL.__getitem__(run, name))
        parts = ("data", "timestamps", "config", "config_timestamps")
        self._run, self._name = run, name
        self.descriptors = copy.deepcopy(run.source().streams()[name].descriptors)
        super().__init__(
            {part: lambda part=part: stock()[part] for part in parts},
            metadata={**self.descriptors[0], "descriptors": self.descriptors, "stream_name": name},
        )

    def read(self, variables: Iterable[str] | None = None) -> xarray.Dataset:
        return self._run.source().streams()[self._name].dataset(variables)
