"""How a stream is laid out in Tiled, so that stock Bluesky clients can read it."""

import math
from typing import Any

import pandas as pd
from tiled.structures.array import ArrayStructure, BuiltinDtype
from tiled.structures.core import Spec

from ._columns import Column, Stream

RUN_SPECS = [Spec("BlueskyRun", version="3.0")]
STREAM_SPECS = [Spec("BlueskyEventStream", version="3.0"), Spec("composite")]
TABLE = "internal"
_CHUNK_BYTES = 8_000_000


def stream_metadata(stream: Stream) -> dict[str, Any]:
    first, *later = stream.descriptors
    metadata = {k: v for k, v in first.items() if k not in ("name", "object_keys", "run_start")}
    if later:
        metadata["_config_updates"] = [
            {key: doc[key] for key in ("uid", "time", "configuration") if key in doc}
            for doc in later
        ]
    return metadata


def table(stream: Stream) -> pd.DataFrame:
    """The stream's scalars and all its timestamps."""
    scalars = {key: c.read() for key, c in stream.columns.items() if _fits_table(c)}
    stamps = {f"ts_{key}": times for key, times in stream.timestamps.items()}
    return pd.DataFrame(stamps | scalars)


def arrays(stream: Stream) -> dict[str, ArrayStructure]:
    """The structure of each other column. Tiled cannot hold arrays without elements."""
    structures = {}
    for key, dims in stream.dims().items():
        column = stream.columns[key]
        if not _fits_table(column) and 0 not in column.shape:
            count, step = column.shape[0], rows_per_chunk(column)
            rows = tuple(min(step, count - first) for first in range(0, count, step))
            structures[key] = ArrayStructure(
                data_type=BuiltinDtype.from_numpy_dtype(column.dtype),
                chunks=(rows, *((size,) for size in column.shape[1:])),
                shape=column.shape,
                dims=dims,
            )
    return structures


def rows_per_chunk(column: Column) -> int:
    row_bytes = column.dtype.itemsize * math.prod(column.shape[1:])
    return max(_CHUNK_BYTES // max(row_bytes, 1), 1)


def _fits_table(column: Column) -> bool:
    return len(column.shape) == 1 and column.dtype.kind in "biufU"
