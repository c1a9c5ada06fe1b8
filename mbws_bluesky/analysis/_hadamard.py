"""Feedback-based wavefront shaping in the Hadamard basis."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist

from ..optics import Calibration, Optics, grey_levels, pupil_half_widths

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

    def pattern(self, phases: NDArray) -> NDArray[np.uint8]:
        return self.spread(grey_levels(phases))


class HadamardSearch:
    """Each half of the pupil in turn shows phase-stepped modes while the other is the reference.

    The second half is measured against the corrected first, and each pass starts from the last.
    """

    def __init__(self, modes: int, steps: int) -> None:
        self.phases = np.zeros(modes)
        self._basis = hadamard(modes // 2)
        self._shifts = 2 * np.pi * np.arange(steps) / steps
        self._harmonics = np.zeros(modes // 2, complex)
        self._noise = np.zeros(modes // 2)
        self._halves_done = 0

    def _half(self, mode: int) -> slice:
        size = len(self._basis)
        return slice(0, size) if mode < size else slice(size, None)

    def probes(self, mode: int) -> NDArray:
        """The phases to show for one mode, ``[step, segment]``."""
        probes = np.tile(self.phases, (len(self._shifts), 1))
        flipped = self._basis[mode % len(self._basis)] < 0
        probes[:, self._half(mode)] += np.pi * flipped + self._shifts[:, None]
        return probes

    def record(self, mode: int, signals: NDArray) -> None:
        """Take a mode's signals; after a half's last mode, correct that half."""
        index = mode % len(self._basis)
        harmonics = np.fft.fft(signals)
        self._harmonics[index] = harmonics[1]
        # A two-photon signal has no third or higher harmonic, so those measure the noise.
        self._noise[index] = np.mean(np.abs(harmonics[3:-2]) ** 2) if len(signals) > 5 else 0
        if index == 0 and self._halves_done >= 2:
            # A two-photon harmonic is weighted by both halves' intensity. Once the halves are in
            # focus, that doubles the flat mode's, which would halve every later correction.
            self._harmonics[0] /= 2
        if index == len(self._basis) - 1:
            self._halves_done += 1
            # Each mode counts as far as it stands out of the noise.
            power = np.maximum(np.abs(self._harmonics) ** 2, 1e-30)
            trusted = self._harmonics * np.maximum(1 - self._noise.mean() / power, 0)
            self.phases[self._half(mode)] -= np.angle(self._basis.T @ trusted)
