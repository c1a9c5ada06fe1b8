"""Reading a run a little at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..store import StoredRun, read_stream

_BATCH = 8


def each(run: StoredRun, stream: str, field: str, rows: Iterable[int]) -> Iterator[NDArray]:
    """One field of these events, without ever holding more than a few."""
    rows = list(rows)
    for first in range(0, len(rows), _BATCH):
        yield from read_stream(run, stream, [field], rows[first : first + _BATCH])[field]


def spread(count: int, most: int) -> NDArray:
    """At most ``most`` indices, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
