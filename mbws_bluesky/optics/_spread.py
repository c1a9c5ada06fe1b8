"""From a phase on a grid's cells to pixels, fast enough for every reading on a whole SLM."""

import numpy as np
from numpy.typing import NDArray

from ._compute import kernel
from ._grid import Grid

# A pattern is drawn a little past the pupil, in case that is not quite where it was measured.
_REACH = 1.05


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


@kernel
def _segments(lines: NDArray, rows: NDArray, start: NDArray, table: NDArray, out: NDArray) -> None:
    """``lines`` holds the steps of each row of cells, pixel by pixel."""
    for row in range(len(rows)):
        steps, before, line = lines[rows[row]], start[row], out[row]
        for n in range(len(line)):
            line[n] = table[np.uint32(steps[n] + before[n]) & np.uint32(len(table) - 1)]


def _near(axis: NDArray) -> slice:
    return slice(np.searchsorted(axis, -_REACH), np.searchsorted(axis, _REACH))


class Spreader:
    """Makes images whose ``rows`` and ``columns`` lie at these distances from the axis (radii).

    A turn has as many steps as ``table`` has entries, a power of two. A pixel gets the entry for
    its phase plus its steps in ``start``.
    """

    def __init__(
        self, grid: Grid, rows: NDArray, columns: NDArray, table: NDArray, start: NDArray[np.uint8]
    ) -> None:
        self._smooth, self._table = grid.smooth, table
        self._box, self._outside = (_near(rows), _near(columns)), table[start]
        self._start, self._flat = np.ascontiguousarray(start[self._box]), not start.any()
        cells = [axis / grid.pitch + grid.size / 2 for axis in (rows, columns)]
        self._rows, self._columns = (
            np.clip(axis - 0.5 if grid.smooth else np.floor(axis).astype(int), 0, grid.size - 1)
            for axis in cells
        )

    def __call__(self, phase: NDArray) -> NDArray:
        table, rows, columns = self._table, self._rows[self._box[0]], self._columns[self._box[1]]
        inside = np.empty(self._start.shape, table.dtype)
        if self._smooth:
            _interpolate(phase / (2 * np.pi), rows, columns, self._start, table, inside)
        else:
            steps = np.rint(phase * (len(table) / (2 * np.pi))).astype(int) % len(table)
            if self._flat:  # ten times faster
                return table[steps].take(self._columns, axis=1).take(self._rows, axis=0)
            _segments(
                steps.astype(np.uint16).take(columns, axis=1), rows, self._start, table, inside
            )
        image = self._outside.copy()
        image[self._box] = inside
        return image
