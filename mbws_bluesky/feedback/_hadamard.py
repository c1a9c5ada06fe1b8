"""The paper's search."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard

from ..errors import InputError
from ..optics import Grid, require_count
from ._protocol import MOST_READINGS, Batch, Search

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


@dataclass(frozen=True)
class Hadamard:
    """Each half of the pupil in turn shows phase-stepped Hadamard modes against the other.

    The second half is measured against the corrected first, and each pass starts from the last.
    This is the baseline of arXiv:2002.05279.

    Parameters
    ----------
    modes, steps, passes
        SLM segments (a power of two), phase steps for each mode, and passes over all modes.
    """

    modes: int = 256
    steps: int = 8
    passes: int = 1

    def __post_init__(self) -> None:
        segment_layout(self.modes)
        require_count("steps", self.steps, 3, 64)
        require_count("passes", self.passes, 1, MOST_READINGS // (self.modes * self.steps))

    @property
    def batches(self) -> int:
        """How many the search takes."""
        return self.modes * self.passes

    @property
    def grid(self) -> Grid:
        """The segments."""
        labels, span = segment_layout(self.modes)
        return Grid(len(labels), smooth=False, span=span)

    def search(self, grid: Grid) -> Search:
        """See `Algorithm`."""
        labels, size = segment_layout(self.modes)[0], self.modes // 2
        basis, phases = hadamard(size), np.zeros(self.modes)
        shifts = 2 * np.pi * np.arange(self.steps) / self.steps
        for turn, first in enumerate([0, size] * self.passes):
            half, signals = slice(first, first + size), np.empty((size, self.steps))
            for index, signs in enumerate(basis):
                trials = np.tile(phases, (self.steps, 1))
                trials[:, half] += np.pi * (signs < 0) + shifts[:, None]
                signals[index] = yield Batch(trials[:, labels], first + index)
            phases[half] -= np.angle(basis.T @ self._fields(signals, in_focus=turn >= 2))
        return phases[labels]

    def _fields(self, signals: NDArray, in_focus: bool) -> NDArray:
        """Each mode's field, as far as it stands out of the noise."""
        harmonics = np.fft.fft(signals)
        fields = harmonics[:, 1]
        if in_focus:
            # A two-photon harmonic is weighted by both halves' intensity. Once the halves are in
            # focus, that doubles the flat mode's, which would halve every later correction.
            fields[0] /= 2
        # A two-photon signal has no third or higher harmonic, so those measure the noise.
        noise = np.mean(np.abs(harmonics[:, 3:-2]) ** 2) if self.steps > 5 else 0
        return fields * np.maximum(1 - noise / np.maximum(np.abs(fields) ** 2, 1e-30), 0)
