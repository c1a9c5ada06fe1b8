"""The segments of the Hadamard search."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

MOST_MODES = 4096


@cache
def segment_layout(count: int) -> tuple[NDArray, float]:
    """The segment of each cell of a square, and half its width in pupil radii.

    The segments fill the pupil; 256 make a disc 18 across.
    """
    if count not in [2**n for n in range(2, MOST_MODES.bit_length())]:
        raise InputError(f"modes must be a power of two from 4 to {MOST_MODES}, not {count!r}.")
    radius = math.sqrt(count / math.pi)
    half = math.ceil(radius)
    cells = np.indices((2 * half, 2 * half)).reshape(2, -1).T - half + 0.5
    chosen = cells[np.argsort(np.hypot(*cells.T), kind="stable")[:count]]
    # In column order, so that the first and second half of the list are halves of the pupil.
    chosen = chosen[np.lexsort(chosen.T)]
    # Slivers of pupil beyond the disc go with their nearest segment.
    nearest = (np.sum(chosen**2, axis=1) - 2 * cells @ chosen.T).argmin(axis=1)
    return nearest.reshape(2 * half, 2 * half), half / radius
