"""A run on a Tiled server, read as columns and as documents."""

import copy
import functools
import heapq
from collections.abc import Iterator, Mapping

import numpy as np
from bluesky_tiled_plugins.exporters import build_descriptor_docs
from tiled.client.array import ArrayClient
from tiled.client.container import Container
from tiled.utils import OneShotCachedMap

from .._run_files.codec import Document
from .._run_files.columns import Column, Stream, empty_column
from .._run_files.folder import FORMAT, check_format
from .._run_files.recovery import warn_of_damage
from . import layout


class RemoteRun:
    """The counterpart of `FileRun`."""

    def __init__(self, node: Container) -> None:
        self._node = node
        self._metadata = copy.deepcopy(node.item["attributes"]["metadata"])
        self.start, self.stop = self._metadata["start"], self._metadata.get("stop")
        check_format(self._metadata.get("mbws_format", FORMAT), f"Run {self.start['uid']}")

    def damage(self) -> str:
        """What had been lost of the run when it was sent."""
        return self._metadata.get("damage", "")

    def streams(self) -> Mapping[str, Stream]:
        warn_of_damage(self.damage())
        return self._streams

    def assets(self) -> list[tuple[str, Document]]:
        return [(name, dict(doc)) for name, doc in self._metadata.get("asset_documents", [])]

    @functools.cached_property
    def _streams(self) -> Mapping[str, Stream]:
        # The stop document is sent last; until then a stream may be half uploaded.
        nodes = dict(self._node.items()) if self.stop else {}
        return OneShotCachedMap(
            {name: functools.partial(self._stream, name, n.base) for name, n in nodes.items()}
        )

    def documents(self, stream: str | None = None) -> Iterator[tuple[str, Document]]:
        """Yield documents rebuilt from the columns, in order of time."""
        streams = [self._streams[name] for name in self.streams() if stream in (None, name)]
        yield "start", copy.deepcopy(self.start)
        descriptors = [doc for each in streams for doc in each.descriptors]
        for doc in sorted(descriptors, key=lambda doc: doc["time"]):
            yield "descriptor", copy.deepcopy(doc)
        yield from self.assets()
        for event in heapq.merge(*map(_events, streams), key=lambda event: event["time"]):
            yield "event", event
        if self.stop:
            yield "stop", dict(self.stop)

    def _stream(self, name: str, node: Container) -> Stream:
        metadata = node.item["attributes"]["metadata"]
        descriptors = build_descriptor_docs(metadata, name, self.start["uid"])
        parts = dict(node.items())
        if layout.TABLE not in parts:
            return Stream.from_events(descriptors, [])
        frame = parts[layout.TABLE].read()
        table = {key: layout.as_array(frame[key]) for key in frame}
        columns = {key: Column.of(table[key]) for key in ("seq_num", "time")}
        for key, data_key in descriptors[0]["data_keys"].items():
            if key in table:
                columns[key] = Column.of(table[key])
            elif key in parts:
                array = parts[key]
                columns[key] = Column(array.dtype, array.shape, functools.partial(_take, array))
            elif f"ts_{key}" in table:  # arrays without elements
                columns[key] = Column.of(np.empty((len(frame), 0), empty_column(data_key).dtype))
        timestamps = {key: table[f"ts_{key}"] for key in columns if f"ts_{key}" in table}
        return Stream(descriptors, columns, timestamps)


def _take(array: ArrayClient, rows: np.ndarray) -> np.ndarray:
    """Fetch each stretch of neighbouring rows in one request."""
    result = np.empty((len(rows), *array.shape[1:]), array.dtype)
    for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) != 1) + 1):
        if part.size:
            result[part] = array[int(rows[part[0]]) : int(rows[part[-1]]) + 1]
    return result


def _events(stream: Stream) -> Iterator[Document]:
    step = min(column.rows_per_chunk for column in stream.columns.values())
    for first in range(0, len(stream), step):
        rows = np.arange(first, min(first + step, len(stream)))
        batch = {key: column.take(rows) for key, column in stream.columns.items()}
        for index, row in enumerate(rows):
            data = {k: v[index] if v.ndim > 1 else v[index].item() for k, v in batch.items()}
            number, time = data.pop("seq_num"), data.pop("time")
            earlier = [doc for doc in stream.descriptors if doc["time"] <= time]
            descriptor = (earlier or stream.descriptors[:1])[-1]["uid"]
            yield {
                "uid": f"event-{descriptor}-{number}",
                "descriptor": descriptor,
                "seq_num": number,
                "time": time,
                "data": data,
                "timestamps": {key: float(ts[row]) for key, ts in stream.timestamps.items()},
            }
