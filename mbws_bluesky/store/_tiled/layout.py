"""How a stream is laid out in Tiled, so that stock Bluesky clients can read it."""

import numpy as np
import pandas as pd
from tiled.structures.array import ArrayStructure, BuiltinDtype
from tiled.structures.core import Spec

from .._run_files.codec import Document
from .._run_files.columns import Column, Stream

CATALOG_SPECS = [Spec("CatalogOfBlueskyRuns", version="3.0")]
RUN_SPECS = [Spec("BlueskyRun", version="3.0")]
STREAM_SPECS = [Spec("BlueskyEventStream", version="3.0"), Spec("composite")]
TABLE = "internal"


def stream_metadata(stream: Stream) -> Document:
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


def as_array(series: pd.Series) -> np.ndarray:
    array = series.to_numpy()
    return array.astype(str) if array.dtype == object else array


def arrays(stream: Stream) -> dict[str, ArrayStructure]:
    """The structure of each other column. Tiled cannot hold arrays without elements."""
    return {
        key: array_structure(column, dims)
        for key, dims in stream.dims().items()
        if not _fits_table(column := stream.columns[key]) and 0 not in column.shape
    }


def array_structure(column: Column, dims: tuple[str, ...] | None = None) -> ArrayStructure:
    rows = tuple(map(len, column.chunks())) or (0,)
    return ArrayStructure(
        data_type=BuiltinDtype.from_numpy_dtype(column.dtype),
        chunks=(rows, *((size,) for size in column.shape[1:])),
        shape=column.shape,
        dims=dims,
    )


def _fits_table(column: Column) -> bool:
    return column.ndim == 1 and column.dtype.kind in "biufU"
