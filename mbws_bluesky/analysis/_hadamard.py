"""The segments of the Hadamard search."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..optics import Calibration, Optics, pupil_half_widths

MOST_MODES = 4096


def segment_layout(count: int) -> tuple[NDArray, float]:
    """The segment of each cell of a square, and half its width in pupil radii.

    The segments fill the pupil; 256 make a disc 18 across.
    """
    if count not in [2**n for n in range(2, MOST_MODES.bit_length())]:
        raise ValueError(f"modes must be a power of two from 4 to {MOST_MODES}, not {count!r}.")
    radius = math.sqrt(count / math.pi)
    half = math.ceil(radius)
    cells = np.indices((2 * half, 2 * half)).reshape(2, -1).T - half + 0.5
    chosen = cells[np.argsort(np.hypot(*cells.T), kind="stable")[:count]]
    # In column order, so that the first and second half of the list are halves of the pupil.
    chosen = chosen[np.lexsort(chosen.T)]
    # Slivers of pupil beyond the disc go with their nearest segment.
    nearest = cdist(cells, chosen).argmin(axis=1)
    return nearest.reshape(2 * half, 2 * half), half / radius


class Segments:
    """Where the segments lie on an SLM."""

    def __init__(self, count: int, calibration: Calibration, optics: Optics) -> None:
        self._labels, span = segment_layout(count)
        half = len(self._labels) // 2
        sizes = pupil_half_widths(calibration, optics) * span / half
        self._columns, self._rows = (
            np.clip((np.arange(length) - centre) // size + half, 0, 2 * half - 1).astype(int)
            for length, centre, size in zip(
                calibration.slm_shape[::-1], calibration.center, sizes, strict=True
            )
        )

    def spread(self, values: NDArray) -> NDArray:
        """One value per segment, as an image of the SLM."""
        return values[self._labels].take(self._columns, axis=1).take(self._rows, axis=0)
