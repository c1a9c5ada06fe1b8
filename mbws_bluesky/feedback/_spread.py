"""From a phase on a grid's cells to pixels, fast enough for every reading on a whole SLM."""

import numpy as np
from numpy.typing import NDArray

from ..optics import kernel
from ._grid import Grid


@kernel
def _interpolate(
    turns: NDArray, rows: NDArray, columns: NDArray, start: NDArray, table: NDArray, out: NDArray
) -> None:
    """``rows`` and ``columns`` are fractional cells. Phases are 32-bit turns, which wrap freely."""
    size, shift = len(turns), np.uint32(32 - round(np.log2(len(table))))
    cell = np.minimum(columns.astype(np.uint32), np.uint32(size - 2))
    across = ((columns - cell) * 2**15).astype(np.int32)
    left, rise = np.empty(size, np.uint32), np.empty(size, np.int32)
    for row in range(len(rows)):
        i = min(int(rows[row]), size - 2)
        for j in range(size):
            step = turns[i + 1, j] - turns[i, j]
            value = turns[i, j] + (rows[row] - i) * (step - np.rint(step)) + 0.5 / len(table)
            left[j] = np.int64(value * 2**32) & 0xFFFFFFFF
        for j in range(size - 1):
            rise[j] = np.int32(np.int64(left[j + 1]) - np.int64(left[j])) >> 15
        before, line = start[row], out[row]
        for n in range(len(columns)):
            level = np.uint32(left[cell[n]] + rise[cell[n]] * across[n]) >> shift
            line[n] = table[np.uint32(level + before[n]) & np.uint32(len(table) - 1)]


class Spreader:
    """Makes images whose ``rows`` and ``columns`` lie at these distances from the axis (radii).

    A turn has as many steps as ``table`` has entries, a power of two. A pixel gets the entry for
    its phase plus its steps in ``start``.
    """

    def __init__(
        self,
        grid: Grid,
        rows: NDArray,
        columns: NDArray,
        table: NDArray,
        start: NDArray[np.uint8] | None = None,
    ) -> None:
        self._smooth, self._table = grid.smooth, table
        self._flat = start is None or not start.any()
        self._start = np.zeros((len(rows), len(columns)), np.uint8) if start is None else start
        cells = [axis / grid.pitch + grid.size / 2 for axis in (rows, columns)]
        self._rows, self._columns = (
            np.clip(axis - 0.5 if grid.smooth else np.floor(axis), 0, grid.size - 1)
            for axis in cells
        )

    def __call__(self, phase: NDArray) -> NDArray:
        if self._smooth:
            out = np.empty(self._start.shape, self._table.dtype)
            turns = phase / (2 * np.pi)
            _interpolate(turns, self._rows, self._columns, self._start, self._table, out)
            return out
        steps = np.rint(phase * (len(self._table) / (2 * np.pi))).astype(int) % len(self._table)
        if self._flat:
            return self._segments(self._table[steps])
        return self._table.take(self._segments(steps.astype(np.uint8)) + self._start)

    def _segments(self, values: NDArray) -> NDArray:
        return values.take(self._columns.astype(int), axis=1).take(self._rows.astype(int), axis=0)
