"""A stream's events as typed columns, which are fetched only when asked for."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import TYPE_CHECKING

import numpy as np

from .codec import Document, PackedArray, loaded, plain

if TYPE_CHECKING:
    import dask.array
    import xarray

_DTYPES = {"integer": "<i8", "boolean": "|b1", "string": "<U1"}
_CHUNK_BYTES = 8_000_000


@dataclass(frozen=True)
class Column:
    """One value for each event. `take` returns those of an array of row numbers."""

    dtype: np.dtype
    shape: tuple[int, ...]
    take: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "Column":
        return cls(array.dtype, array.shape, array.__getitem__)

    def read(self) -> np.ndarray:
        return self.take(np.arange(self.shape[0]))

    def __getitem__(self, index: tuple[int | slice | EllipsisType, ...]) -> np.ndarray:
        """Slice along every axis, fetching only the rows that are touched."""
        if not index or index[0] is Ellipsis:
            return np.asarray(self.read()[index])
        rows = np.arange(self.shape[0])[index[0]]
        events = self.take(np.atleast_1d(rows))
        return np.asarray(events[(np.s_[:] if rows.ndim else 0, *index[1:])])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def rows_per_chunk(self) -> int:
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        return max(_CHUNK_BYTES // max(row_bytes, 1), 1)

    def chunks(self) -> Iterator[np.ndarray]:
        """The row numbers, a few megabytes' worth at a time."""
        count, step = self.shape[0], self.rows_per_chunk
        return (np.arange(first, min(first + step, count)) for first in range(0, count, step))


@dataclass(frozen=True)
class Stream:
    """Columns for `seq_num`, `time` and each field, and the timestamps of each field."""

    descriptors: list[Document]
    columns: dict[str, Column]
    timestamps: dict[str, np.ndarray]

    @classmethod
    def from_events(cls, descriptors: list[Document], events: Iterable[Document]) -> "Stream":
        # After a pause the RunEngine rewinds and takes some events again; the last one counts.
        latest = {event["seq_num"]: event for event in events}
        rows = [latest[number] for number in sorted(latest)]
        columns = {
            "seq_num": Column.of(np.array(sorted(latest), np.int64)),
            "time": Column.of(np.array([row["time"] for row in rows], float)),
        }
        timestamps = {}
        for key, data_key in descriptors[0]["data_keys"].items():
            if not rows:
                columns[key] = empty_column(data_key)
            elif any(key in row["data"] for row in rows):
                columns[key] = _column([row["data"].get(key) for row in rows], data_key)
                timestamps[key] = np.array([row["timestamps"].get(key) for row in rows], float)
        return cls(descriptors, columns, timestamps)

    def __len__(self) -> int:
        return self.columns["time"].shape[0]

    def dims(self) -> dict[str, tuple[str, ...]]:
        """Name each column's axes as declared, unless xarray would refuse the name."""
        sizes: dict[str, int] = {}
        result = {}
        for key, column in self.columns.items():
            shape = column.shape[1:]
            declared = self.descriptors[0]["data_keys"].get(key, {}).get("dims") or []
            declared = [name for name in declared if name != "time"]
            if len(declared) != len(shape):
                declared = [f"{key}_dim_{axis}" for axis in range(len(shape))]
            names = ["time"]
            for name, size in zip(declared, shape, strict=True):
                while name in self.columns or name in names or sizes.setdefault(name, size) != size:
                    name = f"{key}_{name}"
                names.append(name)
            result[key] = tuple(names)
        return result

    def has_gaps(self) -> bool:
        """Whether a row's place differs from its event's number, because events are missing."""
        return not np.array_equal(self.columns["seq_num"].read(), np.arange(1, len(self) + 1))

    def dataset(
        self, variables: Iterable[str] | None = None, *, lazy: bool = False
    ) -> "xarray.Dataset":
        import xarray  # slow, and a writer has no use for it

        wanted = {"time", *(variables or self.columns.keys() - {"seq_num"})}
        data_keys = self.descriptors[0]["data_keys"]
        arrays = {}
        for key, dims in self.dims().items():
            if key in wanted:
                units = data_keys.get(key, {}).get("units")
                column = self.columns[key]
                values = _dask_array(column) if lazy and 0 not in column.shape else column.read()
                arrays[key] = (dims, values, {"units": units} if units else {})
        dataset = xarray.Dataset(arrays)
        if self.has_gaps():
            return dataset.assign_coords(seq_num=("time", self.columns["seq_num"].read()))
        return dataset


def _dask_array(column: Column) -> "dask.array.Array":
    import dask.array

    chunks = (column.rows_per_chunk, *column.shape[1:])
    meta = np.empty((0,) * column.ndim, column.dtype)
    return dask.array.from_array(column, chunks, name=False, fancy=False, meta=meta)


def empty_column(data_key: Document) -> Column:
    """The column of a stream without events, typed as its descriptor declares."""
    dtype = _declared_dtype(data_key) or _DTYPES.get(data_key.get("dtype", ""), "<f8")
    shape = [max(size or 0, 0) for size in data_key.get("shape") or []]
    return Column.of(np.empty([0, *shape], dtype))


def _declared_dtype(data_key: Document) -> str | None:
    try:
        dtype = np.dtype(data_key["dtype_numpy"])
    except (KeyError, TypeError, ValueError):
        return None
    return dtype.str if dtype.kind in "biufc" else None


def _column(values: Sequence[object], data_key: Document) -> Column:
    """Type a column by its values, since devices often declare nothing, or the wrong thing."""
    try:
        cells = [_cell(value, data_key) for value in values]
        present = [cell for cell in cells if cell is not None]
        dtypes, shapes = {cell.dtype for cell in present}, {cell.shape for cell in present}
        shape = tuple(max(sizes) for sizes in zip(*shapes, strict=True))
    except ValueError:
        return _text_column(values)
    kinds = {dtype.kind for dtype in dtypes}
    if not (kinds <= set("biufc") or kinds in ({"U"}, {"S"})):
        return _text_column(values)
    gaps = len(present) < len(cells) or len(shapes) > 1
    numeric = kinds <= set("biufc")
    if gaps and numeric:
        dtypes.add(np.dtype(np.float32))  # room for NaN
    dtype = np.result_type(*dtypes)

    def take(rows: np.ndarray) -> np.ndarray:
        result = np.zeros((len(rows), *shape), dtype)
        if gaps and numeric:
            result.fill(np.nan)
        for index, row in enumerate(rows):
            if (cell := cells[row]) is not None:
                corner: tuple[int | slice, ...] = (index, *map(slice, cell.shape))
                result[corner] = loaded(cell)
        return result

    return Column(dtype, (len(cells), *shape), take)


def _cell(value: object, data_key: Document) -> np.ndarray | PackedArray | None:
    if value is None or isinstance(value, PackedArray):
        return value
    array = np.asarray(loaded(value))
    # Python's numbers have no width of their own: give them the declared one if nothing is lost.
    if not hasattr(value, "dtype") and array.dtype.kind in "iuf" and "dtype_numpy" in data_key:
        with np.errstate(all="ignore"):
            narrow = array.astype(_declared_dtype(data_key) or array.dtype)
        if np.array_equal(narrow, array, equal_nan=True):
            return narrow
    return array


def _text_column(values: Sequence[object]) -> Column:
    cells = [plain(loaded(value)) for value in values]
    return Column.of(np.array([c if isinstance(c, str) else json.dumps(c) for c in cells]))
