"""The Tiled clients behind ``db.v2``, with reading done by the store's own columns.

The stock ones send every frame through JSON, keep the duplicates of a rewind, and fail on a
stream that grows between two requests.
"""

import copy
import functools
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import xarray
from bluesky_tiled_plugins.clients.bluesky_event_stream import BlueskyEventStreamV2SQL
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRunV2SQL
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from tiled.client import Context, from_context
from tiled.queries import Eq
from tiled.utils import OneShotCachedMap

from .._hdf5 import HDF5_SUFFIXES, write_hdf5
from .._quick import too_little_of_a_uid
from .._run_files.codec import Document
from .._run_files.columns import Stream
from .._run_files.file_run import FileRun
from .direct import FolderContext
from .remote_run import RemoteRun

if TYPE_CHECKING:
    from .broker import StoreBroker, StoreHeader


def open_catalog(context: Context, path: list[str]) -> "Catalog":
    node = from_context(context, node_path_parts=path)
    clients = _Clients.like(node.structure_clients)
    clients.set("BlueskyRun", lambda: Run)
    return Catalog(context, item=node.item, structure_clients=clients)


class _Clients(OneShotCachedMap):
    """Client classes by spec. Copies of Tiled's own table share their entries, process-wide."""

    @classmethod
    def like(cls, other: Mapping[str, type]) -> "_Clients":
        return cls({spec: functools.partial(other.__getitem__, spec) for spec in other})

    def __copy__(self) -> "_Clients":
        return self.like(self)


class Catalog(CatalogOfBlueskyRuns):
    is_sql = True  # also for a plain container on a server

    @functools.cached_property
    def v1(self) -> "StoreBroker":
        from .broker import StoreBroker

        return StoreBroker(self)

    @property
    def v2(self) -> "Catalog":
        return self

    def count(self) -> int:
        """The number of runs now; `len` may be a second old."""
        return len(self.new_variation())

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and (key.start or 0) < 0:
            places = range(self.count())[key]
            first = min(places, default=0)
            runs = self.values()[first : max(places) + 1] if places else []
            return [runs[place - first] for place in places]
        try:
            return super().__getitem__(key)
        except IndexError:
            if not isinstance(key, numbers.Integral):
                raise
            raise IndexError(f"There is no db[{key}]: the store has {self.count()} runs.") from None

    def _lookup_by_partial_uid(self, partial_uid: str) -> "Run":
        try:
            return super()._lookup_by_partial_uid(partial_uid)
        except ValueError as error:
            if str(error).startswith("Partial uid"):
                raise too_little_of_a_uid(partial_uid) from None
            raise

    def _lookup_by_scan_id(self, scan_id: int) -> "Run":
        """The newest run of that number, as in databroker, but with a warning if there are more."""
        found = list(self.search(Eq("start.scan_id", scan_id)).values())
        if not found:
            raise KeyError(f"No run has scan_id {scan_id}.")
        *older, newest = sorted(found, key=lambda run: run.start["time"])
        if older:
            warnings.warn(
                f"{len(found)} runs have scan_id {scan_id}, and this is the newest, "
                f"{newest.start['uid'][:8]}. db(scan_id={scan_id}) lists them; choose one by uid.",
                stacklevel=5,
            )
        return newest


class Run(BlueskyRunV2SQL):
    _remote: RemoteRun | None = None

    def source(self) -> FileRun | RemoteRun:
        """The run as it is now."""
        if isinstance(self.context, FolderContext):
            return FileRun.now(self.metadata["file"])
        if self._remote is None or self._remote.stop is None:
            self._remote = RemoteRun(self.base.refresh())
        return self._remote

    @property
    def v1(self) -> "StoreHeader":
        from .broker import StoreHeader

        return StoreHeader(self, open_catalog(self.context, self.path_parts[:-1]).v1)

    @property
    def _stream_names(self) -> list[str]:
        return sorted(self.source().streams())

    def __len__(self) -> int:
        return len(self._stream_names)

    def __getitem__(self, key: Any) -> Any:
        if key in (names := self._stream_names):
            return _Stream(self, key)
        if isinstance(key, str) and "/" not in key:
            raise KeyError(f"Run {self.start['uid'][:8]} has no stream {key!r}; it has {names}.")
        return super().__getitem__(key)

    def documents(self, fill: bool | str = False) -> Iterator[tuple[str, Document]]:
        if fill and fill != "no":
            check_fillable(self)
        return self.source().documents()

    def export(
        self,
        filepath: str | os.PathLike[str] | BinaryIO,
        fields: list[str] | None = None,
        *,
        format: str | None = None,
    ) -> None:
        """Write the run to a file. For a name that ends in ``.h5``, as `write_hdf5` does."""
        named = isinstance(filepath, str | os.PathLike)
        if named and not (fields or format) and Path(str(filepath)).suffix.lower() in HDF5_SUFFIXES:
            write_hdf5(self, str(filepath))
        else:
            super().export(filepath, fields, format=format)


def check_fillable(run: Run) -> None:
    """Events hold their arrays already, but for those of a detector that writes its own files."""
    streams = run.source().streams().values()
    keys = [item for stream in streams for item in stream.descriptors[0]["data_keys"].items()]
    if external := [name for name, key in keys if key.get("external")]:
        raise NotImplementedError(
            f"{external} lie in a detector's own files, which the store does not read. Pass "
            "documents(fill=False) through an event_model.Filler that has the detector's handler."
        )


class _Stream(BlueskyEventStreamV2SQL):
    def __init__(self, run: Run, name: str) -> None:
        stock = functools.cache(lambda: BlueskyRunV2SQL.__getitem__(run, name))
        parts = ("data", "timestamps", "config", "config_timestamps")
        self._run, self._name = run, name
        self.descriptors = copy.deepcopy(self.source.descriptors)
        super().__init__(
            {part: lambda part=part: stock()[part] for part in parts},
            metadata={**self.descriptors[0], "descriptors": self.descriptors, "stream_name": name},
        )

    @property
    def source(self) -> Stream:
        return self._run.source().streams()[self._name]

    def read(self, variables: Iterable[str] | None = None) -> xarray.Dataset:
        return self.source.dataset(variables)

    def to_dask(self) -> xarray.Dataset:
        """As `read`, but frames are fetched only when they are computed with."""
        return self.source.dataset(lazy=True)
