"""Reading a run a little at a time, whichever plan made it and however far it came."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..optics import Calibration
from ..runs import calibration_of, find_run, frame_table
from ..store import read_stream

if TYPE_CHECKING:
    from databroker.v1 import Header

_BATCH = 8


def length(run: "Header", stream: str) -> int:
    """The number of events in a stream; 0 if the run has no such stream."""
    return len(read_stream(run, stream, ["time"])["time"]) if stream in run.stream_names else 0


def fields(run: "Header", stream: str, ndim: int) -> list[str]:
    """The fields that hold a scalar (0), a vector (1) or an image (2) in each event."""
    if not length(run, stream):
        return []
    empty = read_stream(run, stream, rows=[])
    return [
        name
        for name, column in empty.items()
        if column.ndim == ndim + 1 and (not ndim or column.dtype.kind in "biuf")
    ]


def each(run: "Header", stream: str, field: str, rows: Iterable[int]) -> Iterator[NDArray]:
    """One field of these events, without ever holding more than a few."""
    rows = list(rows)
    for first in range(0, len(rows), _BATCH):
        yield from read_stream(run, stream, [field], rows[first : first + _BATCH])[field]


def spread(count: int, most: int) -> NDArray:
    """At most ``most`` indices, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def has_substacks(run: "Header") -> bool:
    return "mbws_format" in run.start and bool(length(run, "wavefront") and length(run, "primary"))


def has_volume(run: "Header") -> bool:
    """Whether the frames have a known size, and are no time series at one z."""
    start = run.start
    if "mbws_format" not in start or start.get("frame_matrix") is None:
        return False
    if not length(run, "primary"):
        return False
    arguments = start.get("plan_args", {})
    return length(run, "primary") == 1 or arguments.get("start", 0) != arguments.get("stop", 1)


def substacks(run: "Header") -> dict[int, dict[str, NDArray]]:
    """By its row of ``wavefront``, each sub-stack's part of `frame_table`, with each "row"."""
    table = frame_table(run)
    table["row"] = np.arange(len(table["substack"]))
    parts = np.split(table["row"], np.flatnonzero(np.diff(table["substack"])) + 1)
    return {
        int(table["substack"][rows[0]]): {name: column[rows] for name, column in table.items()}
        for rows in parts
    }


def interface_source(run: "Header") -> "Header | None":
    """The run that holds this one's interface: itself, or its survey if that is in the store."""
    if "mbws_format" in run.start and length(run, "interface"):
        return run
    try:
        return find_run(run.db, uid) if (uid := run.start.get("survey_uid")) else None
    except ValueError:
        return None


def calibration_in(run: "Header") -> Calibration | None:
    """The calibration that the run measured, or else the one that it used."""
    if "mbws_format" not in run.start:
        return None
    if length(run, "calibration"):
        return calibration_of(run)
    return Calibration(**values) if (values := run.start.get("calibration")) else None
