"""Tiled's own server over a store folder. This alone needs the extra ``server``."""

import socket
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import uvicorn
from starlette.concurrency import iterate_in_threadpool
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from tiled.adapters.array import ArrayAdapter
from tiled.adapters.mapping import MapAdapter
from tiled.adapters.table import TableAdapter
from tiled.config import Authentication
from tiled.media_type_registration import default_serialization_registry
from tiled.ndslice import NDBlock, NDSlice
from tiled.server.app import build_app
from tiled.structures.table import TableStructure

from .._run_files.codec import Document
from . import tree
from .tree import Array, Branch, Node, Nodes

_EVERYTHING = NDSlice(...)
# A long list of columns is sent as a POST.
_READS = ("/api/v1/table/partition/", "/api/v1/table/full/", "/api/v1/container/full/")


def run(folder: Path, key: str, listener: socket.socket, ready: Callable[[], None]) -> None:
    default_serialization_registry.register("BlueskyRun", "application/json-seq", _documents)
    app = build_app(
        _Container(tree.tree(folder)),
        Authentication(single_user_api_key=key, allow_anonymous_access=False),
    )
    app.add_middleware(_read_only)
    ready()
    # A browser sends the key in the URL, so requests are not logged.
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])


def _read_only(app: ASGIApp) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        method = scope.get("method", "GET")
        if method in ("GET", "HEAD") or (method == "POST" and scope["path"].startswith(_READS)):
            await app(scope, receive, send)
        else:
            await JSONResponse({"detail": "This server is read-only."}, 405)(scope, receive, send)

    return guarded


async def _documents(
    media_type: str, adapter: "_Container", metadata: Document, filter_for_access: object
) -> AsyncIterator[bytes]:
    assert adapter.branch.run
    async for line in iterate_in_threadpool(tree.json_documents(adapter.branch.run)):
        yield line


def _adapter(node: Node) -> "_Container | _Array | TableAdapter":
    if isinstance(node, Branch):
        return _Container(node)
    if isinstance(node, Array):
        return _Array(node)
    return TableAdapter([node], TableStructure.from_pandas(node))


class _Container(MapAdapter):
    """Looks at the folder anew for each request."""

    def __init__(self, branch: Branch) -> None:
        super().__init__({}, metadata=branch.metadata, specs=branch.specs)
        self.branch = branch

    def __getitem__(self, key: str) -> "_Container | _Array | TableAdapter":
        node = self.branch.children()[key]
        # Only a run that is asked for by itself is checked; a listing would take too long.
        if isinstance(node, Branch) and node.run and (damage := node.run.damage()):
            node = replace(node, metadata=node.metadata | {"damage": damage})
        return _adapter(node)

    def __iter__(self) -> Iterator[str]:
        return iter(self.branch.children())

    def __len__(self) -> int:
        return len(self.branch.children())

    async def approx_len(self) -> int:
        return 0 if self.branch.run else len(self)  # clients ask again for the number of streams

    def _keys_slice(
        self, start: int, stop: int | None, direction: int, page_size: int | None = None
    ) -> list[str]:
        return list(self)[::direction][start:stop]

    def _items_slice(
        self, start: int, stop: int | None, direction: int, page_size: int | None = None
    ) -> list[tuple[str, object]]:
        items = list(self.branch.children().items())[::direction][start:stop]
        return [(key, _adapter(node)) for key, node in items]

    def _of(self, nodes: Nodes) -> "_Container":
        return _Container(replace(self.branch, children=lambda: nodes))

    def search(self, query: object) -> "_Container":
        return self._of(tree.search(self.branch.children(), query))

    def sort(self, sorting: Sequence[tuple[str, int]]) -> "_Container":
        return self._of(tree.sort(self.branch.children(), sorting))

    def read(self, fields: Sequence[str] | None = None) -> "_Container":
        nodes = self.branch.children()
        return self._of({key: nodes[key] for key in fields or nodes})

    def get_distinct(
        self, metadata: Sequence[str], structure_families: bool, specs: bool, counts: bool
    ) -> Document:
        return tree.distinct(self.branch.children(), metadata, structure_families, specs, counts)


class _Array(ArrayAdapter):
    """Decompresses only the events that a request touches."""

    def __init__(self, array: Array) -> None:
        super().__init__(np.empty(0), array.structure)
        self._column = array.column

    def read(self, slice: NDSlice = _EVERYTHING) -> np.ndarray:
        return self._column[tuple(slice)]

    def read_block(self, block: NDBlock, slice: NDSlice = _EVERYTHING) -> np.ndarray:
        return self.read(block.slice_from_chunks(self.structure().chunks))[tuple(slice)]
