"""A whole run as one HDF5 file, which is also a netCDF-4 file."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ._protocols import StoredRun
from ._run_files.codec import Document, plain
from ._run_files.columns import Column, Stream
from ._status import source_of, status_of

if TYPE_CHECKING:
    import h5netcdf

HDF5_SUFFIXES = (".h5", ".hdf5", ".nc")
_LAYOUT = 1
_STAMPS = "timestamps"
_SECONDS = "seconds since 1970-01-01 00:00:00 UTC"
_SMALLEST_CHUNK = 2**16  # bytes
_NEAREST = {"?": "i1", "e": "f4", "g": "f8", "G": "c16"}  # for the types that netCDF lacks


def write_hdf5(header: StoredRun, path: str | os.PathLike[str]) -> Path:
    """Write a run, with all its streams and metadata, as one file that needs only HDF5 to read.

    Each stream is a group, with a variable for each field. Only a few megabytes are in memory
    at a time, and the file appears under its name only when it is complete.
    """
    import h5netcdf

    from ..files import replacing

    source, path = source_of(header), Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file, such as run.h5.")
    with replacing(path) as draft, h5netcdf.File(draft, "w") as file:
        texts = {
            "uid": source.start["uid"],
            "plan_name": source.start.get("plan_name", ""),
            "status": "damaged" if source.damage() else status_of(source.stop),
            "damage": source.damage(),
            "start": _json(source.start),
            "stop": _json(source.stop),
            "asset_documents": _json(assets) if (assets := source.assets()) else "",
        }
        file.attrs.update({key: _text(text) for key, text in texts.items() if text})
        file.attrs["mbws_hdf5_layout"] = _LAYOUT
        streams = source.streams()
        for name, legal in _legal_names(streams).items():
            _write_stream(file.create_group(legal), streams[name])
    return path


def _write_stream(group: "h5netcdf.Group", stream: Stream) -> None:
    group.attrs["descriptors"] = _json(stream.descriptors)
    dims, data_keys = stream.dims(), stream.descriptors[0]["data_keys"]
    legal = _legal_names([*dims, *(name for names in dims.values() for name in names)])
    for key, column in stream.columns.items():
        axes = tuple(legal[name] for name in dims[key])
        for axis, size in zip(axes, column.shape, strict=True):
            if axis not in group.dimensions:
                group.dimensions[axis] = size
        described = {"units": _SECONDS} if key == "time" else data_keys.get(key, {})
        _write_column(group, legal[key], axes, column, described | {"long_name": key})
    timestamps = group.create_group(_STAMPS)
    for key, times in stream.timestamps.items():
        _write_column(timestamps, legal[key], ("time",), Column.of(times), {"units": _SECONDS})


def _write_column(
    group: "h5netcdf.Group", name: str, axes: tuple[str, ...], column: Column, described: Document
) -> None:
    import h5py

    textual, empty = column.dtype.kind in "SU", 0 in column.shape
    dtype = np.dtype(_NEAREST.get(column.dtype.char, column.dtype)).newbyteorder("=")
    packing = {}
    if not (textual or empty):
        rows = _SMALLEST_CHUNK // (dtype.itemsize * int(np.prod(column.shape[1:])))
        chunks = (min(max(rows, 1), column.shape[0]), *column.shape[1:])
        # Deflate is the one compression that every reader has.
        packing = {"chunks": chunks, "shuffle": True, "compression": "gzip", "compression_opts": 1}
    variable = group.create_variable(
        name, axes, h5py.string_dtype() if textual else dtype, **packing
    )
    for key in ("long_name", "units", "source"):
        if described.get(key):
            variable.attrs[key] = _text(described[key])
    if column.dtype.kind == "b":
        variable.attrs["dtype"] = "bool"  # by which xarray gives truth values back
    for rows_now in () if empty else column.chunks():
        values = column.take(rows_now)
        values = np.frompyfunc(_text, 1, 1)(values) if textual else values.astype(dtype, copy=False)
        variable[int(rows_now[0]) : int(rows_now[-1]) + 1] = values


def _legal_names(names: Iterable[str]) -> dict[str, str]:
    """Names that HDF5 and netCDF accept, and that stay apart."""
    legal: dict[str, str] = {}
    wanted = dict.fromkeys(names)
    for name in wanted:
        candidate = re.sub(r"[/\x00-\x1f\x7f]|^\W|\s$|^$", "_", name)
        while candidate in (_STAMPS, *legal.values(), *(wanted.keys() - {name})):
            candidate += "_"
        legal[name] = candidate
    return legal


def _text(value: object) -> str:
    return str(plain(value)).replace("\0", "\\0")  # a zero ends a text in HDF5


def _json(value: object) -> str:
    return json.dumps(plain(value))
