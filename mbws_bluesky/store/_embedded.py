"""A read-only Tiled application over store folders, inside this process and without a socket."""

import functools
import hashlib
import logging
import numbers
import re
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from tiled.adapters.array import ArrayAdapter
from tiled.adapters.mapping import MapAdapter
from tiled.adapters.table import TableAdapter
from tiled.client import Context
from tiled.ndslice import NDBlock, NDSlice
from tiled.queries import Comparison, KeyLike, KeyPresent
from tiled.server.app import build_app
from tiled.structures.core import Spec
from tiled.structures.table import TableStructure
from tiled.utils import OneShotCachedMap

from . import _layout
from ._columns import Column, Stream
from ._folder import FileRun, list_runs, open_folder

_folders: dict[str, Path] = {}
_starting = threading.Lock()
_MISSING = object()
_EVERYTHING = NDSlice(...)


def serve(folder: Path) -> tuple[Context, list[str]]:
    """Return the process's one application and the folder's path in it."""
    key = hashlib.sha256(bytes(folder)).hexdigest()[:16]
    _folders[key] = folder
    with _starting:
        return _context(), [key]


@functools.cache
def _context() -> Context:
    # The application takes over a second to start, so all stores share it. It holds no file open.
    logger = logging.getLogger("tiled.server.app")
    was_disabled, logger.disabled = logger.disabled, True  # it prints its version on start
    try:
        app = build_app(_Root({}))
        return Context.from_app(app, headers={"accept-encoding": "identity"}, show_progress=False)
    finally:
        logger.disabled = was_disabled


class _Root(MapAdapter):
    def __getitem__(self, key: str) -> "_Catalog":
        folder = open_folder(_folders[key])  # it may have moved since it was opened
        runs = {uid: _Summary(run) for uid, run in list_runs(folder).items()}
        return _Catalog(runs, specs=[Spec("CatalogOfBlueskyRuns", version="3.0")])


class _Summary:
    """A run in a listing, which reads nothing but its start and stop documents."""

    structure_family = MapAdapter.structure_family
    specs = _layout.RUN_SPECS

    def __init__(self, run: FileRun) -> None:
        self.run = run

    def metadata(self) -> dict[str, Any]:
        metadata = {"start": self.run.start, "file": str(self.run.path)}
        return metadata | ({"stop": self.run.stop} if self.run.stop else {})

    def structure(self) -> None:
        return None

    async def approx_len(self) -> int:
        return 0  # clients ask again when they need the number of streams

    def find(self, dotted: str) -> Any:
        value: Any = self.metadata()
        for key in dotted.split("."):
            value = value.get(key, _MISSING) if isinstance(value, dict) else _MISSING
        return value


class _Catalog(MapAdapter):
    def __getitem__(self, uid: str) -> MapAdapter:
        summary = self._mapping[uid]
        streams = {
            name: functools.partial(_stream_adapter, stream)
            for name, stream in summary.run.streams().items()
        }
        return MapAdapter(
            OneShotCachedMap(streams), metadata=summary.metadata(), specs=summary.specs
        )

    def search(self, query: Any) -> MapAdapter:
        runs = self._mapping
        if isinstance(query, KeyLike):  # how clients look up the start of a uid
            pattern = ".*" * query.before + re.escape(query.key) + ".*" * query.after
            return self._only(uid for uid in runs if re.fullmatch(pattern, uid))
        if not hasattr(query, "key"):
            return super().search(query)
        # MapAdapter's queries raise at the first run whose metadata has another shape.
        found = {uid: run.find(query.key) for uid, run in runs.items()}
        if isinstance(query, KeyPresent):
            return self._only(uid for uid in runs if (found[uid] is not _MISSING) == query.exists)
        keep = [uid for uid in runs if found[uid] is not _MISSING]
        if isinstance(query, Comparison):
            kind = str if isinstance(query.value, str) else numbers.Real
            keep = [uid for uid in keep if isinstance(found[uid], kind)]
        return MapAdapter.search(self._only(keep), query)

    def sort(self, sorting: Any) -> MapAdapter:
        runs = list(self._mapping.items())
        for key, direction in reversed(sorting):
            if key not in ("", "_"):  # these mean the order of storage
                runs.sort(key=lambda item: _rank(item[1].find(key)))
            if direction < 0:
                runs.reverse()
        return self.new_variation(mapping=dict(runs), sorting=sorting)

    def _only(self, uids: Iterable[str]) -> MapAdapter:
        return self.new_variation(mapping={uid: self._mapping[uid] for uid in uids})


def _rank(value: Any) -> tuple[int, Any]:
    return (0, value) if isinstance(value, int | float) else (1, str(value))


def _stream_adapter(stream: Stream) -> MapAdapter:
    table = _layout.table(stream)
    parts: dict[str, Any] = {
        key: _Array(stream.columns[key], structure)
        for key, structure in _layout.arrays(stream).items()
    }
    parts[_layout.TABLE] = TableAdapter([table], TableStructure.from_pandas(table))
    return MapAdapter(parts, metadata=_layout.stream_metadata(stream), specs=_layout.STREAM_SPECS)


class _Array(ArrayAdapter):
    """Decompresses only the events that a request touches."""

    def __init__(self, column: Column, structure: Any) -> None:
        super().__init__(np.empty(0), structure)
        self._column = column

    def read(self, slice: NDSlice = _EVERYTHING) -> np.ndarray:
        first, *rest = tuple(slice.expand_for_shape(self._column.shape))
        rows = np.arange(self._column.shape[0])[first]
        events = self._column.take(np.atleast_1d(rows))
        return events[(np.s_[:] if rows.ndim else 0, *rest)]

    def read_block(self, block: NDBlock, slice: NDSlice = _EVERYTHING) -> np.ndarray:
        return self.read(block.slice_from_chunks(self.structure().chunks))[tuple(slice)]
